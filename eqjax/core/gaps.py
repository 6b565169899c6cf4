"""By how much a point misses some equations, with the derivatives of that. No design has a part in them."""

import jax
from jaxtyping import Array, Float

from eqjax.backend import linalg
from eqjax.backend.aliases import SameKind, Tensor
from eqjax.core.compiled import CompiledOnce
from eqjax.core.equations import Equations
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Point

Gaps = Float[SameKind, " equations"]


def _gaps(model: Parameterization, point: Point, equations: Equations) -> Gaps:
    return equations.gaps(model.as_reported(model.entries(point), equations.units))


@CompiledOnce
def _gaps_and_slopes(model: Parameterization, point: Point, equations: Equations) -> tuple[Gaps, Array]:
    slopes, gaps = jax.jacfwd(lambda at: (_gaps(model, at, equations),) * 2, has_aux=True)(point)
    return gaps, slopes


@CompiledOnce
def _bend(model: Parameterization, point: Point, equations: Equations, multipliers: Gaps) -> Array:
    second = jax.jacfwd(jax.grad(lambda at: linalg.dot(multipliers, _gaps(model, at, equations))))(point)
    return second.reshape(point.size, point.size)


def gaps_and_slopes(
    model: Parameterization, point: Point, equations: Equations
) -> tuple[Gaps, Float[SameKind, "equations groups rows"]]:
    """Return the gaps, and their slopes as if nothing were tied or fixed."""
    return _gaps_and_slopes(model.without_design, point, equations)


def bend_of(model: Parameterization, point: Point, multipliers: Gaps) -> Float[Array, "entries entries"]:
    """Return the second derivatives of a weighted sum of the gaps of the model's own equations."""
    assert model.equations is not None
    return _bend(model.without_design, point, model.equations, multipliers)


def rise(model: Parameterization, point: Point, contrast: Tensor | Equations) -> Float[Array, ""]:
    """Return the scalar that a one-sided alternative says is higher than under the null."""
    if isinstance(contrast, Equations):
        return gaps_and_slopes(model, point, contrast)[0][0]
    return (model.entries(point) * contrast).sum()
