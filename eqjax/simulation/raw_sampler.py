"""Draws every measurement, for the populations whose sufficient statistics have no simple law.

Those are the t, a mean with a profile, and a covariance that the model's rotation does not split. `reading_sampler`
does more, but would give a seed other replicates.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from eqjax import limits
from eqjax.backend.programs import Program
from eqjax.core.parameterization import Parameterization
from eqjax.design.means import fitted_cells
from eqjax.design.measurements import Table
from eqjax.design.patterns import PatternDesign
from eqjax.design.sample import Tensor
from eqjax.errors import DataError
from eqjax.problem.problem import Problem, fitted_sample
from eqjax.resampling.normal_sampler import Drawn
from eqjax.resampling.variates import Stream, chi_square_series
from eqjax.simulation.truth import Truth


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RawSampler:
    mean: str = field(metadata={"static": True})
    null: Parameterization
    table: Table
    centres: Float[Tensor, "groups terms occasions"]
    loadings: Float[Tensor, "groups terms occasions normals"]
    first: Int[Tensor, "groups terms"]  # the number of each term's first subject, which sets its random numbers
    series: Float[Tensor, " coefficients"] | None  # of the chi-square that divides a multivariate t

    @classmethod
    def of(cls, problem: Problem, truth: Truth, t_df: float | None) -> "RawSampler":
        design, unit, mean = problem.design, problem.unit, problem.question.mean
        assert isinstance(design, PatternDesign) and not isinstance(truth.means, dict)
        if (cells := int(design.n.sum()) * design.p) > limits.DRAWN_READINGS:
            raise DataError(
                f"This truth needs each measurement drawn, and {cells:,} a replicate is above the limit of "
                f"{limits.DRAWN_READINGS:,}. Use fewer subjects, or normal data with no `mean`."
            )
        matrices = truth.matrices() / unit / unit * (1 if t_df is None else t_df - 2)  # truth is the covariance
        means = np.zeros((len(design.n), design.p)) if truth.means is None else truth.means / unit
        means = means - fitted_cells(means, np.ones_like(means), mean, design.instrument_of)
        loadings = np.zeros((*design.subjects.shape, design.p, design.p))
        for group, term in design.terms():
            seen = design.occasions(group, term)
            loadings[group, term, seen, : len(seen)] = np.linalg.cholesky(matrices[group][np.ix_(seen, seen)])
        first = np.cumsum(design.subjects.T).reshape(-1, len(design.n)).T - design.subjects
        series = None if t_df is None else chi_square_series(t_df)
        return cls(mean, problem.null.untied(), Table.of(design), means[:, None], loadings, first, series)


@Program
def draw_measurements(sampler: RawSampler, key: Array, index: Array) -> Drawn:
    stream, table, p = Stream(key, index), sampler.table, sampler.loadings.shape[-1]
    subject = sampler.first[..., None] + jnp.arange(table.present.shape[-1])
    noise = stream.normal(1 + subject[..., None] * p + np.arange(p))
    if sampler.series is not None:
        everyone = sampler.null.subjects.sum().astype(int)
        noise /= jnp.sqrt(stream.chi_square(sampler.series, 1 + everyone * p + subject))[..., None]
    sample = table.sample(sampler.centres[:, :, None] + noise @ sampler.loadings.mT)
    return Drawn(fitted_sample(sampler.null, sample, sampler.mean), sample)
