"""The user's `truth`, as covariances and means on a design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from eqjax import limits
from eqjax.backend.linalg import outer
from eqjax.core.parameterization import Parameterization
from eqjax.design.design import Design
from eqjax.design.mean_kinds import is_formula
from eqjax.design.means.columns import columns_of
from eqjax.design.sample import Block, Sample, power_of_two
from eqjax.errors import DataError, require_choice, unknown
from eqjax.models import library
from eqjax.models.library.components import CROSSED, REPLICATED
from eqjax.models.question import Question
from eqjax.models.structure import Structure
from eqjax.problem.given_values import as_value, block_covariances, by_group, checked_params, matrices
from eqjax.problem.planned import Planned

TrueMeans = Float[np.ndarray, "groups p"] | dict[str, float]  # a profile for each group, or a formula's coefficients


def instruments_in(truth: object) -> int:
    """Return the number of entries in a truth's vectors by instrument; 0 if it has none."""
    if not isinstance(truth, Mapping):
        return 0
    values = (np.array(truth.get(name), object) for name in ("subject_covariance", "reliability", "error_variance"))
    return next((value.shape[-1] for value in values if value.ndim), 0)


def true_structure(truth: object, question: Question) -> tuple[Structure, dict[str, Any]]:
    """Return the structure whose parameters a truth gives, and any values that the null fixes for it."""
    if not isinstance(truth, Mapping):
        raise DataError(f"truth must map each parameter to its value, or to one value a group, not {truth!r}.")
    (null, alternative), names = question.models, set(truth) - {"mean"}
    if question.of_instruments:
        makers = library.instruments, library.instrument_effects, library.instrument_reliabilities
        others = [make(alternative.structure.rotation.instruments) for make in makers]
    elif question.of_agreement:
        others = [
            make(parts) for make in (library.agreement, library.rater_components) for parts in (CROSSED, REPLICATED)
        ]
    elif question.has_components:
        others = []
    else:
        others = [null.structure, library.compound_symmetry, library.random_effects, library.unstructured]
    given = (null.fixed or {}).items()
    fixed = {name: value for name, value in given if isinstance(name, str) and not isinstance(value, Mapping)}
    candidates = [(alternative.structure, {}), (null.structure, fixed), *((structure, {}) for structure in others)]
    if question.has_components:  # only their truths can be drawn level by level
        candidates = [(structure, defaults) for structure, defaults in candidates if structure.terms]
    for structure, given_defaults in candidates:
        scale = [
            name
            for name in ("second_variance", "second_error_variance")
            if structure.parts and name in structure.domains
        ]
        defaults = dict.fromkeys(scale, 1.0) | given_defaults
        if names | set(defaults) == set(structure.domains):
            return structure, defaults
    known = list(dict.fromkeys(name for structure, _ in candidates for name in structure.domains))
    if strangers := names - set(known):
        raise unknown("parameter in truth", min(strangers, key=str), [*known, "mean"])
    choices = dict.fromkeys(" and ".join(structure.domains) for structure, _ in candidates)
    raise DataError(f"truth gives {', '.join(sorted(names)) or 'nothing'}. It must give {', or '.join(choices)}.")


@dataclass(frozen=True, eq=False)
class Truth:
    design: Design
    structure: Structure
    params: dict[str, np.ndarray]  # [groups, ...]
    means: TrueMeans | None
    mean: str  # the alternative's, whose coefficients those are

    @property
    def is_split(self) -> bool:
        """Whether the design's rotation splits this covariance, so that sufficient statistics can be drawn."""
        return self.design.rotation.holds(self.structure.rotation)

    def matrices(self) -> Float[np.ndarray, "groups p p"]:
        limits.require_dense(self.design.p, len(self.design.n))
        return matrices(self.structure, self.params, self.design)

    def covariances(self, unit: float = 1.0) -> list[Float[np.ndarray, "groups terms size size"]]:
        """Return the covariances of the rotation's blocks, over `unit` squared. Unobserved rows are the identity's."""
        design, rotation = self.design, self.design.rotation.counted
        if not self.is_split and rotation is not None and design.counts is not None:
            return [block / unit / unit for block in rotation.nearest(design.counts, self.matrices())]
        covariances = []
        for index, block in enumerate(block_covariances(self.structure, self.params, design)):
            observed = np.any([stratum.observed for stratum in design.strata if stratum.covariance == index], 0)
            covariances.append(np.where(outer(observed, observed), block / unit / unit, np.eye(block.shape[-1])))
        return covariances

    def typical_variances(self) -> Float[np.ndarray, " groups"]:
        """Return roughly each group's variance within a subject, as the expected sample shows it."""
        strata, covariances = self.design.strata, self.covariances()
        blocks = [covariances[stratum.covariance] * outer(stratum.observed, stratum.observed) for stratum in strata]
        scale = power_of_two(max(np.abs(block).max() for block in blocks))  # so that no sum overflows
        counts = (stratum.freedom if stratum.copies is None else stratum.copies for stratum in strata)
        sample = (
            Block(None, block / scale * count[..., None, None]) for block, count in zip(blocks, counts, strict=True)
        )
        return self.design.typical_variances(tuple(sample), next(iter(self.design.means))) * scale

    def expected_sample(self, model: Parameterization, unit: float) -> Sample:
        """Return the statistics whose fit is the model's nearest to this covariance."""
        expected = []
        for block, covariance in zip(model.blocks, self.covariances(unit), strict=True):
            seen = True if block.observed is None else outer(block.observed, block.observed)
            scatter = block.copies[..., None, None] * covariance * seen
            has_mean = block.regressors is not None and not model.restricted
            expected.append(Block(np.zeros(scatter.shape[:-1]) if has_mean else None, scatter))
        return tuple(expected)

    def of_readings(self, fitted_mean: str) -> Float[np.ndarray, " readings"]:
        """Return each reading's true mean, in the order of a fitted mean's layout."""
        readings = self.design.means[fitted_mean].layout.readings
        if self.means is None:
            return np.zeros(len(readings.values))
        if not isinstance(self.means, dict):
            return self.means[readings.group[readings.subject], readings.occasion]
        columns = self.design.means[self.mean].columns
        assert columns is not None
        return columns.basis @ columns.triangle @ [self.means.get(name, 0.0) for name in columns.names]

    def centres(self, fitted_mean: str) -> Float[np.ndarray, " readings"]:
        """Return each reading's true mean, less a mean of the kind that is fitted."""
        means = self.of_readings(fitted_mean)
        return means if self.means is None else np.asarray(self.design.means[fitted_mean].residuals(means))


def _true_means(given: object, mean: str, planned: Planned) -> TrueMeans:
    question, design, _, like = planned
    if not isinstance(given, Mapping):
        means = by_group("mean", given, (design.p,), len(design.n))
        if not np.isfinite(means).all():
            raise DataError("The true mean must be finite.")
        return means
    if like is None or not (is_formula(mean) or question.has_coefficients):
        raise DataError("The true mean can name coefficients only if the alternative's mean is a formula.")
    columns = columns_of(like, mean)
    for name, value in given.items():
        require_choice("coefficient", name, columns.names)
        if not np.isfinite(as_value(name, value, ())):
            raise DataError("The true mean must be finite.")
    coefficients = {name: float(value) for name, value in given.items()}
    if mean in design.means:
        return coefficients
    # The formula spells a named mean on complete data, so each group's first subject has its profile.
    rows = design.p * (np.cumsum(design.n) - design.n)[:, None] + np.arange(design.p)
    return columns.basis[rows] @ columns.triangle @ [coefficients.get(name, 0.0) for name in columns.names]


def parse_truth(given: Mapping[str, Any], planned: Planned) -> Truth:
    question, design, groups, _ = planned
    structure, defaults = true_structure(given, question)
    params = checked_params("the true", structure, {**defaults, **given}, design, groups)
    mean = (question.written or question.means)[1]
    means = _true_means(given["mean"], mean, planned) if "mean" in given else None
    truth = Truth(design, structure, params, means, mean)
    for block in truth.covariances():
        is_valid = np.isfinite(block).all((1, 2, 3)) & (np.linalg.eigvalsh(np.nan_to_num(block))[..., 0] > 0).all(1)
        if not is_valid.all():
            raise DataError(
                f"The truth is outside the parameter space: in group {groups[is_valid.argmin()]!r} "
                f"{structure.name} is not positive definite at these values."
            )
    return truth
