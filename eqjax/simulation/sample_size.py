"""The sample size that reaches a wanted power."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from eqjax.arguments import fraction, reusable
from eqjax.errors import DataError
from eqjax.models.model import Hypothesis
from eqjax.models.named import ask
from eqjax.problem.given_values import listed
from eqjax.procedures.battery import require_no_test
from eqjax.procedures.calibrated import CALIBRATED
from eqjax.report.document import Document, Printable
from eqjax.simulation.power import group_shares
from eqjax.simulation.power import power as simulated_power

if TYPE_CHECKING:
    import pandas as pd

_LARGEST_GROUP = 1_000_000
_LARGEST_RATED_GROUP = 4_000  # long before this, the number of raters limits the power


@dataclass(frozen=True, repr=False)
class SampleSize(Printable):
    """The smallest design found to reach the wanted power.

    Attributes:
        n: Subjects a group; with unequal `groups`, the number that their shares multiply.
        group_sizes: The size of each group.
        power, standard_error: The simulated power there.
        curve: Every size tried, as `power` returns it.
    """

    n: int
    group_sizes: tuple[int, ...]
    power: float
    standard_error: float
    curve: "pd.DataFrame"

    def document(self) -> Document:
        sizes = ", ".join(map(str, self.group_sizes))
        return [
            f"Groups of {sizes} subjects give a power of {self.power:.3f} (standard error {self.standard_error:.3f})."
        ]


def sample_size(
    hypothesis: str | Hypothesis,
    *,
    truth: Mapping[str, Any],
    power: float = 0.8,
    groups: int | Sequence[int] | None = None,
    test: str = CALIBRATED,
    **options: Any,
) -> SampleSize:
    """Find the fewest subjects a group at which the simulated power of `test` reaches `power`.

    `groups` and the options (p, level, replicates, seed, ...) are those of `eqjax.power`. Every size is
    simulated with the same random numbers, so the search is over a nearly smooth curve.

    Example:
        >>> import eqjax
        >>> truth = {"variance": [1, 3], "correlation": 0.5}
        >>> print(eqjax.sample_size("equal_covariance", truth=truth, p=4, power=0.8, replicates=1_000))
        Groups of ... subjects give a power of 0.8...
    """
    import pandas as pd

    require_no_test(hypothesis)
    wanted, tried = fraction("power", power), {}
    truth, groups, options = reusable((truth, groups, {**options, "progress": False}))

    def reaches(size: int) -> bool:
        tried[size] = simulated_power(hypothesis, truth=truth, sizes=[size], groups=groups, tests=test, **options)
        return bool(tried[size]["power"][0] >= wanted)

    def reaches_if_possible(size: int) -> bool:
        try:
            return reaches(size)
        except DataError:  # the larger size that worked shows that only too few subjects can be at fault
            return False

    low, high = 1, max(16, 2 * max(map(int, listed(options.get("p") or 1))))
    of_raters = ask(hypothesis, structure=options.get("structure"), correlation=options.get("correlation")).of_agreement
    while not reaches(high):
        if high >= (_LARGEST_RATED_GROUP if of_raters else _LARGEST_GROUP):
            why = (
                "It takes more raters (p), or the truth obeys the null" if of_raters else "The truth may obey the null"
            )
            raise DataError(f"Even {high:,} subjects a group do not reach a power of {wanted:g}. {why}.")
        low, high = high, 4 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if reaches_if_possible(middle) else (middle, high)
    best, curve = tried[high].iloc[0], pd.concat([tried[size] for size in sorted(tried)], ignore_index=True)
    group_sizes = tuple((high * group_shares(hypothesis, truth, groups, options)).tolist())
    return SampleSize(high, group_sizes, float(best["power"]), float(best["standard_error"]), curve)
