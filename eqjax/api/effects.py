"""What a `FittedModel` tells of its mean: Type III tests, marginal means, differences and contrasts."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from eqjax import limits
from eqjax.arguments import fraction, seed_of, whole_number
from eqjax.errors import DataError
from eqjax.fitting.effects.analysis import MeanAnalysis
from eqjax.fitting.effects.contrasts import values_of, weights_of
from eqjax.fitting.effects.methods import KENWARD_ROGER, METHODS
from eqjax.inference.estimation import Estimation
from eqjax.output.words import effects
from eqjax.output.words.effects import EffectTable
from eqjax.procedures.calibrated import CALIBRATED
from eqjax.procedures.effects import CalibratedMethod
from eqjax.report.progress import waiting

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_METHOD = KENWARD_ROGER

Names = str | Sequence[str] | None
At = Mapping[str, object] | None


class EffectTables:
    """The tables with their titles and notes, as the command line and the report show them."""

    def __init__(self, estimation: Estimation, resamples: int | None = None, seed: int | None = 0) -> None:
        self.estimation = estimation
        resamples = None if resamples is None else whole_number("resamples", resamples, 1, limits.RESAMPLES)
        self._methods = METHODS | {CALIBRATED: partial(CalibratedMethod, resamples=resamples, seed=seed_of(seed))}

    @cached_property
    def analysis(self) -> MeanAnalysis:
        return MeanAnalysis(self.estimation.data, self.estimation.by_reml.solution, self._methods)

    def noted(self, table: EffectTable, method: str) -> EffectTable:
        return table._replace(notes=(*table.notes[:1], *self.analysis.notes_on(method), *table.notes[1:]))

    @waiting("Testing the terms")
    def anova(self, method: str) -> EffectTable:
        return self.noted(effects.anova_table(self.estimation, self.analysis.term_tests(method), method), method)

    @waiting("Finding the means")
    def means(self, factor: str, by: Names, at: At, method: str, level: float, weights: str = "equal") -> EffectTable:
        names, level = _shown(factor, by), fraction("level", level)
        grid = self.analysis.grid(names, at, weights)
        means = self.analysis.means(grid, method)
        return self.noted(effects.means_table(self.estimation, grid, names, means, method, level), method)

    @waiting("Finding the differences")
    def differences(
        self, factor: str, by: Names, at: At, control: object, method: str, level: float, weights: str = "equal"
    ) -> EffectTable:
        names, level = _shown(factor, by), fraction("level", level)
        grid = self.analysis.grid(names, at, weights)
        pairs = self.analysis.pairs(grid, control)
        differences = self.analysis.differences(grid, pairs, method)
        table = effects.differences_table(self.estimation, grid, names, pairs, differences, method, level)
        return self.noted(table, method)

    def for_a_report(self, method: str = DEFAULT_METHOD) -> list[EffectTable]:
        """Return the Type III tests; and, if the mean tells the groups apart, their means and differences."""
        columns = self.estimation.solution.columns
        if columns is None or not columns.names:
            return []
        tables = [self.anova(method)]
        if names := self.analysis.groups_by_occasion():
            factor, *by = names
            tables.append(self.means(factor, by, None, method, 0.95))
            tables.append(self.differences(factor, by, None, None, method, 0.95))
        return [table for table in tables if len(table.columns["df"])]


def _shown(factor: str, by: Names) -> list[str]:
    others = [] if by is None else list(by) if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    if not all(isinstance(name, str) for name in (factor, *others)):
        raise DataError(f"factor is the name of one column, and by that of one or several, not {factor!r} and {by!r}.")
    return [factor, *others]


class InferenceOnTheMean(ABC):
    """The part of a `FittedModel` that rests on REML. A fit by ML is refitted for it, with a note.

    `method` is "kenward_roger", "satterthwaite" or "calibrated". The last refers Kenward and Roger's statistic to
    `resamples` of the fitted null, 1,999 by default, which `seed` decides. Each frame prints its notes and the fit's
    warnings, and has them in `attrs["notes"]`.
    """

    def __init__(self, estimation: Estimation) -> None:
        self.effect_tables = EffectTables(estimation)

    def _tables(self, resamples: int | None, seed: int | None) -> EffectTables:
        usual = self.effect_tables
        return usual if (resamples, seed) == (None, 0) else EffectTables(usual.estimation, resamples, seed)

    @property
    @abstractmethod
    def warnings(self) -> tuple[str, ...]: ...

    def anova(
        self, method: str = DEFAULT_METHOD, *, resamples: int | None = None, seed: int | None = 0
    ) -> "pd.DataFrame":
        """Return the Type III test of each term: `f`, `df`, `denominator_df` and `pvalue`.

        Other factors have equal weights, and a number that interacts with the term is at 0.

        Example:
            >>> import eqjax
            >>> fitted = eqjax.fit(eqjax.example(), "compound_symmetry", estimator="reml")
            >>> fitted.anova()["denominator_df"].round().to_dict()
            {'group': 25.0, 'occasion': 75.0, 'group:occasion': 75.0}
        """
        return self._tables(resamples, seed).anova(method).frame(self.warnings).set_index("term")

    def means(
        self,
        factor: str,
        by: Names = None,
        at: At = None,
        method: str = DEFAULT_METHOD,
        level: float = 0.95,
        weights: str = "equal",
    ) -> "pd.DataFrame":
        """Return the marginal mean at each level of a column: `estimate`, `standard_error`, `df`, `lower`, `upper`.

        The mean's other categories are averaged over, and its other numbers are held at their means. Only what could
        occur counts: nested categories stay nested, and a number that other columns determine follows them.

        Args:
            factor: A column that the mean reads. One of numbers has a mean at each value that occurs.
            by: One or more further columns, at each of whose levels the means are given.
            at: One value or several for any column, such as `{"baseline": 50}`.
            level: The confidence level.
            weights: "equal" for the levels that are averaged over, or "proportional" to their numbers of readings.

        Example:
            >>> import eqjax
            >>> fitted = eqjax.fit(eqjax.example(), "compound_symmetry", estimator="reml")
            >>> fitted.means("group")["estimate"].round(2).tolist()
            [24.97, 22.65]
        """
        return self.effect_tables.means(factor, by, at, method, level, weights).frame(self.warnings)

    def differences(
        self,
        factor: str,
        by: Names = None,
        at: At = None,
        control: object = None,
        method: str = DEFAULT_METHOD,
        level: float = 0.95,
        weights: str = "equal",
        *,
        resamples: int | None = None,
        seed: int | None = 0,
    ) -> "pd.DataFrame":
        """Return each of the `means` less each earlier one, which `minus` names; or each less that of a `control`.

        Beside the columns of `means` are `pvalue`, and Holm's `adjusted` one among all the rows.

        Example:
            >>> import eqjax
            >>> fitted = eqjax.fit(eqjax.example(), "compound_symmetry", estimator="reml")
            >>> fitted.differences("group", by="occasion")["estimate"].round(2).tolist()
            [-1.69, -1.59, -2.63, -3.38]
        """
        table = self._tables(resamples, seed).differences(factor, by, at, control, method, level, weights)
        return table.frame(self.warnings)

    @waiting("Testing the contrast")
    def contrast(
        self,
        rows: Any,
        method: str = DEFAULT_METHOD,
        value: Any = 0.0,
        level: float = 0.95,
        *,
        resamples: int | None = None,
        seed: int | None = 0,
    ) -> "pd.DataFrame":
        """Test that some linear functions of the coefficients all have their `value`, by one F test.

        A row is a dict from the names in `coefficients` to weights, or one weight for each coefficient in their
        order. `rows` is one row, a list of them, a matrix or a frame. The answer has the columns of `anova`; for one
        row, also `estimate`, `standard_error`, `lower` and `upper`. What an empty cell leaves not estimable is NaN.

        Example:
            >>> import eqjax
            >>> fitted = eqjax.fit(eqjax.example(), "compound_symmetry", estimator="reml")
            >>> fitted.contrast({"occasion[14]": 1, "occasion[12]": -1})["estimate"].round(2).tolist()
            [1.75]
        """
        tables, level = self._tables(resamples, seed), fraction("level", level)
        weights = weights_of(rows, tables.analysis.columns.names, tables.analysis.columns.aliased)
        test, each = tables.analysis.contrast(weights, values_of(value, len(weights)), method)
        table = effects.contrast_table(tables.estimation, test, each, method, level)
        return tables.noted(table, method).frame(self.warnings)

    @property
    def coefficient_covariance(self) -> "pd.DataFrame":
        """The covariance of the coefficients under REML, with no adjustment: the inverse of X'V^-1 X."""
        return self._covariance("satterthwaite")

    @property
    def adjusted_coefficient_covariance(self) -> "pd.DataFrame":
        """The covariance of the coefficients with Kenward and Roger's adjustment, which the default method uses."""
        return self._covariance("kenward_roger")

    def _covariance(self, method: str) -> "pd.DataFrame":
        tables = self.effect_tables
        return effects.covariance_table(tables.estimation, tables.analysis.coefficient_covariance(method))
