"""Which mean, which rotation and which kind of design serve a question on some data."""

from dataclasses import replace

import numpy as np

from eqjax.data.container import Data
from eqjax.data.phrases import quoted
from eqjax.design.columns import columns_of
from eqjax.design.dense import DENSE
from eqjax.design.design import Design
from eqjax.design.levels import EXCHANGEABLE
from eqjax.design.means import is_formula
from eqjax.design.own_times import OWN_TIMES, TIMED_OCCASIONS
from eqjax.design.patterns import is_aligned, observed_design
from eqjax.design.regression import regression_design
from eqjax.design.rotation import PatternRotation, Rotation
from eqjax.design.slopes import SLOPES
from eqjax.errors import DataError
from eqjax.models import library
from eqjax.models.identity import is_pointwise
from eqjax.models.model import Model
from eqjax.models.question import Question
from eqjax.models.structure import Structure
from eqjax.problem.instruments import put_to_instruments

_FEW_OCCASIONS = 24  # up to here, the matrix of all the occasions costs little however many each subject misses


def suited(data: Data, question: Question) -> Question:
    """Return the question as these data take it.

    It is put to their instruments, and a default mean that they cannot have gives way to the constant one. On
    complete data a formula gives way to a named mean, which has exact tests.
    """
    question = put_to_instruments(question, data)
    if question.mean_is_default and question.means == ("free", "free") and not _can_have_free_means(data):
        question = replace(question, means=("constant", "constant"))
    if not question.has_formula or not data.complete or data.has_own_times:
        return question
    groups, instruments = len(data.n), len(data.instruments or ())
    widths = {"instrument": groups * instruments} if question.of_instruments else {"constant": groups}
    if not (data.exchangeable or question.of_instruments):
        widths |= {"free": groups * data.p, "parallel": groups + data.p - 1}

    def named(mean: str) -> str:
        if not is_formula(mean):
            return mean
        columns = columns_of(data, mean)
        alike = (name for name, width in widths.items() if width == len(columns.names))
        return next((name for name in alike if columns.is_like(columns_of(data, name))), mean)

    null, alternative = map(named, question.means)
    if is_formula(null) or is_formula(alternative):
        return question
    return replace(question, means=(null, alternative), written=question.means)


def _can_have_free_means(data: Data) -> bool:
    """Say whether there are occasions, and a mean for each would leave some variation within subjects."""
    if data.exchangeable or (readings := data.readings) is None or not data.is_irregular:
        return not data.exchangeable
    cells = len(np.unique(readings.group[readings.subject] * data.p + readings.occasion))
    return cells + len(readings.group) - len(data.n) < len(readings.values)


def needs_design_matrix(question: Question, data: Data | None) -> bool:
    """Say whether the mean is one that counts of patterns cannot express."""
    by_occasion = not {"free", "parallel"}.isdisjoint(question.means)
    has_repeats = data is not None and data.has_repeats
    return question.has_formula or (by_occasion and (question.of_instruments or has_repeats))


def rotation_for(question: Question, data: Data | None, *also: Structure, regress: bool = False) -> Rotation:
    """The one that splits the structures and the means into the smallest blocks. Without data, for complete ones."""
    if question.of_instruments:
        return question.hypothesis.alternative.structure.rotation
    structures = [*(model.structure for model in question.models), *also]
    rotations, means = {each.rotation for each in structures}, set(question.means)
    own_times = data is not None and data.has_own_times
    regress = regress or needs_design_matrix(question, data)
    if rotations == {EXCHANGEABLE}:
        blockwise = means == {"constant"} or (means == {"free"} and (data is None or is_aligned(data)))
        return EXCHANGEABLE if blockwise or regress else DENSE
    if data is None or data.readings is None:
        return DENSE
    if rotations <= {EXCHANGEABLE, SLOPES} and (regress or own_times or not data.complete):
        return SLOPES

    sizes, times = data.readings.sizes, data.reading_times
    fullest = times[slice(*data.readings.starts[sizes.argmax() :][:2])][:8]
    sparse = data.p > _FEW_OCCASIONS and data.is_irregular and means.isdisjoint({"free", "parallel"})
    if (own_times or sparse) and all(
        is_pointwise(each, fullest, at_the_start=data.exchangeable or data.has_repeats) for each in structures
    ):
        return OWN_TIMES
    if own_times and any(each.user_defined or each.reads == "times" for each in structures):
        return TIMED_OCCASIONS
    return DENSE


def design_for(question: Question, data: Data, *also: Structure, regress: bool = False) -> Design:
    """`also` are further structures that its rotation must split. With `regress`, it has a design matrix anyway."""
    rotation = rotation_for(question, data, *also, regress=regress)
    _require_kind(data, question, rotation)
    if isinstance(rotation, PatternRotation) and not (regress or needs_design_matrix(question, data)):
        return observed_design(data.by_position() if data.has_repeats else data, rotation)
    if data.readings is None:
        raise DataError(
            "This needs the measurements, and these data are only summaries. hypotest gives their estimates."
        )
    return regression_design(data, rotation, question.means)


def _require_kind(data: Data, question: Question, rotation: Rotation) -> None:
    structures = [model.structure for model in question.models]
    if (question.of_instruments or "instrument" in question.means) and data.instruments is None:
        raise DataError(
            f"{question.hypothesis} needs readings of two instruments or more. Name their column with `instrument`, "
            "or use Data.from_instruments."
        )
    if library.continuous_ar1 in structures and (repeat := repeated_time(data)):
        raise DataError(
            f"{repeat}, which under continuous_ar1 would be identical. Use random_slope, or a structure of your own "
            "with an error variance."
        )
    if not data.has_scale and not all(_is_scale_free(model) for model in question.models):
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
    by_occasion = not {"free", "parallel"}.isdisjoint(question.means)
    if data.has_own_times and (by_occasion or rotation.knows_occasions):
        raise DataError(
            "These subjects have their own times and no occasions in common. The mean can then be 'constant' or a "
            "formula, and a structure can depend only on the times, as continuous_ar1 and random_slope do. "
            "Otherwise name an `occasion` column too."
        )
    # A user's structure may well be exchangeable, which only its author knows.
    ordered = rotation != EXCHANGEABLE and not data.has_own_times
    if by_occasion or (ordered and not any(each.user_defined for each in structures)):
        raise DataError(
            "These data have no occasions, so the order within a cluster means nothing, and only "
            "mean='constant' or a formula, with an equicorrelation structure, applies. Otherwise name the "
            "`occasion` or `time` column."
        )


def _is_scale_free(model: Model) -> bool:
    constrained = "variance" in (*model.shared, *(model.fixed or ()))
    return model.structure in (library.compound_symmetry, library.spherical) and not constrained


def repeated_time(data: Data) -> str | None:
    """In words, the first time at which a subject has two readings."""
    if (readings := data.readings) is None:
        return None
    if readings.times is None and len(np.unique(data.times)) == data.p:
        return None
    times, subject = data.reading_times, readings.subject
    order = np.lexsort((times, subject))
    for row in order[1:][(np.diff(times[order]) == 0) & (np.diff(subject) == 0)]:
        return f"Subject {quoted(readings.names[int(subject[row])])} has two readings at time {times[row]:g}"
    return None
