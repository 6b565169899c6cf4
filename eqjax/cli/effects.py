"""The flags of `eqjax fit` that ask about the mean."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option

from eqjax.cli import options
from eqjax.errors import DataError

if TYPE_CHECKING:
    from eqjax.api.effects import EffectTables
    from eqjax.output.words.effects import EffectTable

Anova = Annotated[bool, Option("--anova", help="Add the Type III test of each term of the mean.")]
Means = Annotated[str | None, Option(help="Add the marginal means at the levels of this column.")]
By = Annotated[list[str] | None, Option(help="Give those means at each level of these columns.")]
At = Annotated[list[str] | None, Option(help="Hold a column at a value, or at several: age=50, or week=2,4.")]
Differences = Annotated[bool, Option("--differences", help="Add the differences between those means.")]
Control = Annotated[str | None, Option(help="Give only the differences from this level.")]
Method = Annotated[str, Option(help="For those tests and intervals: kenward_roger, satterthwaite or calibrated.")]
Weights = Annotated[str, Option(help="Of the levels that those means average over: equal or proportional.")]


@dataclass(frozen=True)
class Asked:
    anova: bool
    means: str | None
    by: list[str] | None
    at: list[str] | None
    differences: bool
    control: str | None
    method: str
    weights: str

    def __post_init__(self) -> None:
        if self.means is None and (self.by or self.at or self.differences or self.control is not None):
            raise DataError("--by, --at, --differences and --control need --means, with the column to compare.")
        self.settings()

    def settings(self) -> dict[str, list[str]]:
        """Return the values of `--at` by column. A word without a name is one more value of the last column."""
        settings: dict[str, list[str]] = {}
        column = None
        for word in options.names(self.at) or ():
            name, equals, value = word.partition("=")
            column = name.strip() if equals else column
            if column is None:
                raise DataError(f"--at takes COLUMN=VALUE, such as baseline=50, not {word!r}.")
            settings.setdefault(column, []).append(value.strip() if equals else word)
        return settings

    def tables(self, of_fit: "EffectTables") -> "dict[str, EffectTable]":
        """Return the tables that were asked for, under their names in the JSON."""
        tables = {"anova": of_fit.anova(self.method)} if self.anova else {}
        if self.means is not None:
            grid = self.means, options.names(self.by), self.settings()
            tables["means"] = of_fit.means(*grid, self.method, 0.95, self.weights)
            if self.differences or self.control is not None:
                tables["differences"] = of_fit.differences(*grid, self.control, self.method, 0.95, self.weights)
        return tables
