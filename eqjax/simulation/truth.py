"""The population a simulation draws from: the user's `truth` as covariances and means."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from eqjax import limits
from eqjax.design.design import Design
from eqjax.errors import DataError, unknown
from eqjax.models import library
from eqjax.models.question import Question
from eqjax.models.structure import Structure
from eqjax.problem.given_values import block_covariances, by_group, checked_params, matrices


def _structure(question: Question, names: set[str]) -> tuple[Structure, dict[str, Any]]:
    """The structure whose parameters these are, and any values that the null fixes for it."""
    hypothesis = question.hypothesis
    candidates: list[tuple[Structure, dict[str, Any]]] = [(hypothesis.alternative.structure, {})]
    if "instrument" not in question.means:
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
    means: np.ndarray | None  # [groups, occasions]

    @property
    def blockwise(self) -> bool:
        """Whether the design's rotation splits this covariance, so that sufficient statistics can be drawn."""
        return self.design.rotation.knows_occasions or self.design.rotation == self.structure.rotation

    def matrices(self) -> np.ndarray:
        """[groups, occasions, occasions]"""
        design = self.design
        limits.require_dense(design.p, len(design.n))
        return matrices(self.structure, self.params, design)

    def covariances(self) -> list[np.ndarray]:
        """Those of the rotation's blocks, [groups, terms, size, size]; what is not observed has the identity's."""
        design = self.design
        if not self.blockwise:
            return design.rotation.nearest(design, self.matrices())
        seen = [design.patterns > 0, *np.moveaxis(design.patterns > 1, -1, 0)[..., None]]
        return [
            np.where(mask[..., None] & mask[..., None, :], block, np.eye(block.shape[-1]))
            for block, mask in zip(block_covariances(self.structure, self.params, design), seen, strict=False)
        ]


def parse_truth(truth: Any, question: Question, design: Design, groups: tuple[str, ...]) -> Truth:
    if not isinstance(truth, Mapping):
        raise DataError(f"truth must map each parameter to its value, or to one value a group, not {truth!r}.")
    structure, defaults = _structure(question, set(truth) - {"mean"})
    params = checked_params("the true", structure, {**defaults, **truth}, design, groups)
    means = by_group("mean", truth["mean"], (design.p,), len(groups)) if "mean" in truth else None
    if means is not None and not np.isfinite(means).all():
        raise DataError("The true mean must be finite.")
    found = Truth(design, structure, params, means)
    for block in found.covariances():
        valid = np.isfinite(block).all((1, 2, 3)) & (np.linalg.eigvalsh(np.nan_to_num(block))[..., 0] > 0).all(1)
        if not valid.all():
            raise DataError(
                f"The truth is outside the parameter space: in group {groups[valid.argmin()]!r} "
                f"{structure.name} is not positive definite at these values."
            )
    return found
