"""`fit`: one model on one data set, and the `FittedModel` it returns."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from eqjax.api.effects import DEFAULT_METHOD, InferenceOnTheMean
from eqjax.backend.precision import float64
from eqjax.fitting.coefficients import coefficient_table
from eqjax.fitting.covariances import covariance_rows
from eqjax.fitting.residuals import Residuals
from eqjax.fitting.solution import Solution
from eqjax.inference.estimation import Estimation, estimate
from eqjax.intervals.jackknife import confidence_for
from eqjax.intervals.of_fit import interval_rows
from eqjax.models.effect import as_model
from eqjax.models.functions import Function
from eqjax.models.model import Model
from eqjax.models.structure import Structure
from eqjax.output.page import page_of_fit
from eqjax.output.words.effects import caution_on_coefficients
from eqjax.output.words.estimates import on_estimates_of_intervals, tables_of_one_fit
from eqjax.output.words.phrases import circumstances, described
from eqjax.output.words.warnings import warnings_of_fit
from eqjax.problem.from_data import DataLike, as_data
from eqjax.report import files
from eqjax.report.document import Document, Printable, as_frame, frame_table
from eqjax.report.progress import waiting

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
_STORED = ("model", "mean", "estimator", "loglik", "parameters", "aic", "bic", "params", "standard_errors", "boundary")


class FittedModel(InferenceOnTheMean, Printable):
    """A covariance model and a mean, fitted to some data.

    Attributes:
        data: The data that were fitted, with notes on any rows or columns that the formula lost.
        model, mean, estimator: What was fitted, and by which likelihood.
        loglik: With the 2 pi constant; under REML, as nlme defines it.
        parameters: The number of coefficients and free covariance parameters.
        aic, bic: As nlme counts them: BIC takes the number of readings, less that of the coefficients under REML.
        boundary: The parameters that are estimated at an end of their range.
        unidentified: The parameters of which the data leave some entry open. Whatever depends on it is NaN.
        effect_tables: What eqjax makes its reports from. Its members may change between releases.

    Example:
        >>> import eqjax
        >>> fitted = eqjax.fit(eqjax.example(), "compound_symmetry", mean="constant")
        >>> fitted.parameters
        4
        >>> list(fitted.coefficients.columns)
        ['estimate', 'standard_error', 'df', 't', 'pvalue']
    """

    def __init__(self, estimation: Estimation) -> None:
        super().__init__(estimation)
        self._estimation, self.data, solution = estimation, estimation.data, estimation.solution
        self.model, self.mean, self.estimator = str(solution.model), solution.mean, solution.estimator
        self.boundary, self.unidentified = solution.boundary, solution.unidentified
        self.loglik, self.parameters = estimation.loglik, estimation.parameters
        self.aic, self.bic = estimation.aic, estimation.bic

    def _determined(self, table: Callable[[Solution], Iterable[object] | Mapping[str, object]]) -> "pd.DataFrame":
        """Return a table of the fit, with NaN wherever another maximum that is just as high gives another number."""
        solution = self._estimation.solution
        frame = as_frame(table(solution))
        if solution.twin is not None:
            numbers, others = frame.select_dtypes(float), as_frame(table(solution.twin)).select_dtypes(float)
            tolerance = 1e-7 * numbers.abs() + 1e-10 * numbers.abs().median()
            frame[numbers.columns] = numbers.mask((numbers - others).abs() > tolerance)
        return frame

    @property
    def params(self) -> dict[str, np.ndarray]:
        """Each covariance parameter's estimate, one entry a group."""
        return self._estimation.estimates.params

    @property
    def standard_errors(self) -> dict[str, np.ndarray]:
        """The standard errors of `params`, from the observed information: 0 where fixed, NaN where there is none."""
        return self._estimation.estimates.standard_errors

    @cached_property
    def coefficients(self) -> "pd.DataFrame":
        """The mean's coefficients, by term: estimate, standard_error, Satterthwaite's df, t and pvalue.

        In a small sample these p-values can be liberal. Those of `anova`, `differences` and `contrast` hold.
        """
        from eqjax.report.noted_frame import noted

        table = self._determined(coefficient_table).set_index("term")
        is_open = table[["estimate", "standard_error"]].isna().any(axis=1)
        table.loc[is_open, ["standard_error", "df", "t", "pvalue"]] = np.nan
        return noted(table, caution_on_coefficients(self._estimation, table["df"].to_numpy()))

    @float64()
    @waiting("Finding intervals")
    def interval(self, of: str | Function, /, level: float = 0.95, normal: bool = True) -> "pd.DataFrame":
        """Return the confidence interval of a parameter, by its name, or of a function of the parameters.

        A function is written with `jax.numpy`, and receives what `params` holds. There is one row for each value,
        with its `estimate`, `lower`, `upper` and `method`. They are exact where a pivot exists. Otherwise the estimate
        is REML's and the limits invert its r*, whichever estimator the fit used. With `normal=False` a jackknife over
        the subjects sets their width.

        Example:
            >>> import eqjax
            >>> fitted = eqjax.fit(eqjax.example(), "compound_symmetry", estimator="reml")
            >>> fitted.interval("correlation")[["groups", "method"]].values.tolist()
            [['common', 'exact']]
        """
        from eqjax.report.noted_frame import noted

        confidence = confidence_for(self.data, level, normal)
        rows = interval_rows(self.data, self._estimation.solution, of, confidence)
        return noted(list(rows), on_estimates_of_intervals(self.estimator))

    def residuals(self) -> "pd.DataFrame":
        """Return one row a reading: its `fitted` mean, its `residual`, and that `normalised` to N(0, 1) by the model.

        Where the structure is random effects plus errors, `subject_residual` is less the subject's predicted effects.
        """
        return self._determined(lambda solution: Residuals(self.data, solution).by_reading())

    def subjects(self) -> "pd.DataFrame":
        """Return one row a subject: its mean residual, and its squared Mahalanobis `distance` with a p-value."""
        return self._determined(lambda solution: Residuals(self.data, solution).by_subject())

    def covariances(self) -> "pd.DataFrame":
        """Return the observed variances and covariances beside the fitted ones, by group and by occasion or time."""
        return self._determined(lambda solution: covariance_rows(Residuals(self.data, solution)))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Doubtful assumptions and estimates on a boundary, in plain words."""
        return self._warnings

    @cached_property
    def _warnings(self) -> tuple[str, ...]:
        open_terms = self.coefficients.index[self.coefficients["standard_error"].isna()] if self.unidentified else ()
        return tuple(warnings_of_fit(self._estimation, list(open_terms)))

    def to_dict(self) -> dict[str, Any]:
        """Return everything that prints, as plain values fit for strict JSON."""
        return files.plain(
            {
                "format": "eqjax.fit",
                "format_version": FORMAT_VERSION,
                **{name: getattr(self, name) for name in _STORED},
                "unidentified": self.unidentified,
                "data": described(self.data),
                "coefficients": self.coefficients.reset_index().to_dict("records"),
                "warnings": self.warnings,
            }
        )

    def save(self, path: files.PathLike) -> None:
        """Write `to_dict` to a .json file, the coefficients to a .csv file, or a report to an .html file, atomically.

        The report adds the Type III tests, and the groups' marginal means and differences.
        """

        def page() -> str:
            return page_of_fit(self._estimation, self.document(), self.effect_tables.for_a_report(), DEFAULT_METHOD)

        files.save(path, self.to_dict, self.coefficients.reset_index, page)

    def document(self) -> Document:
        return [
            circumstances(f"Model: {self.model}", [self.mean], self.estimator, self.data),
            f"Log-likelihood {self.loglik:.2f} with {self.parameters} parameters; "
            f"AIC {self.aic:.2f}, BIC {self.bic:.2f}.",
            *tables_of_one_fit(self.data, self._estimation.estimates, self._estimation.solution.shared),
            frame_table("Coefficients (Satterthwaite's df)", self.coefficients.reset_index()),
            *self.coefficients.attrs["notes"],
            *(f"Note: {note}" for note in self.data.notes if note not in self.warnings),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]


def fit(
    data: DataLike, model: Model | Structure | str, *, mean: str | None = None, estimator: str | None = None
) -> FittedModel:
    """Fit one covariance model and a mean.

    Args:
        data: A `Data`, or a list with one subjects x occasions array for each group.
        model: A `Model`; or a structure or its name, which all groups then share.
        mean: A formula, such as "~ arm * visit + baseline", or "constant", "parallel" or "free". The default is
            "free", or "constant" for data without common occasions.
        estimator: "ml" or "reml". By default ML; but REML, with a warning, where ML has no maximum.

    Raises:
        DataError: The data, the formula or the model cannot be used.
        FitError: The likelihood could not be maximised.

    Example:
        >>> import eqjax
        >>> fitted = eqjax.fit(eqjax.example(), "compound_symmetry", mean="constant")
        >>> sorted(fitted.params)
        ['correlation', 'variance']
    """
    return FittedModel(estimate(as_data(data), as_model(model), mean, estimator))
