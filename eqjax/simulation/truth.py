"""The population a simulation draws from: a design, and the user's `truth` as covariances and means."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from eqjax import limits
from eqjax.arguments import whole_number
from eqjax.data.arrays import as_occasions
from eqjax.data.container import Data
from eqjax.errors import DataError, unknown
from eqjax.models import library
from eqjax.models.structure import Structure
from eqjax.problem import units
from eqjax.problem.binding import structure_times
from eqjax.problem.observed import require_kind
from eqjax.problem.problem import Request
from eqjax.problem.values import by_group, checked_params, listed
from eqjax.sufficient.design import Design, complete_design, is_aligned, observed_design


def planned_design(
    request: Request, n: Any, p: Any, q: Any, times: Any, like: Data | None, truth: Any
) -> tuple[Design, tuple[str, ...]]:
    """The design, with its groups' labels."""
    if like is not None:
        if not isinstance(like, Data) or any(given is not None for given in (n, p, q, times)):
            raise DataError("design takes an eqjax.Data, whose sizes and gaps replace n, p, q and times.")
        rotation = request.rotation(is_aligned(like))
        by_occasion = isinstance(truth, Mapping) and not {"mean", "covariance"}.isdisjoint(truth)
        if rotation == "exchangeable" and by_occasion and not (like.complete or like.exchangeable):
            rotation = "dense"  # this truth needs to know which occasions are missing, not only how many
        require_kind(like, request, rotation)
        return observed_design(like, rotation)[0], like.groups
    if n is None or p is None:
        raise DataError("Give n, the size of each group, and p, the number of occasions; or a design to copy.")
    sizes = np.array([whole_number("Each group size in n", each, 1, 10**12) for each in listed(n)], int)
    occasions = np.array([whole_number("p", each, 1, 10**6) for each in listed(p)], int)
    if len(sizes) == 0 or len(occasions) not in (1, len(sizes)):
        raise DataError(f"n lists {len(sizes)} groups and p has {len(occasions)} values. Give one p, or one a group.")
    instrument_of = None
    if "instrument" in request.means:
        if len(occasions) > 1:
            raise DataError("With two instruments, p and q are one number each: the readings by each instrument.")
        instrument_of = np.repeat([0, 1], [occasions[0], occasions[0] if q is None else whole_number("q", q, 1, 10**6)])
        occasions = np.array([len(instrument_of)])
    elif q is not None:
        raise DataError("q is the number of readings by a second instrument, for equal_precision. Leave it out.")
    occasions = np.broadcast_to(occasions, sizes.shape)
    design = complete_design(
        request.rotation(True), sizes, occasions, as_occasions(times, int(occasions.max()))[1], instrument_of
    )
    return design, tuple(str(group + 1) for group in range(len(sizes)))


def _structure(request: Request, names: set[str]) -> tuple[Structure, dict[str, Any]]:
    """The structure whose parameters these are, and any values that the null fixes for it."""
    hypothesis = request.question.hypothesis
    candidates: list[tuple[Structure, dict[str, Any]]] = [(hypothesis.alternative.structure, {})]
    if "instrument" not in request.means:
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
        return self.design.rotation in ("dense", self.structure.rotation)

    def matrices(self) -> np.ndarray:
        """[groups, occasions, occasions]"""
        design = self.design
        limits.require_dense(design.p, len(design.n))
        each = ({name: value[group] for name, value in self.params.items()} for group in range(len(design.n)))
        return np.array([units.matrix(self.structure, structure_times(design), params) for params in each])

    def covariances(self) -> list[np.ndarray]:
        """Those of the rotation's blocks, [rows, rows, terms, groups]; an empty block has the identity."""
        design = self.design
        if design.rotation == "dense" or not self.blockwise:
            blocks = [np.moveaxis(self.matrices(), 0, -1)[:, :, None]]
        else:
            assert self.structure.blocks is not None
            sizes = design.shapes[0] if design.rotation == "exchangeable" else design.shapes
            lanes_last = {name: np.moveaxis(value, 0, -1) for name, value in self.params.items()}
            blocks = [np.array(block, ndmin=4) for block in self.structure.blocks(sizes, **lanes_last)]
        if not self.blockwise:
            return self._averaged(blocks[0][:, :, 0])
        seen = [design.shapes > 0, *(design.shapes[:, None] > 1)]
        return [
            np.where(mask[:, None] & mask[None], block, np.eye(len(block))[:, :, None, None])
            for block, mask in zip(blocks, seen, strict=False)
        ]

    def _averaged(self, matrices: np.ndarray) -> list[np.ndarray]:
        """The nearest exchangeable blocks, which serve to set units and nulls but never to draw from."""
        p = self.design.p
        variance = np.trace(matrices) / p
        covariance = (matrices.sum((0, 1)) / p - variance) / max(p - 1, 1)
        blocks = (
            variance + (self.design.sizes - 1) * covariance,
            variance - covariance + 0 * self.design.sizes,
        )
        return [block[None, None] for block in blocks]


def parse_truth(truth: Any, request: Request, design: Design, groups: tuple[str, ...]) -> Truth:
    if not isinstance(truth, Mapping):
        raise DataError(f"truth must map each parameter to its value, or to one value a group, not {truth!r}.")
    structure, defaults = _structure(request, set(truth) - {"mean"})
    params = checked_params("the true", structure, {**defaults, **truth}, design, groups)
    means = by_group("mean", truth["mean"], (design.p,), len(groups)) if "mean" in truth else None
    if means is not None and not np.isfinite(means).all():
        raise DataError("The true mean must be finite.")
    found = Truth(design, structure, params, means)
    for block in found.covariances():
        stacked = np.moveaxis(block, (0, 1), (-2, -1))
        valid = np.isfinite(stacked).all((0, 2, 3)) & (np.linalg.eigvalsh(np.nan_to_num(stacked))[..., 0] > 0).all(0)
        if not valid.all():
            raise DataError(
                f"The truth is outside the parameter space: in group {groups[valid.argmin()]!r} "
                f"{structure.name} is not positive definite at these values."
            )
    return found
