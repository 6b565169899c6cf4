"""The questions that users ask of a fitted mean. What the data cannot tell is NaN, and is flagged."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from eqjax import limits
from eqjax.data.container import Data
from eqjax.data.phrases import quoted
from eqjax.design.formula import Formula
from eqjax.design.levels import combined
from eqjax.design.mean_kinds import is_formula
from eqjax.errors import DataError, require_choice
from eqjax.fitting.coefficients import MOST_DF, Coefficients, two_sided_pvalue
from eqjax.fitting.effects.contrasts import estimable_part, independent
from eqjax.fitting.effects.grid import ReferenceGrid, axis_of
from eqjax.fitting.effects.methods import NO_TEST, Estimates, FTest, Method
from eqjax.fitting.effects.terms import TermHypothesis, hypotheses_of_terms
from eqjax.fitting.precision import Rows
from eqjax.fitting.solution import Solution

_SAME = 1e-6  # relative: two equally high maxima agree on a number
_FEW_LEVELS = 12


class TermTest(NamedTuple):
    hypothesis: TermHypothesis
    test: FTest  # of the part of the hypothesis that is estimable


class Estimated(NamedTuple):
    """Some linear functions of the coefficients. One that is not estimable is NaN throughout."""

    estimates: Estimates
    is_estimable: Bool[np.ndarray, " rows"]
    resampled_t: np.ndarray | None = None  # [resamples, rows], with NaN where one failed

    def limits(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        estimate, error, df = self.estimates
        quantile = special.stdtrit(np.minimum(df, MOST_DF), (1 + level) / 2)
        if (resampled := self.resampled_t) is not None:  # the limits are where the p-value below reaches 1 - level
            counts = np.isfinite(resampled).sum(0)
            beyond = ((1 - level) * (counts + 1) + 1e-9).astype(int)
            ordered = np.vstack([np.sort(resampled, 0), np.full(len(counts), np.nan)])
            quantile = np.where(beyond > 0, ordered[counts - beyond, np.arange(len(counts))], np.inf)
        margin = np.where(error == 0, 0.0, error * quantile)
        return estimate - margin, estimate + margin

    @property
    def pvalues(self) -> np.ndarray:
        estimate, error, df = self.estimates
        t = estimate / np.where(error == 0, np.nan, error)
        if (resampled := self.resampled_t) is None:
            return two_sided_pvalue(t, df)
        return np.where(
            np.isnan(t), np.nan, (1 + (resampled >= np.abs(t)).sum(0)) / (1 + np.isfinite(resampled).sum(0))
        )


class Pairs(NamedTuple):
    """Differences between marginal means, as rows of their grid."""

    first: np.ndarray
    minus: np.ndarray


class MeanAnalysis:
    """Inference on the mean of one REML fit."""

    def __init__(self, data: Data, solution: Solution, methods: Mapping[str, Callable[[Coefficients], Method]]) -> None:
        self._offered = methods
        self._data, self.solution, self.formula = data, solution, Formula(solution.mean, data)
        self._at_maxima = [Coefficients(each) for each in (solution, solution.twin) if each is not None]
        self.columns = self._at_maxima[0].columns
        self._methods: dict[str, list[Method]] = {}
        if not self.columns.names:
            raise DataError(f"The mean {quoted(solution.mean)} has no coefficient to ask about.")

    def _by(self, method: str) -> list[Method]:
        """Return the method at the fit, and at another maximum that is just as high if there is one."""
        require_choice("method", method, self._offered)
        if method not in self._methods:
            self._methods[method] = list(map(self._offered[method], self._at_maxima))
        return self._methods[method]

    def notes_on(self, method: str) -> list[str]:
        return self._by(method)[0].notes()

    def _estimated(
        self, written: Float[np.ndarray, "rows parts"], method: str, nulls: np.ndarray | float | None
    ) -> Estimated:
        """`nulls` are the values at which a method would resample. Without any, it does so at the estimates."""
        rows, missed = self.columns.rows_in_basis(np.nan_to_num(written))
        (estimate, error, df), *elsewhere = (each.estimates(rows) for each in self._by(method))
        is_estimable = ~(missed.any(1) | np.isnan(written).any(1))
        has_estimate = has_error = is_estimable
        for other in elsewhere:
            has_estimate = has_estimate & (np.abs(other.estimate - estimate) <= _SAME * error)
            has_error = has_estimate & np.isclose(other.standard_error, error, rtol=_SAME, atol=0)
        error, df = np.where(has_error, [error, df], np.nan)
        estimates = Estimates(np.where(has_estimate, estimate, np.nan), error, df)
        values = np.where(has_error, estimate if nulls is None else nulls, np.nan)
        return Estimated(estimates, is_estimable, self._by(method)[0].resampled_t(rows, values))

    def _tested(self, rows: Rows, method: str, values: np.ndarray | float = 0.0) -> FTest:
        test, *elsewhere = (each.test(rows, values) for each in self._by(method))
        if np.isnan(test.f) or all(np.isclose(other.f, test.f, rtol=_SAME) for other in elsewhere):
            return test
        return NO_TEST._replace(df=test.df)

    def term_tests(self, method: str) -> list[TermTest]:
        require_choice("method", method, self._offered)
        pairs = (
            (own, estimable_part(self.columns, own.rows))
            for own in hypotheses_of_terms(self.formula, self.columns.parts)
        )
        return [TermTest(own, self._tested(rows, method) if len(rows) else NO_TEST) for own, rows in pairs]

    def grid(self, shown: Sequence[str], at: Mapping[str, object] | None, weights: str) -> ReferenceGrid:
        return ReferenceGrid(self._data, self.formula, shown, at, weights)

    def groups_by_occasion(self) -> list[str]:
        """Return the mean's columns of the groups and of the occasions, where it has them with a few values each."""
        table, columns = self._data.table, self.formula.columns
        assert table is not None
        by_role = [table.roles.group, table.roles.occasion if table.roles.occasion in columns else table.roles.time]
        names = by_role if is_formula(self.solution.mean) else ["group", "occasion"]
        few = [name for name in names if name in columns and 1 < len(np.unique(columns[name].values)) <= _FEW_LEVELS]
        return few if names[0] in few else []

    def means(self, grid: ReferenceGrid, method: str) -> Estimated:
        return self._estimated(grid.rows(self.columns.parts), method, None)

    def pairs(self, grid: ReferenceGrid, control: object | None) -> Pairs:
        """Return each later level of the first shown column less each earlier one, or each less the control."""
        name, *by = grid.shown
        level, values = grid.cells[name], grid.axes[name].values
        if len(values) < 2:
            raise DataError(f"{quoted(name)} has one level here, and a difference needs two.")
        limits.require_design_matrix(len(grid) * (len(values) // 2 if control is None else 1), len(self.columns.parts))
        is_control = None
        if control is not None:
            is_control = values[level] == axis_of(name, self.formula.columns[name], [control]).values
            if not is_control.any():
                raise DataError(f"The control, {control!r}, is none of the compared values of {quoted(name)}.")
        setting = combined(0 * level, *(grid.cells[other] for other in reversed(by)))
        pairs = []
        for rows in np.split(np.arange(len(grid)), np.flatnonzero(np.diff(setting)) + 1):
            is_pair = rows[:, None] < rows if is_control is None else np.outer(is_control[rows], ~is_control[rows])
            pairs.append(rows[np.argwhere(is_pair)])
        minus, first = np.concatenate(pairs).T
        if not len(first):
            raise DataError(f"No two of the compared levels of {quoted(name)} occur at one setting of `by`.")
        return Pairs(first, minus)

    def differences(self, grid: ReferenceGrid, pairs: Pairs, method: str) -> Estimated:
        rows = grid.rows(self.columns.parts)
        return self._estimated(rows[pairs.first] - rows[pairs.minus], method, 0.0)

    def contrast(
        self, weights: Float[np.ndarray, "rows parts"], values: np.ndarray, method: str
    ) -> tuple[FTest, Estimated]:
        """Test that rows of the formula's coefficients have these values. Rows that others imply are left out."""
        sizes = np.abs(weights).max(1)  # the squares of the weights themselves may be beyond a float
        with np.errstate(over="ignore"):
            nulls = values / sizes if len(weights) == 1 else np.nan  # only a single row gets limits
        (estimate, error, df), is_estimable, resampled = self._estimated(weights / sizes[:, None], method, nulls)
        with np.errstate(over="ignore"):
            each = Estimated(Estimates(sizes * estimate, sizes * error, df), is_estimable, resampled)
            values = values / sizes
            if np.isinf([*each.estimates[:2], values**2]).any():
                raise DataError("The contrast, or its value, is too large for a float. Rescale its weights.")
        if not is_estimable.all():
            return NO_TEST, each
        rows, _ = self.columns.rows_in_basis(weights / sizes[:, None])
        lengths, kept = np.linalg.norm(rows, axis=1), independent(rows)
        implied = np.linalg.lstsq(rows[kept].T / lengths[kept], rows.T / lengths)[0].T @ (values / lengths)[kept]
        if not np.allclose(implied, values / lengths, rtol=0, atol=1e-8 * np.abs(values / lengths).max()):
            raise DataError("Some rows of the contrast follow from the others, and their values contradict them.")
        return self._tested(rows[kept], method, values[kept]), each

    def coefficient_covariance(self, method: str) -> Float[np.ndarray, "names names"]:
        rows = self.solution.unit * self._at_maxima[0].as_written
        covariance, *elsewhere = (rows @ each.covariance @ rows.T for each in self._by(method))
        errors = np.sqrt(np.diag(covariance))
        for other in elsewhere:
            covariance = np.where(np.abs(other - covariance) <= _SAME * np.outer(errors, errors), covariance, np.nan)
        return covariance
