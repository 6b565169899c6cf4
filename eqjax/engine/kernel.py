"""The compiled path from sufficient statistics to test statistics, for data and simulations alike."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from eqjax.engine import likelihood
from eqjax.engine.newton import Peak
from eqjax.engine.search import fit
from eqjax.engine.spec import Frame, Spec
from eqjax.engine.starts import tied_point
from eqjax.engine.statistics import Comparison
from eqjax.numerics.linalg import total
from eqjax.sufficient.sample import Sample

# Bits of a replicate's status.
NULL_FAILED, ALTERNATIVE_FAILED, NOT_NESTED, REVERSED, UNSETTLED, BOUNDARY, SURPASSED = (1 << i for i in range(7))
FAILED = NULL_FAILED | ALTERNATIVE_FAILED | NOT_NESTED | REVERSED

NEGLIGIBLE_W = 1e-7  # below it, delta is a ratio of rounding errors; its limit is 1


@dataclass(frozen=True)
class Plan:
    """Everything that decides what is compiled."""

    null: Spec
    alternative: Spec
    quantities: frozenset[str]  # of log_delta, log_delta_untied, score, wald, estimates

    @property
    def df(self) -> int:
        return self.alternative.layout.size - self.null.layout.size


class Estimates(NamedTuple):
    """A fit's parameters, and what their standard errors need."""

    loglik: Any
    entries: Any
    at_edge: Any
    information: Any
    jacobian: Any


class Analysis(NamedTuple):
    statistics: dict[str, Any]  # [replicates]; always holds w
    status: Any
    estimates: tuple[Estimates, ...]  # the null's and the alternative's, if asked for


def _estimates(spec: Spec, frame: Frame, peak: Peak) -> Estimates:
    jacobian, entries = likelihood.entry_jacobian(spec.family, peak.point, frame)
    return Estimates(total(peak.expansion.value), entries, peak.at_edge, peak.expansion.information, jacobian)


@partial(jax.jit, static_argnums=(0, 1))
def project(
    null: Spec, alternative: Spec, frames: tuple[Frame, Frame], point: Array, effort: Array
) -> tuple[Peak, Array]:
    """The alternative fitted to the expected statistics of a null point, and whether it matches them."""
    blocks = likelihood.expected_blocks(null.family, point, frames[0])
    peak = fit(alternative, frames[1], blocks, effort, jnp.array(jnp.nan)).peak
    ceiling = total(likelihood.loglik(null.family, point, frames[0], blocks))
    return peak, ceiling - total(peak.expansion.value) < 1e-7 + 1e-11 * jnp.abs(ceiling)


@partial(jax.jit, static_argnums=0)
def analyse(
    plan: Plan, frames: tuple[Frame, Frame], blocks: Sample, effort: Array, hints: tuple[Array, Array]
) -> Analysis:
    """Fit both models to every replicate and compare them. Failure is a status, never an exception."""
    null = fit(plan.null, frames[0], blocks, effort, hints[0])
    projection, nested = None, jnp.ones_like(null.converged)
    if plan.null.family == plan.alternative.family:
        entries = plan.null.family.entries(null.peak.point, frames[0])
        inside = tied_point(plan.alternative, frames[1], entries)
    else:
        peak, nested = project(plan.null, plan.alternative, frames, null.peak.point, effort)
        inside = projection = peak.point
    alternative = fit(plan.alternative, frames[1], blocks, effort, hints[1], last_resort=inside)

    w = 2 * total(alternative.peak.expansion.value - null.peak.expansion.value)
    rounding = 1e-14 * total(jnp.abs(null.peak.expansion.value) + total(frames[0].terms[0].count))
    flags = {
        NULL_FAILED: ~null.converged,
        ALTERNATIVE_FAILED: ~alternative.converged,
        NOT_NESTED: ~nested,
        REVERSED: w < -1e-7 - rounding,
        UNSETTLED: ~(null.settled & alternative.settled),
        BOUNDARY: null.peak.at_edge.any((0, 1)) | alternative.peak.at_edge.any((0, 1)),
        SURPASSED: null.surpassed | alternative.surpassed,
    }
    w = jnp.where(w < rounding, 0.0, w)

    specs, peaks = (plan.null, plan.alternative), (null.peak, alternative.peak)
    comparison = Comparison(specs, frames, peaks, blocks, projection)
    statistics = {"w": w}
    for name in sorted(plan.quantities & {"log_delta", "log_delta_untied"}):
        log_delta = comparison.log_delta(w, plan.df, untied=name != "log_delta")
        statistics[name] = jnp.where(w < NEGLIGIBLE_W + 1e4 * rounding, 0.0, log_delta)
    for name in sorted(plan.quantities & {"score", "wald"}):
        statistics[name] = jnp.where(w == 0, 0.0, getattr(comparison, name)())
    estimates = tuple(map(_estimates, specs, frames, peaks)) if "estimates" in plan.quantities else ()
    return Analysis(statistics, sum(bit * flag.astype(jnp.int32) for bit, flag in flags.items()), estimates)
