"""`fit`: one model on one data set, and the `FittedModel` it returns."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from eqjax.backend.precision import float64
from eqjax.core.parameterization import Parameterization
from eqjax.core.search import Maximum
from eqjax.data.container import Data
from eqjax.design.means import usual_mean
from eqjax.design.regression import RegressionDesign
from eqjax.errors import FitError
from eqjax.inference import checks, wording
from eqjax.inference.coefficients import coefficient_table
from eqjax.inference.estimates import Fit, fitted
from eqjax.inference.maximised import Maximised
from eqjax.inference.residuals import Residuals
from eqjax.models import library
from eqjax.models.model import Model
from eqjax.models.named import of_one_model
from eqjax.models.structure import Structure
from eqjax.problem.from_data import as_data, reduce, require_variation
from eqjax.problem.parameterize import parameterize
from eqjax.problem.problem import holding, require_estimable
from eqjax.problem.solve import effort_alone, solve_model
from eqjax.problem.usable_rows import usable_rows
from eqjax.problem.validity import used_up_by_the_mean
from eqjax.report import files
from eqjax.report.document import Document, Printable, as_frame, frame_table
from eqjax.report.progress import waiting

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1


class FittedModel(Printable):
    """A covariance model and a mean, fitted to some data.

    Attributes:
        data: The data that were fitted, with notes on any rows or columns that the formula lost.
        model, mean, estimator: What was fitted, and by which likelihood.
        loglik: With the 2 pi constant; under REML, as nlme defines it.
        parameters: The number of coefficients and free covariance parameters.
        aic, bic: As nlme counts them: BIC takes the number of readings, less that of the coefficients under REML.
        boundary: The parameters that are estimated at an end of their range.
        unidentified: The parameters of which the data leave some entry open. Whatever depends on it is NaN.
    """

    def __init__(self, data: Data, found: Maximised, maximum: Maximum, detours: tuple[str, ...] = ()) -> None:
        assert isinstance(found.design, RegressionDesign)
        self._found, self._detours, self._surpassed = found, detours, bool(maximum.surpassed)
        self.data, self.model, self.mean, self.estimator = data, str(found.model), found.mean, found.estimator
        model, coefficients = found.parameterization, len(found.design.columns[found.mean].names)
        slots = model.ties.slots[:, : model.covariance_rows]
        self.loglik, self.boundary = float(maximum.loglik) + found.constant, found.boundary
        self.unidentified = found.unidentified
        self.parameters = coefficients + len(np.unique(slots[slots >= 0]))
        self.aic = 2 * self.parameters - 2 * self.loglik
        readings = found.design.observations - coefficients * (found.estimator == "reml")
        self.bic = math.log(readings) * self.parameters - 2 * self.loglik

    @cached_property
    def _fit(self) -> Fit:
        return fitted(self._found)

    def _determined(self, table: Callable[[Maximised], Any]) -> "pd.DataFrame":
        """Return a table of the fit, with NaN wherever another maximum that is just as high gives another number."""
        frame = as_frame(table(self._found))
        if self._found.twin is not None:
            numbers, others = (each.select_dtypes(float) for each in (frame, as_frame(table(self._found.twin))))
            tolerance = 1e-7 * numbers.abs() + 1e-10 * numbers.abs().median()
            frame[numbers.columns] = numbers.mask((numbers - others).abs() > tolerance)
        return frame

    @property
    def params(self) -> dict[str, np.ndarray]:
        """Each covariance parameter's estimate, one entry a group."""
        return self._fit.params

    @property
    def standard_errors(self) -> dict[str, np.ndarray]:
        """Those of `params`, from the observed information. They are 0 where fixed, and NaN where there is none."""
        return self._fit.standard_errors

    @cached_property
    def coefficients(self) -> "pd.DataFrame":
        """The mean's, by term: estimate, standard_error, Satterthwaite's df, t and pvalue."""
        table = self._determined(coefficient_table).set_index("term")
        is_open = table[["estimate", "standard_error"]].isna().any(axis=1)
        table.loc[is_open, ["standard_error", "df", "t", "pvalue"]] = np.nan
        return table

    def residuals(self) -> "pd.DataFrame":
        """One row a reading: its `fitted` mean and `residual`, and `normalised`, which the model takes for N(0, 1).

        Where the structure is random effects plus errors, `subject_residual` is less the subject's predicted effects.
        """
        return self._determined(lambda found: Residuals(self.data, found).by_reading())

    def subjects(self) -> "pd.DataFrame":
        """One row a subject: its mean residual, and its squared Mahalanobis `distance` with a chi-square p-value."""
        return self._determined(lambda found: Residuals(self.data, found).by_subject())

    def covariances(self) -> "pd.DataFrame":
        """Observed variances and covariances beside the fitted ones, by group and by occasion or stretch of time."""
        return self._determined(lambda found: Residuals(self.data, found).covariance_rows())

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Doubtful assumptions and estimates on a boundary, in plain words."""
        return tuple(filter(None, (*assumption_warnings([self]), *self._warnings())))

    def _warnings(self) -> Iterator[str | None]:
        yield from self._detours
        if self.unidentified:
            terms = self.coefficients.index[self.coefficients["standard_error"].isna()]
            yield wording.not_estimable(self.data, self._fit, list(terms))
        if self.boundary:
            yield f"{wording.on_the_boundary(self._found)}. It has no standard error, and the others take it as known."
        if self._surpassed:
            yield wording.unbounded(allows_reml=self.estimator == "ml")

    def to_dict(self) -> dict[str, Any]:
        """Everything that prints, as plain values fit for strict JSON."""
        names = (
            "model",
            "mean",
            "estimator",
            "loglik",
            "parameters",
            "aic",
            "bic",
            "params",
            "standard_errors",
            "boundary",
            "unidentified",
        )
        return files.plain(
            {
                "format": "eqjax.fit",
                "format_version": FORMAT_VERSION,
                **{name: getattr(self, name) for name in names},
                "data": wording.described(self.data),
                "coefficients": self.coefficients.reset_index().to_dict("records"),
                "warnings": self.warnings,
            }
        )

    def save(self, path: files.PathLike) -> None:
        """Write `to_dict` to a .json file or the coefficients to a .csv file, atomically."""
        files.save(path, self.to_dict, self.coefficients.reset_index)

    def _document(self) -> Document:
        return [
            f"Model: {self.model}; {wording.mean_words([self.mean])}, {self.estimator.upper()}. "
            f"Data: {self.data.describe()}.",
            f"Log-likelihood {self.loglik:.2f} with {self.parameters} parameters; "
            f"AIC {self.aic:.2f}, BIC {self.bic:.2f}.",
            *wording.estimate_tables(self.data, {"": self._fit}),
            frame_table("Coefficients (Satterthwaite's df)", self.coefficients.reset_index()),
            *(f"Note: {note}" for note in self.data.notes if note not in self.warnings),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]


@float64()
@waiting("Checking assumptions")
def assumption_warnings(fits: Sequence[FittedModel]) -> list[str]:
    """Run the checks of `hypotest` on fits of the same data. The mean and covariance checked are the last fit's."""
    data = fits[-1].data
    found = checks.check(checks.FittedData(data, tuple(each._found for each in fits)), "Consider a transformation")
    return [*data.cautions, *filter(None, found.values())]


def as_model(given: Model | Structure | str) -> Model:
    return given if isinstance(given, Model) else Model(library.named(given), shared="all")


def fit(
    data: Any, model: Model | Structure | str, *, mean: str | None = None, estimator: str | None = None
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
    """
    data, model = as_data(data), as_model(model)
    mean = mean if mean is not None else model.mean or usual_mean(data)
    try:
        return FittedModel(*_maximised(data, model, mean, "ml" if estimator is None else estimator))
    except FitError:
        if estimator is not None:
            raise
    why = "This fit is by REML, because the ML likelihood of these data has no sound maximum."
    return FittedModel(*_maximised(data, model, mean, "reml"), (why,))


@float64()
@waiting("Fitting")
def _maximised(data: Data, model: Model, mean: str, estimator: str) -> tuple[Data, Maximised, Maximum]:
    question = of_one_model(model, mean, estimator)
    data = usable_rows(data, question.means)
    question, design, sample, unit, variances = reduced = reduce(data, question, regress=True)
    model = replace(question.models[0], mean=None)

    def parameterized_for(reml: bool) -> Parameterization:
        return parameterize(model, mean, design, data.groups, reml=reml, absorb=False).in_units(unit, variances)

    restricted = parameterized_for(reml=True)
    held = used_up_by_the_mean(model, restricted, design, variances)
    is_partly_open = held.any() and (restricted.ties.free & ~held).any()
    if is_partly_open:
        restricted = holding(restricted, held)
    require_estimable(model, mean, restricted, design, data.groups, unit, variances)
    if is_partly_open and estimator == "ml":
        names = " and ".join(map(repr, dict.fromkeys(np.array(restricted.labels())[held.any(0)].tolist())))
        raise FitError(
            f"In {model}, part of {names} is not identified, since the mean fits its readings exactly. The ML "
            "likelihood then has no sound maximum. Use estimator='reml', which estimates the rest."
        )
    parameterized = restricted if estimator == "reml" else parameterized_for(reml=False)
    require_variation(data, reduced, parameterized.pooled)
    rows = parameterized.origin.size if parameterized.ties.joined else parameterized.origin.shape[1]
    maximum = solve_model(parameterized, sample, effort_alone(design.work(rows, parameterized.restricted)[0]))
    if not maximum.converged:
        remedy = "estimator='reml' or a structure" if estimator == "ml" else "a structure"
        raise FitError(
            f"The fit of {model} did not converge. Check for occasions that copy others, or try {remedy} with "
            "fewer parameters."
        )
    found = Maximised(model, mean, estimator, design, unit, parameterized, sample, maximum.point, maximum.at_edge)
    return data, replace(found, held=held) if is_partly_open else found, maximum
