"""The engine's compiled programs. They are kept apart so that they compile side by side and are reused:
every hypothesis with the same alternative shares its fit, and every choice of tests shares both fits."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from jax import Array

from eqjax.engine import likelihood, newton
from eqjax.engine.spec import Family, Frame, Spec
from eqjax.engine.starts import starting_points, tied_point
from eqjax.engine.statistics import Comparison
from eqjax.numerics.compilation import program
from eqjax.numerics.tiles import Tiling, tiled
from eqjax.numerics.unroll import unrolled
from eqjax.sufficient.sample import Sample


@dataclass(frozen=True)
class Plan:
    """The two models, and what to compute from their fits."""

    null: Spec
    alternative: Spec
    quantities: tuple[str, ...]  # of log_delta, log_delta_untied, score and wald

    @property
    def tiling(self) -> Tiling:
        return self.null.tiling

    @property
    def df(self) -> int:
        return self.alternative.layout.size - self.null.layout.size

    @property
    def projects(self) -> bool:
        """Whether the statistics need the null, which has parameters of its own kind, in the alternative's."""
        return bool(self.quantities) and self.null.family != self.alternative.family


def _tuned(family: Family, function: Callable[..., Any]) -> Callable[..., Any]:
    return unrolled(function, entries=0 if family.rotation == "dense" else 27)


@tiled("blocks")
def starts(spec: Spec, frame: Frame, blocks: Sample) -> list[Array]:
    return _tuned(spec.family, partial(starting_points, spec))(frame, blocks)


@tiled("blocks", "start")
def climb(spec: Spec, frame: Frame, blocks: Sample, start: Array, limit: Array, held: Array) -> newton.Peak:
    return _tuned(spec.family, partial(newton.climb, spec))(frame, blocks, start, limit, held)


@tiled("point")
def expectation(spec: Spec, frame: Frame, point: Array) -> tuple[Sample, Array]:
    """The expected statistics at a point, and the highest log-likelihood that any model reaches on them."""
    blocks = likelihood.expected_blocks(spec.family, point, frame)
    return blocks, likelihood.loglik(spec.family, point, frame, blocks).sum(0)


@tiled("point")
def embed(alternative: Spec, frames: tuple[Frame, Frame], point: Array) -> Array:
    """A point of a null that only ties or fixes parameters, in the alternative's coordinates."""
    return tied_point(alternative, frames[1], alternative.family.entries(point, frames[0]))


@tiled("blocks", "points", "projection")
def compare(
    plan: Plan,
    frames: tuple[Frame, Frame],
    blocks: Sample,
    points: tuple[Array, Array],
    projection: Array | None,
) -> dict[str, Array]:
    """w, the plan's quantities, the rounding to expect in w, and checks of any start taken for a peak."""

    def statistics(*arguments: Any) -> dict[str, Array]:
        return Comparison((plan.null, plan.alternative), *arguments).statistics(plan.quantities, plan.df)

    return _tuned(plan.null.family, statistics)(frames, blocks, points, projection)


class Curvature(NamedTuple):
    """What a fit's report needs: the parameters, and the makings of their standard errors."""

    entries: Any
    jacobian: Any
    information: Any
    loglik: Any


@program(static=1)
def curvature(family: Family, frame: Frame, blocks: Sample, point: Array) -> Curvature:
    jacobian, entries = likelihood.entry_jacobian(family, point, frame)
    expansion = likelihood.expand(family, point, frame, blocks)
    return Curvature(entries, jacobian, expansion.information, expansion.value.sum(0))
