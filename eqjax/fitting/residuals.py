"""What a fit with a design matrix leaves of each reading and each subject."""

from functools import cached_property

import numpy as np
from scipy import special

from eqjax.data.container import Data
from eqjax.fitting.coefficients import beyond_least_squares
from eqjax.fitting.solution import Solution


class Residuals:
    """The residuals are in the fit's unit until they go into a table."""

    def __init__(self, data: Data, solution: Solution) -> None:
        design, columns = solution.design, solution.columns
        assert columns is not None
        centred_by = next(iter(design.means.values()))  # the sample is that of the data less the null's mean
        self.data, self.unit = data, solution.unit
        self.readings, self.reduction = centred_by.layout.readings, centred_by.layout.reduction
        self.covariances, self._errors = solution.regression.covariances, solution.regression.errors
        centred = np.asarray(centred_by.residuals(self.readings.values))
        self.raw = centred / solution.unit - columns.basis @ beyond_least_squares(solution)

    @cached_property
    def normalised(self) -> np.ndarray:
        """The residuals made independent with variance 1, if the model holds."""
        inverse_roots = [np.linalg.inv(np.linalg.cholesky(covariance)) for covariance in self.covariances]
        return np.asarray(self.reduction.transform(inverse_roots, self.raw))

    def error_variances(self, shares: np.ndarray) -> np.ndarray:
        """Return each reading's error variance times its share; 0 if the rotation sets no errors apart."""
        pairs = zip(self.reduction.errors, self._errors, strict=True)
        return np.sum([members.times(variances, shares[:, None])[:, 0] for members, variances in pairs], 0)

    def _less_random_effects(self) -> np.ndarray:
        """Return e V^-1 r, where V is the covariance of some random effects plus errors of variance e."""
        inverses = list(map(np.linalg.inv, self.covariances))
        return self.error_variances(np.ones(len(self.raw))) * np.asarray(self.reduction.transform(inverses, self.raw))

    def _labels(self, subjects: np.ndarray) -> dict[str, np.ndarray]:
        names = np.array([str(name) for name in self.readings.names], object)
        return {"group": np.array(self.data.groups, object)[self.readings.group[subjects]], "subject": names[subjects]}

    def by_reading(self) -> dict[str, np.ndarray]:
        data, readings, residuals = self.data, self.readings, self.raw * self.unit
        table = self._labels(readings.subject)
        if not data.exchangeable:
            table["occasion"] = np.array(data.occasions, object)[readings.occasion]
        if data.has_own_times or not data.exchangeable:
            table["time"] = data.reading_times
        table |= {"value": readings.values, "fitted": readings.values - residuals, "residual": residuals}
        if self.reduction.errors:
            table["subject_residual"] = self._less_random_effects() * self.unit
        return {**table, "normalised": self.normalised}

    def by_subject(self) -> dict[str, np.ndarray]:
        subject, sizes = self.readings.subject, self.readings.sizes
        distances = np.bincount(subject, self.normalised**2)
        return {
            **self._labels(np.arange(len(sizes))),
            "readings": sizes,
            "mean_residual": np.bincount(subject, self.raw) / sizes * self.unit,
            "distance": distances,
            "pvalue": special.chdtrc(sizes, distances),
        }
