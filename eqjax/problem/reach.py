"""Whether a model's equations can hold, and whether they are independent and smooth where they do."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eqjax.backend.aliases import Tensor
from eqjax.backend.host.control import on_host, together
from eqjax.backend.namespace import xp
from eqjax.core.gaps import gaps_and_slopes
from eqjax.core.parameterization import Parameterization
from eqjax.core.surface import onto_surface
from eqjax.core.ties import Point
from eqjax.errors import DataError

_STARTS = 12
_DEPENDENT = 1e-8
_AT_OPEN_END = 25.0  # a logit
_ASIDE = 1e-5  # the step to either side of the surface, over which a smooth function's slope hardly changes
_CHANGED = 0.1


class Local(NamedTuple):
    """The equations to first order at a point."""

    gaps: Float[np.ndarray, " equations"]
    by_entry: Float[np.ndarray, "equations groups rows"]  # the slopes, as if nothing were tied or fixed
    by_slot: Float[np.ndarray, "equations slots"]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.gaps).all() and np.isfinite(self.by_slot).all())

    @property
    def sizes(self) -> Float[np.ndarray, " equations"]:
        """Each equation's largest slope."""
        return np.abs(np.nan_to_num(self.by_entry)).max((1, 2))

    def is_copy(self, one: int, other: int) -> bool:
        def are_same(array: np.ndarray) -> bool:
            return bool(np.all(np.abs(array[one] - array[other]) <= _DEPENDENT * self.sizes[one]))

        return are_same(self.gaps) and are_same(self.by_slot)

    def first_repeated(self) -> int | None:
        equations, slots = self.by_slot.shape
        if slots == 0:
            return 0
        new_parts = np.abs(np.diag(np.linalg.qr(self.by_slot.T / (self.sizes + 1e-300), mode="r")))
        return next((index for index in range(equations) if index >= slots or new_parts[index] < _DEPENDENT), None)


def _with_fixed_entries(model: Parameterization, point: Point) -> Point:
    return xp.where(model.ties.free, point, model.coordinates(model.entries(xp.zeros_like(point))))


def landing(model: Parameterization, start: Point) -> Point:
    return onto_surface(model, _with_fixed_entries(model, start))


@on_host()
def local_at(model: Parameterization, point: Tensor) -> Local:
    assert model.equations is not None
    gaps, by_entry = gaps_and_slopes(model, _with_fixed_entries(model, point), model.equations)
    return Local(gaps, by_entry, model.ties.gather_rows(by_entry))


def _starts(model: Parameterization) -> Iterator[np.ndarray]:
    """Yield points in general position. The first have positive correlations, since many functions need that."""
    noise = np.random.default_rng(1).normal(size=(_STARTS, model.ties.size + 1))[:, model.ties.slots]
    spread = np.where(model.flags(lambda domain: domain.logarithmic), 1.0, 0.3)
    for index, moves in enumerate(noise):
        is_positive = model.closed | model.folded | (index < _STARTS // 2)
        yield np.where(is_positive, 0.1 + np.abs(moves), moves) * spread


def in_general_position(model: Parameterization) -> Local | None:
    """Return the equations at a point where as many as can be are independent; None if they are nowhere defined."""
    first = None
    for local in (local_at(model, start) for start in _starts(model)):
        if local.is_finite and local.first_repeated() is None:
            return local
        if local.is_finite and first is None:
            first = local
    return first


def landings(model: Parameterization, *also_from: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the points at which the equations are found to hold."""
    first, *others = (*also_from, *_starts(model))
    for starts in ([first], others):  # the first usually lands
        yield from filter(partial(is_sound, model), together(landing, [(model, start) for start in starts]))


def is_sound(model: Parameterization, point: np.ndarray) -> bool:
    """Say whether a landing is finite, and short of every open end."""
    return bool(np.isfinite(point[model.ties.free]).all() and np.all(np.abs(point[model.bounded]) < _AT_OPEN_END))


def _is_smooth(model: Parameterization, point: np.ndarray) -> bool:
    """Say whether the slopes are the same on either side of the surface, as they are not at a kink or an extreme."""
    here = local_at(model, point)
    if not here.is_finite or here.first_repeated() is not None:
        return False
    slopes = here.by_slot / here.sizes[:, None]
    across = np.linalg.pinv(slopes).sum(1)
    step = _ASIDE * np.append(across / np.abs(across).max(), 0.0)[model.ties.slots]
    step = np.where(model.closed, step * np.minimum(point, 1.0), step)
    aside = [local_at(model, point + side * step).by_slot / here.sizes[:, None] for side in (-1, 1)]
    return bool(np.abs(np.array(aside) - slopes).max() < _CHANGED)


def with_anchor(model: Parameterization, anchor: Tensor) -> Parameterization:
    assert model.equations is not None
    return replace(model, equations=replace(model.equations, anchor=anchor))


def anchored(model: Parameterization, claim: str) -> Parameterization:
    """Return the model with a regular point of its surface for an anchor, or refuse it. `claim` is its equations."""
    fault = f"No value of the parameters reaches the point where {claim}. Give a value within the function's range."
    for point in landings(model):
        if (at_zero := model.closed & (point < 1e-12)).any():
            name = model.labels()[at_zero.any(0).argmax()]
            fault = (
                f"No value of the parameters reaches the point where {claim}, except on the boundary where {name} "
                f"is 0. To test that, fix the parameter itself: fixed={{{name!r}: 0}}."
            )
        elif _is_smooth(model, point):
            return with_anchor(model, point)
        else:
            fault = (
                f"The function is not differentiable, or has no slope, where {claim}: it has a kink or an extreme "
                "there, as abs(x) and x ** 2 have at 0. Constrain x itself."
            )
    raise DataError(fault)
