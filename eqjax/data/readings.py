"""The measurements of a `Data`: every reading by group, subject and occasion, or only summaries of them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from eqjax.data.arrays import Floats, Integers, read_only
from eqjax.errors import DataError

if TYPE_CHECKING:
    import pyarrow as pa


def freeze(instance: object, **dtypes: type) -> None:
    """Replace these fields of a frozen dataclass by read-only copies of the given types."""
    for name, dtype in dtypes.items():
        if getattr(instance, name) is not None:
            object.__setattr__(instance, name, read_only(getattr(instance, name), dtype))


@dataclass(frozen=True, eq=False)
class Readings:
    """The observed values as the covariance models see them: sorted by group, then subject, then occasion.

    Subject i has the rows `starts[i]:starts[i + 1]`, never none, and belongs to `group[i]`.
    `occasion` and `group` index `Data.occasions` and `Data.groups`. Only with `times` may a subject repeat an occasion.
    """

    values: Floats
    occasion: Integers
    starts: Integers
    group: Integers
    names: "np.ndarray | pa.Array"  # each subject's id or row number
    ids: Integers | None = None  # equal for subjects of several groups that have one id
    times: Floats | None = None  # each reading's own time, where its occasion does not give it

    def __post_init__(self) -> None:
        freeze(self, values=np.float64, occasion=np.int64, starts=np.int64, group=np.int64, times=np.float64)

    @property
    def sizes(self) -> Integers:
        """The number of readings of each subject."""
        return np.diff(self.starts)

    @property
    def subject(self) -> Integers:
        """The subject of each reading."""
        return np.repeat(np.arange(len(self.group)), self.sizes)

    @property
    def position(self) -> Integers:
        """The position of each reading among those of its subject."""
        return np.arange(len(self.values)) - np.repeat(self.starts[:-1], self.sizes)

    @property
    def repeated_rows(self) -> Integers:
        """The readings at an occasion that their subject already had."""
        if self.times is None:
            return np.zeros(0, np.int64)
        return 1 + np.flatnonzero((np.diff(self.occasion) == 0) & (np.diff(self.subject) == 0))

    def take(self, rows: Integers) -> "Readings":
        """Return these rows, which must keep each subject's together and in order."""
        owners = self.subject[rows]
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        subjects = owners[starts]
        return Readings(
            values=self.values[rows],
            occasion=self.occasion[rows],
            starts=np.append(starts, len(rows)),
            group=self.group[subjects],
            names=self.names.take(subjects),
            ids=None if self.ids is None else self.ids[subjects],
            times=None if self.times is None else self.times[rows],
        )


def aligned_times(times: Floats, subject: Integers, occasion: Integers) -> Floats:
    """Return each occasion's time if all subjects had entered together.

    The steps are the average ones within a subject. Plain averages would also carry who entered when.
    """
    from scipy.sparse import coo_array, linalg

    order = np.lexsort((occasion, subject))
    same_subject = np.diff(subject[order]) == 0
    earlier = order[:-1][same_subject]
    later = order[1:][same_subject]
    counts = np.bincount(occasion)
    averages = np.bincount(occasion, times) / np.maximum(counts, 1)
    # Each step is a row of `signs`, with -1 at its earlier occasion and 1 at its later one.
    steps = len(earlier)
    rows = np.tile(np.arange(steps), 2)
    columns = np.append(occasion[earlier], occasion[later])
    signs = coo_array((np.repeat([-1.0, 1.0], steps), (rows, columns)), shape=(steps, len(averages)))
    unexplained = times[later] - times[earlier] - signs @ averages
    return averages + linalg.lsqr(signs, unexplained, atol=1e-12, btol=1e-12)[0]


@dataclass(frozen=True, eq=False)
class Summary:
    """Each group's occasion means (K x p), and its sums of squares and products about them (K x p x p).

    With `pooled`, only a pooled matrix was given, and `scatters[g]` is its share (n_g - 1) / (N - K).
    Published intraclass correlations have no means or scatters, but `correlations` and each group's `sizes`.
    """

    means: Floats
    scatters: Floats
    pooled: bool
    correlations: Floats | None = None
    sizes: Integers | None = None

    def __post_init__(self) -> None:
        freeze(self, means=np.float64, scatters=np.float64, correlations=np.float64, sizes=np.int64)

    def take(self, groups: list[int]) -> "Summary":
        """Return the summaries of these groups, in this order."""
        if self.pooled and len(groups) < len(self.means):
            raise DataError("A pooled matrix cannot be split by group. Give one covariance matrix a group.")
        return Summary(
            means=self.means[groups],
            scatters=self.scatters[groups],
            pooled=self.pooled,
            correlations=None if self.correlations is None else self.correlations[groups],
            sizes=None if self.sizes is None else self.sizes[groups],
        )
