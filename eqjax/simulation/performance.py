"""The bias, error and coverage of a simulation's estimates, from its tally."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from eqjax.errors import DataError
from eqjax.report.document import Table, number, with_decimals_aligned
from eqjax.simulation.estimates import Valued
from eqjax.simulation.tally import Tally

NOT_KEPT = "This simulation kept counts rather than every replicate. Simulate with keep=True."


def _with_error(name: str, value: float, error: float) -> dict[str, float]:
    return {name: value, f"{name}_standard_error": error}


class Performance:
    """`searched` is the level of the tally's limits, if it has any. `search` gives the tally with those of a level."""

    def __init__(
        self,
        valued: Sequence[Valued],
        tally: Tally,
        searched: float | None,
        search: Callable[[float], Tally] | None = None,
    ) -> None:
        self._valued, self._tally, self._search = valued, tally, search
        self._with_limits = {} if searched is None else {round(searched, 12): tally}

    def estimates(self) -> dict[str, np.ndarray]:
        try:
            return {own.name: self._tally.estimates[f"{own.name} values"].array for own in self._valued}
        except KeyError:
            raise DataError(NOT_KEPT) from None

    def _row(self, index: int, level: float) -> dict[str, Any]:
        own, errors, test = (
            self._valued[index],
            *(self._tally.estimates[f"{index} {key}"] for key in ("errors", "coverage")),
        )
        square, its_error = errors.mean(2)
        row: dict[str, Any] = {"parameter": own.parameter, "groups": own.groups, "truth": own.truth}
        row |= _with_error("bias", *errors.mean())
        row |= _with_error("rmse", math.sqrt(square), its_error / (2 * math.sqrt(square)) if square else 0.0)
        intervals = test.defined
        if (tally := self._with_limits.get(level)) is not None:
            covered = tally.estimates[f"{index} covered"]
            row |= _with_error("coverage", *covered.mean()) | _with_error(
                "width", *tally.estimates[f"{index} width"].mean()
            )
            intervals = int(covered.sums[0])
        else:
            missed = test.rejections(round(1 - level, 12)) / intervals if intervals else math.nan
            row |= _with_error("coverage", 1 - missed, math.sqrt(missed * (1 - missed) / max(intervals, 1)))
        return row | {"undefined": self._tally.replicates - min(int(errors.sums[0]), intervals)}

    def rows(self, level: float, limits: bool) -> list[dict[str, Any]]:
        level = round(level, 12)
        if limits and level not in self._with_limits and self._search is not None:
            self._with_limits[level] = self._search(level)
        return [self._row(index, level) for index in range(len(self._valued))]

    def table(self, level: float) -> Table:
        rows = self.rows(level, False)
        figures = [name for name in ("bias", "rmse", "coverage", "width") if name in rows[0]]
        cells = [
            [
                row["parameter"],
                row["groups"],
                number(row["truth"]),
                *(cell for name in figures for cell in (number(row[name]), number(row[f"{name}_standard_error"], 2))),
                f"{row['undefined']:,}",
            ]
            for row in rows
        ]
        header = ["parameter", "groups", "truth", *(cell for name in figures for cell in (name, "s.e.")), "undefined"]
        return with_decimals_aligned(Table(f"Estimates, and their {100 * level:g}% intervals", header, cells, (0, 1)))
