"""The population a simulation draws from: the user's `truth` as covariances and means."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from eqjax import limits
from eqjax.data.container import Data
from eqjax.data.readings import Readings
from eqjax.design.columns import columns_of
from eqjax.design.design import Design
from eqjax.design.means import fitted_cells, is_formula
from eqjax.design.patterns import PatternDesign
from eqjax.design.regression import RegressionDesign
from eqjax.design.sample import Block
from eqjax.errors import DataError, require_choice, unknown
from eqjax.models import library
from eqjax.models.question import Question
from eqjax.models.structure import Structure
from eqjax.problem.given_values import as_value, block_covariances, by_group, checked_params, matrices
from eqjax.problem.planned import Planned


def instruments_in(truth: Any) -> int:
    """As many as its vectors have entries; 0 if it has none."""
    vectors = (
        truth.get(name)
        for name in ("subject_covariance", "reliability", "error_variance")
        if isinstance(truth, Mapping)
    )
    return next((np.array(each, object).shape[-1] for each in vectors if np.array(each, object).ndim), 0)


def true_structure(truth: Any, question: Question) -> tuple[Structure, dict[str, Any]]:
    """The structure whose parameters these are, and any values that the null fixes for it."""
    if not isinstance(truth, Mapping):
        raise DataError(f"truth must map each parameter to its value, or to one value a group, not {truth!r}.")
    hypothesis, names = question.hypothesis, set(truth) - {"mean"}
    candidates: list[tuple[Structure, dict[str, Any]]] = [(hypothesis.alternative.structure, {})]
    if question.of_instruments:
        count = getattr(hypothesis.alternative.structure.rotation, "count", 2)
        kinds = library.instruments, library.instrument_effects, library.instrument_reliabilities
        candidates += [(kind(count), {}) for kind in kinds]
    else:
        candidates += [(hypothesis.null.structure, {}), (library.compound_symmetry, {})]
        candidates += [(library.random_effects, {}), (library.unstructured, {})]
    fixed = {name: value for name, value in (hypothesis.null.fixed or {}).items() if not isinstance(value, Mapping)}
    candidates.insert(1, (hypothesis.null.structure, fixed))
    for structure, defaults in candidates:
        if names | set(defaults) == set(structure.domains):
            return structure, defaults
    known = list(dict.fromkeys(name for structure, _ in candidates for name in structure.domains))
    for name in names - set(known):
        raise unknown("parameter in truth", name, [*known, "mean"])
    choices = dict.fromkeys(" and ".join(structure.domains) for structure, _ in candidates)
    raise DataError(f"truth gives {', '.join(sorted(names)) or 'nothing'}. It must give {', or '.join(choices)}.")


@dataclass(frozen=True, eq=False)
class Truth:
    design: Design
    structure: Structure
    params: dict[str, np.ndarray]  # [groups, ...]
    means: np.ndarray | dict[str, float] | None  # [groups, occasions], or a formula's coefficients
    mean: str  # the alternative's, whose coefficients those are

    @property
    def blockwise(self) -> bool:
        """Whether the design's rotation splits this covariance, so that sufficient statistics can be drawn."""
        rotation = self.design.rotation
        return (
            isinstance(self.design, RegressionDesign) or rotation.knows_occasions or rotation == self.structure.rotation
        )

    def matrices(self) -> np.ndarray:
        """[groups, occasions, occasions]"""
        design = self.design
        limits.require_dense(design.p, len(design.n))
        return matrices(self.structure, self.params, design)

    def covariances(self) -> list[np.ndarray]:
        """Those of the rotation's blocks, [groups, terms, size, size]; what is not observed has the identity's."""
        design = self.design
        if not isinstance(design, PatternDesign):
            seen = [law.observed for law in design.laws(True)]
        elif self.blockwise:
            seen = [design.patterns > 0, *np.moveaxis(design.patterns > 1, -1, 0)[..., None]]
        else:
            return design.rotation.nearest(design, self.matrices())
        return [
            np.where(mask[..., None] & mask[..., None, :], block, np.eye(block.shape[-1]))
            for block, mask in zip(block_covariances(self.structure, self.params, design), seen, strict=False)
        ]

    def variances(self, blocks: list[np.ndarray]) -> np.ndarray:
        """By group, roughly that within a subject, given the blocks' covariances."""
        design = self.design
        if isinstance(design, PatternDesign):
            diagonal = np.where(design.patterns[:, 0] > 0, np.einsum("gii->gi", blocks[0][:, 0]), np.inf)
            return diagonal.min(1) / design.sizes[:, 0]
        pairs = zip(design.laws(True), blocks, strict=True)
        sample = tuple(Block(None, block * (law.averaged[..., None] * law.observed)[..., None]) for law, block in pairs)  # type: ignore[index]
        return np.asarray(design.mean_squares(sample)[1])

    def centres(self, readings: Readings, fitted: str) -> np.ndarray:
        """Each reading's true mean, less a mean of the kind that is fitted."""
        design, means = self.design, self.means
        if means is None:
            return np.zeros(len(readings.values))
        cells = readings.group[readings.subject], readings.occasion
        if not isinstance(design, RegressionDesign):
            return (means - fitted_cells(means, np.ones_like(means), fitted, design.instrument_of))[cells]
        if isinstance(means, dict):
            names, basis, triangle, _ = design.columns[self.mean]
            return design.columns[fitted].residuals(basis @ triangle @ [means.get(name, 0.0) for name in names])
        return design.columns[fitted].residuals(means[cells])


def _means(given: Any, mean: str, design: Design, like: Data | None) -> np.ndarray | dict[str, float]:
    if not isinstance(given, Mapping):
        means = by_group("mean", given, (design.p,), len(design.n))
        if not np.isfinite(means).all():
            raise DataError("The true mean must be finite.")
        return means
    if like is None:
        raise DataError("The true mean can name coefficients only if the alternative's mean is a formula.")
    columns = columns_of(like, mean)
    for name, value in given.items():
        require_choice("coefficient", name, columns.names)
        if not np.isfinite(as_value(name, value, ())):
            raise DataError("The true mean must be finite.")
    coefficients = {name: float(value) for name, value in given.items()}
    if isinstance(design, RegressionDesign):
        return coefficients
    # The formula spells a named mean on complete data, so each group's first subject has its profile.
    rows = design.p * (np.cumsum(design.n) - design.n)[:, None] + np.arange(design.p)
    return columns.basis[rows] @ columns.triangle @ [coefficients.get(name, 0.0) for name in columns.names]


def parse_truth(truth: Mapping[str, Any], planned: Planned) -> Truth:
    question, design, groups, like = planned
    structure, defaults = true_structure(truth, question)
    params = checked_params("the true", structure, {**defaults, **truth}, design, groups)
    mean = (question.written or question.means)[1]
    means = _means(truth["mean"], mean, design, like if is_formula(mean) else None) if "mean" in truth else None
    found = Truth(design, structure, params, means, mean)
    for block in found.covariances():
        valid = np.isfinite(block).all((1, 2, 3)) & (np.linalg.eigvalsh(np.nan_to_num(block))[..., 0] > 0).all(1)
        if not valid.all():
            raise DataError(
                f"The truth is outside the parameter space: in group {groups[valid.argmin()]!r} "
                f"{structure.name} is not positive definite at these values."
            )
    return found
