"""Any test as one of equivalence: it is run on each one-sided null at the margin, and the largest p-value counts."""

from dataclasses import dataclass, replace
from functools import reduce

import jax.numpy as jnp

from eqjax.procedures.answer import TestResult
from eqjax.procedures.base import Outcomes, Precedence, Replicates, Test
from eqjax.procedures.observed import Observed

_CLEARLY_FURTHER = 1.0  # in signed roots


@dataclass(frozen=True, eq=False)
class Equivalence(Test):
    sides: tuple[Test, ...]  # the same test in each of the setting's `sides`

    @property
    def assumes_normality(self) -> bool:
        return self.sides[0].assumes_normality

    @property
    def rests_on_chi_square(self) -> bool:
        return self.sides[0].rests_on_chi_square

    @property
    def needs_readings(self) -> bool:
        return self.sides[0].needs_readings

    def obstacle(self) -> str | None:
        return self.sides[0].obstacle()

    @property
    def wanted(self) -> tuple[str, ...]:
        return self.sides[0].wanted

    @property
    def resamples(self) -> int:
        return self.sides[0].resamples

    @property
    def is_slow(self) -> bool:
        return self.sides[0].is_slow

    @property
    def work(self) -> int:
        return sum(side.work for side in self.sides)

    @property
    def precedence(self) -> Precedence:
        return self.sides[0].precedence

    def with_resamples(self, count: int) -> Test:
        return replace(self, sides=tuple(side.with_resamples(count) for side in self.sides))

    def in_words(self, result: TestResult) -> str:
        return f"one-sided tests at the margin, each by {self.sides[0].in_words(result)}"

    def on_data(self, observed: Observed) -> TestResult:
        roots = [side.analysis.statistics["signed_w"] for side in observed.sides]
        results = {}
        for index, (test, side) in enumerate(zip(self.sides, observed.sides, strict=True)):
            # A pair's far side cannot have the larger p-value, so it is spared.
            opposite = index + 1 if index % 2 == 0 else index - 1
            if not roots[index] > roots[opposite] + _CLEARLY_FURTHER:
                results[test.direction] = test.on_data(side)
        direction, deciding = max(results.items(), key=lambda item: 2.0 if item[1].pvalue is None else item[1].pvalue)
        details = {**deciding.details, "least_clear": direction}
        if "failures" in details:
            details["failures"] = max(result.failures for result in results.values())
        return replace(deciding, details=details, approximations={})

    def on_replicates(self, replicates: Replicates) -> Outcomes:
        by_side = [test.on_replicates(side) for test, side in zip(self.sides, replicates.sides, strict=True)]
        pvalues = [outcomes.pvalues for outcomes in by_side if outcomes.pvalues is not None]
        return Outcomes(
            statistics=reduce(jnp.minimum, [outcomes.statistics for outcomes in by_side]),
            law=by_side[0].law,
            pvalues=reduce(jnp.maximum, pvalues) if pvalues else None,
            failed_resamples=sum(outcomes.failed_resamples for outcomes in by_side),
        )
