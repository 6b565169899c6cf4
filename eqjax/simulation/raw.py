"""Draws every measurement, for the populations whose sufficient statistics have no simple law.

Those are heavy tails, a mean with a profile, and a covariance that the model's rotation does not split.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from eqjax.errors import DataError
from eqjax.montecarlo.variates import Stream, chi_square_series, indices
from eqjax.numerics.compilation import program
from eqjax.numerics.tiles import fitting, join, take
from eqjax.problem.problem import Problem
from eqjax.simulation.truth import Truth
from eqjax.sufficient.means import fitted_cells
from eqjax.sufficient.sample import Sample, reduce_terms

_CELLS_AT_ONCE = 2**21
_MOST_CELLS = 50_000_000


@program(static=2)
def _noise(subjects: int, p: int, series: Array | None, key: Array, index: Array) -> Array:
    stream = Stream(key, index)
    normals = stream.normal((subjects, p))
    if series is None:
        return normals
    return normals / jnp.sqrt(stream.chi_square(jnp.broadcast_to(series, (len(series), subjects, 1, 1))))


class RawSampler:
    def __init__(self, problem: Problem, truth: Truth, t_df: float | None) -> None:
        design, unit = problem.design, problem.setting.unit
        self.problem, self.subjects = problem, int(design.n.sum())
        cells = self.subjects * design.p
        if cells > _MOST_CELLS:
            raise DataError(
                f"This truth needs each measurement drawn, and {cells:,} a replicate is above the limit of "
                f"{_MOST_CELLS:,}. Use fewer subjects, or normal data with no `mean`."
            )
        self.step = min(problem.tiling.width, fitting(_CELLS_AT_ONCE, cells))
        self.series = None if t_df is None else chi_square_series(t_df)[:, None, None, None]
        matrices = truth.matrices() / unit / unit * (1 if t_df is None else t_df - 2)  # truth is the covariance
        means = np.zeros((len(design.n), design.p)) if truth.means is None else truth.means / unit
        means = means - fitted_cells(means, np.ones_like(means), problem.request.mean, design.instrument_of)
        self.terms, first = {}, 0
        for term, group in design.terms():
            seen, count = design.occasions(term, group), design.subjects[term, group]
            root = np.linalg.cholesky(matrices[group][np.ix_(seen, seen)])
            self.terms[term, group] = slice(first, first + count), root, means[group, seen, None]
            first += count

    def _sample(self, key: np.ndarray, first: int) -> Sample:
        design = self.problem.design
        noise = np.asarray(_noise(self.subjects, design.p, self.series, key, indices(range(first, first + self.step))))

        def values_of(term: int, group: int) -> np.ndarray:
            rows, root, mean = self.terms[term, group]
            return mean + root @ noise[rows, : len(root)]

        return reduce_terms(design, values_of, self.step)

    def draw(self, key: np.ndarray, span: range) -> tuple[Sample, Sample]:
        sample = take(join([self._sample(key, first) for first in span[:: self.step]]), slice(len(span)))
        return self.problem.blocks(sample), sample
