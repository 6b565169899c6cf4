"""Which mean, which rotation and which design serve a question on some data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from eqjax.data.container import Data
from eqjax.data.factors import is_full_grid
from eqjax.data.phrases import quoted
from eqjax.design.design import Design
from eqjax.design.from_counts import design_of_counts, is_aligned, observed_counts, with_spare_terms
from eqjax.design.from_readings import design_of_readings
from eqjax.design.levels import Levels
from eqjax.design.mean_kinds import BY_INSTRUMENT, CONSTANT, FREE, PARALLEL, is_formula
from eqjax.design.means.columns import columns_of
from eqjax.design.rotations.components import Components
from eqjax.design.rotations.dense import DENSE
from eqjax.design.rotations.levels import EXCHANGEABLE
from eqjax.design.rotations.own_times import OWN_TIMES, TIMED_OCCASIONS
from eqjax.design.rotations.rotation import SUBJECT, Rotation, Term
from eqjax.design.rotations.slopes import SLOPES
from eqjax.errors import DataError
from eqjax.models import library
from eqjax.models.functions import checked_function
from eqjax.models.identity import is_pointwise
from eqjax.models.model import Model
from eqjax.models.question import Question
from eqjax.models.specification import Specification
from eqjax.models.structure import Structure
from eqjax.problem.instruments import put_to_instruments
from eqjax.problem.raters import structure_for

_FEW_OCCASIONS = 24  # up to here, the matrix of all the occasions costs little however many each subject misses
_TIMES_TRIED = 8  # of one subject's, to see whether a user's structure depends on the times alone


def suited(data: Data, question: Question) -> Question:
    """Return the question as these data take it.

    It is put to their instruments, and a default mean that they cannot have gives way to the constant one. On
    complete data a formula gives way to a named mean, which has exact tests.
    """
    question = put_to_instruments(question, data)
    if question.of_agreement:
        question = question.on_structure(structure_for(data, has_group_means=not question.has_formula))
    if question.mean_is_default and question.has_mean_by_occasion and not _can_have_free_means(data):
        question = question.with_mean(CONSTANT.name)
    if question.structures[0].parts and data.factors and not is_full_grid(data.factors):
        question = replace(question, pivotal=())
    means = plainest_means(data, question)
    return question if means == question.means else replace(question, means=means, written=question.means)


def plainest_means(data: Data, specification: Specification) -> tuple[str, ...]:
    """Return the means by their names, if on these data all the formulas spell named ones."""
    if not specification.has_formula or specification.has_coefficients or not data.complete or data.has_own_times:
        return specification.means
    named = tuple(_named_if_possible(mean, data, specification) for mean in specification.means)
    return specification.means if any(map(is_formula, named)) else named


def _named_if_possible(mean: str, data: Data, specification: Specification) -> str:
    """Return the named mean that a formula spells on complete data, or else the mean itself."""
    if not is_formula(mean):
        return mean
    groups = len(data.n)
    if specification.of_instruments:
        widths = {BY_INSTRUMENT: groups * len(data.instruments or ())}
    elif data.exchangeable:
        widths = {CONSTANT: groups}
    else:
        widths = {CONSTANT: groups, FREE: groups * data.p, PARALLEL: groups + data.p - 1}
    columns = columns_of(data, mean)
    as_wide = (kind.name for kind, width in widths.items() if width == len(columns.names))
    return next((name for name in as_wide if columns.is_like(columns_of(data, name))), mean)


def _can_have_free_means(data: Data) -> bool:
    """Say whether there are occasions, and a mean for each would leave some variation within subjects."""
    if data.exchangeable:
        return False
    if (readings := data.readings) is None or not data.is_irregular:
        return True
    cells = len(np.unique(readings.group[readings.subject] * data.p + readings.occasion))
    return cells + len(readings.group) - len(data.n) < len(readings.values)


def needs_design_matrix(specification: Specification, data: Data | None) -> bool:
    """Say whether the mean is one that counts of patterns cannot express."""
    has_repeats = data is not None and data.has_repeats
    by_occasion = specification.has_mean_by_occasion and (specification.of_instruments or has_repeats)
    return specification.has_formula or specification.has_components or specification.has_coefficients or by_occasion


def rotation_for(
    specification: Specification, data: Data | None, also: Sequence[Structure] = (), *, by_matrix: bool = False
) -> Rotation:
    """Return the rotation that splits the structures and the means into the smallest blocks.

    Without data, it is that of complete ones. It must `also` split some further structures. `by_matrix` says that
    the mean is fitted by a design matrix even if it is a named one.
    """
    if specification.of_instruments:
        return specification.structures[-1].rotation
    structures = [*specification.structures, *also]
    if any(structure.rotation.terms for structure in structures):
        # Components need a table. Planned sizes get the plainest rotation, which only serves to write that table.
        return EXCHANGEABLE if data is None else _components_for(structures)
    by_matrix = by_matrix or needs_design_matrix(specification, data)

    def splits_them(rotation: Rotation) -> bool:
        return all(rotation.holds(structure.rotation) for structure in structures)

    if splits_them(EXCHANGEABLE):
        return EXCHANGEABLE if by_matrix or _levels_carry_the_mean(specification, data) else DENSE
    if data is None or data.readings is None:
        return DENSE
    if splits_them(SLOPES) and (by_matrix or data.has_own_times or not data.complete):
        return SLOPES

    is_sparse = data.p > _FEW_OCCASIONS and data.is_irregular and not specification.has_mean_by_occasion
    if data.has_own_times or is_sparse:
        fullest = data.readings.sizes.argmax()
        times = data.reading_times[data.readings.starts[fullest] : data.readings.starts[fullest + 1]][:_TIMES_TRIED]
        by_position = data.exchangeable or data.has_repeats
        if all(is_pointwise(structure, times, at_the_start=by_position) for structure in structures):
            return OWN_TIMES
    if data.has_own_times and any(structure.user_defined or structure.reads == "times" for structure in structures):
        return TIMED_OCCASIONS
    return DENSE


def _components_for(structures: Sequence[Structure]) -> Components:
    terms: list[Term] = []
    for structure in structures:
        if not (structure.rotation.terms or structure.rotation.is_exchangeable):
            raise DataError(
                f"Variance components cannot be tested against {structure.name}. Use components, or a random "
                "intercept, in both models; or rank the two with compare."
            )
        terms += structure.rotation.terms or [SUBJECT]
    return Components(tuple(dict.fromkeys(terms)))


def _design_of_components(
    specification: Specification, data: Data, terms: tuple[Term, ...], *, has_truth: bool
) -> Design:
    """Where a level spans groups, a block needs each group's variances, unless they are all the same."""
    from eqjax.design.components.design import design_of_components  # SciPy's sparse matrices are slow to import

    levels = Levels(data, terms)
    are_pooled = not has_truth and all(model.shares_all for model in specification.models)
    return design_of_components(Components(terms, levels.span_groups and not are_pooled), levels, specification.means)


def _levels_carry_the_mean(specification: Specification, data: Data | None) -> bool:
    """Say whether a named mean splits as an exchangeable covariance does, into a level and contrasts."""
    kinds = specification.mean_kinds
    if all(kind.fits_every_cell for kind in kinds):
        return data is None or is_aligned(data)
    return all(kind.is_flat for kind in kinds)


def design_for(
    specification: Specification,
    data: Data,
    also: Sequence[Structure] = (),
    *,
    by_matrix: bool = False,
    padded: bool = False,
) -> Design:
    """Return the design of some data. See `rotation_for`. A `padded` one shares its programs with similar designs."""
    rotation = rotation_for(specification, data, also, by_matrix=by_matrix)
    _require_suitable(data, specification, rotation)
    counted = rotation.counted
    if counted is not None and not (by_matrix or needs_design_matrix(specification, data)):
        counts = observed_counts(counted, data.by_position() if data.has_repeats else data)
        return design_of_counts(counted, with_spare_terms(counted, counts) if padded else counts, specification.means)
    if data.readings is None:
        raise DataError(
            "This needs the measurements, and these data are only summaries. hypotest gives their estimates."
        )
    if rotation.terms:
        return _design_of_components(specification, data, rotation.terms, has_truth=bool(also))
    return design_of_readings(rotation, data, specification.means)


def _require_suitable(data: Data, specification: Specification, rotation: Rotation) -> None:
    structures = specification.structures
    if specification.needs_instruments and data.instruments is None:
        raise DataError(
            f"{specification.name} needs readings of two instruments or more. Name their column with `instrument`, "
            "or use Data.from_instruments."
        )
    serial = [own.name for own in structures if own.reads or own is library.random_slope]
    if serial and data.factors and not data.instruments:
        first, second = (own.name for own in data.factors)
        raise DataError(
            f"{serial[0]} would take all the cells of {first} and {second} for one series. To follow {second} within "
            f"each {first}, use structures.separable('unstructured', {serial[0]!r})."
        )
    if library.continuous_ar1 in structures and (repeat := repeated_time(data)):
        raise DataError(
            f"{repeat}, which under continuous_ar1 would be identical. Use random_slope, or a structure of your own "
            "with an error variance."
        )
    if not data.has_scale and not all(_is_scale_free(model, data) for model in specification.models):
        raise DataError(
            "Published intraclass correlations say nothing of the variances. "
            "They serve equal_correlation, given_correlation and zero_correlation."
        )
    if data.readings is not None and data.has_repeats and rotation.knows_occasions:
        readings, row = data.readings, data.readings.repeated_rows[0]
        raise DataError(
            f"Subject {quoted(readings.names[int(readings.subject[row])])} has two readings at occasion "
            f"{quoted(data.occasions[readings.occasion[row]])}, and {structures[-1].name} has room for one. Keep one "
            "of the two, or use a structure that needs only the times: compound_symmetry, random_effects, "
            "random_slope or continuous_ar1."
        )
    if not data.exchangeable:
        return
    by_occasion = specification.has_mean_by_occasion
    if data.has_own_times and (by_occasion or rotation.knows_occasions):
        raise DataError(
            "These subjects have their own times and no occasions in common. The mean can then be 'constant' or a "
            "formula, and a structure can depend only on the times, as continuous_ar1 and random_slope do. "
            "Otherwise name an `occasion` column too."
        )
    # A user's structure may well be exchangeable, which only its author knows.
    reads_order = not (rotation.is_exchangeable or rotation.terms) and not data.has_own_times
    if by_occasion or (reads_order and not any(structure.user_defined for structure in structures)):
        raise DataError(
            "These data have no occasions, so the order within a cluster means nothing, and only "
            "mean='constant' or a formula, with an equicorrelation structure, applies. Otherwise name the "
            "`occasion` or `time` column."
        )


def _is_scale_free(model: Model, data: Data) -> bool:
    constrained = "variance" in (*model.shared, *(model.fixed or ()))
    functions = (checked_function(function, model.structure, data.p, len(data.n)) for function in model.functions)
    constrained |= any("variance" in function.computation.reads for function in functions)
    return model.structure in (library.compound_symmetry, library.spherical) and not constrained


def repeated_time(data: Data) -> str | None:
    """Name the first time at which a subject has two readings, if there is one."""
    if (readings := data.readings) is None:
        return None
    if readings.times is None and len(np.unique(data.times)) == data.p:
        return None
    times, subject = data.reading_times, readings.subject
    order = np.lexsort((times, subject))
    repeats = order[1:][(np.diff(times[order]) == 0) & (np.diff(subject) == 0)]
    if not repeats.size:
        return None
    return f"Subject {quoted(readings.names[int(subject[repeats[0]])])} has two readings at time {times[repeats[0]]:g}"
