"""`Data`: the validated, immutable measurements that every test starts from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from eqjax.data import description
from eqjax.data.array_table import array_table, instrument_column, with_factors
from eqjax.data.arrays import Floats, Integers, as_factors, as_labels, as_occasions
from eqjax.data.factors import Factor, Factors
from eqjax.data.long_table import LongTable
from eqjax.data.matrices import group_matrices, instrument_matrices, matrix_readings
from eqjax.data.phrases import counted
from eqjax.data.readings import Readings, Summary, freeze
from eqjax.data.summaries import published_correlations, scatter_matrices, sizes_and_means
from eqjax.data.times import Guess
from eqjax.errors import DataError, unknown

ONLY_GROUP = "all"
_Label = TypeVar("_Label")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Data:
    """Repeated measurements on the subjects of one or more groups, with the table's other columns.

    Build one with `eqjax.read`, `from_arrays`, `from_summary`, `from_icc` or `from_instruments`.

    Example:
        >>> import eqjax
        >>> data = eqjax.example()
        >>> data.groups, data.n
        (('Male', 'Female'), (16, 11))
        >>> data.occasions
        ('8', '10', '12', '14')

    Attributes:
        groups: The groups' labels.
        occasions: The occasions' labels.
        times: The occasions' numbers, or those in their labels; days for dates and durations; otherwise 0 to p - 1.
            Where subjects have times of their own, each occasion's average.
        n: The number of subjects in each group.
        exchangeable: Whether an occasion is only a position among a subject's rows. p is then the most rows.
        instruments: The names of two or more instruments. Their occasions come in that order.
        notes: Whatever was skipped or decided while reading, in plain sentences.

    The other members serve eqjax's own modules, and may change between releases.
    """

    groups: tuple[str, ...]
    occasions: tuple[str, ...]
    times: Floats
    n: tuple[int, ...]
    exchangeable: bool = False
    instruments: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    table: LongTable | None = None
    readings: Readings | None = None
    summary: Summary | None = None
    instrument_of: Integers | None = None  # each occasion's instrument
    replicate_of: Integers | None = None  # each occasion's replicate or item
    factors: Factors | None = None  # the two that make the occasions, of which the first may be the instruments
    guessed: Guess = ""
    is_wide: bool = False  # whether the occasions were columns of a table
    cautions: tuple[str, ...] = ()  # the notes that every result repeats as warnings

    def __post_init__(self) -> None:
        freeze(self, times=np.float64, instrument_of=np.int64)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that a formula may use, beside those that have a role."""
        return () if self.table is None else self.table.roles.covariates

    @property
    def has_own_times(self) -> bool:
        """Whether a reading has a time of its own, which its occasion does not give."""
        return self.readings is not None and self.readings.times is not None

    @property
    def has_repeats(self) -> bool:
        """Whether a subject has two readings at one occasion, so that the data fit no subjects x occasions grid."""
        return self.readings is not None and self.readings.repeated_rows.size > 0

    @property
    def is_irregular(self) -> bool:
        """Whether no subject has even half of the occasions."""
        return self.readings is not None and self.p > 2 * self.readings.sizes.max()

    @property
    def reading_times(self) -> Floats:
        """The time of each reading."""
        assert self.readings is not None
        return self.times[self.readings.occasion] if self.readings.times is None else self.readings.times

    @property
    def p(self) -> int:
        """The number of occasions."""
        return len(self.occasions)

    @property
    def gaps(self) -> int:
        """The number of subject-by-occasion cells without a value."""
        if self.readings is None:
            return 0
        return sum(self.n) * self.p - len(self.readings.values) + len(self.readings.repeated_rows)

    @property
    def complete(self) -> bool:
        """Whether every subject has one value at each of the p occasions."""
        return self.gaps == 0 and not self.has_repeats and bool(np.all(self.occasions_by_group == self.p))

    @property
    def occasions_by_group(self) -> Integers:
        """Each group's p, where no subject has a gap."""
        sizes = None if self.summary is None else self.summary.sizes
        return np.full(len(self.n), self.p) if sizes is None else sizes

    @property
    def has_scale(self) -> bool:
        """Whether the data tell of variances, as published correlations do not."""
        return self.summary is None or self.summary.correlations is None

    def describe(self) -> str:
        """Return one line with the groups, subjects, occasions and gaps."""
        groups = counted(len(self.groups), "group")
        return f"{groups}, {description.of_subjects(self.n)}, {self._describe_occasions()}"

    def _describe_occasions(self) -> str:
        if not self.has_scale:
            return description.of_correlations(self.occasions_by_group)
        if self.readings is None:
            return description.of_summaries(self.p)
        if self.exchangeable:
            return description.of_exchangeable(self.readings)
        if self.is_irregular and self.instruments is None:
            return description.of_irregular(self.readings, self.p)
        if self.instrument_of is not None:
            occasions_by_instrument = np.bincount(self.instrument_of, minlength=len(self.instruments or ()))
            return description.of_instruments(self.readings, occasions_by_instrument, self.gaps)
        crossed = f"{' x '.join(own.name for own in self.factors)} in " if self.factors else ""
        if self.complete:
            return crossed + description.of_complete(self.readings, self.p)
        return crossed + description.of_incomplete(self.readings, self.n, self.p)

    def __repr__(self) -> str:
        return f"<Data: {self.describe()}>"

    def select(self, groups: Sequence[str]) -> "Data":
        """Return these groups in this order, with the same occasions.

        Example:
            >>> import eqjax
            >>> eqjax.example().select(["Female"])
            <Data: 1 group, 11 subjects, 4 occasions, no gaps>
        """
        wanted = [groups] if isinstance(groups, str) else list(groups)
        labels = as_labels(wanted, len(wanted), "group")
        if not labels:
            raise DataError("No group was selected. Name at least one.")
        position = {label: index for index, label in enumerate(self.groups)}
        for label in labels:
            if label not in position:
                raise unknown("group", label, self.groups)
        chosen = [position[label] for label in labels]
        n = tuple(self.n[index] for index in chosen)
        if self.summary is not None:
            return replace(self, groups=labels, n=n, summary=self.summary.take(chosen))
        assert self.readings is not None and self.table is not None
        group_starts = self.readings.starts[np.append(0, np.cumsum(self.n))]
        rows = np.concatenate([np.arange(group_starts[index], group_starts[index + 1]) for index in chosen])
        readings = replace(self.readings.take(rows), group=np.repeat(np.arange(len(chosen)), n))
        table = self.table.take(rows).with_groups_in_order(labels)
        return replace(self, groups=labels, n=n, readings=readings, table=table)

    def taking(self, rows: Integers) -> "Data":
        """Return these readings, which must keep each subject's together, with the same groups and occasions."""
        assert self.readings is not None and self.table is not None
        readings = self.readings.take(rows)
        n = tuple(np.bincount(readings.group, minlength=len(self.n)).tolist())
        return replace(self, n=n, readings=readings, table=self.table.take(rows))

    def _on_occasions(self, kept: Integers) -> "Data":
        """Return the data with only these occasions, in this order."""
        assert self.readings is not None
        position = np.full(self.p, -1)
        position[kept] = np.arange(len(kept))
        occasion = position[self.readings.occasion]
        rows = np.lexsort((occasion, self.readings.subject))
        renumbered = replace(
            self,
            occasions=tuple(self.occasions[index] for index in kept),
            times=self.times[kept],
            readings=replace(self.readings, occasion=occasion),
            instrument_of=None if self.instrument_of is None else self.instrument_of[kept],
            replicate_of=None if self.replicate_of is None else self.replicate_of[kept],
            factors=self.factors and (self.factors[0].on(kept), self.factors[1].on(kept)),
        )
        return renumbered.taking(rows[occasion[rows] >= 0])

    def keeping(self, kept: np.ndarray, *notes: str) -> "Data":
        """Return the readings in this mask, on the occasions that they have. Every group must keep some."""
        data = replace(self.taking(np.flatnonzero(kept)), notes=(*self.notes, *notes))
        return data.by_position() if data.exchangeable else data.without_empty_occasions()

    def without_empty_occasions(self) -> "Data":
        """Return the data with only the occasions that have a reading."""
        assert self.readings is not None
        return self._on_occasions(np.unique(self.readings.occasion))

    def by_position(self) -> "Data":
        """Return the view in which an occasion only counts a subject's readings."""
        assert self.readings is not None
        labels, times, _ = as_occasions(None, int(self.readings.sizes.max()), [])
        readings = replace(self.readings, occasion=self.readings.position)
        return replace(self, occasions=labels, times=times, exchangeable=True, readings=readings, factors=None)

    def of_instruments(self, chosen: Sequence[int]) -> "Data":
        """Return these instruments in this order."""
        assert self.instrument_of is not None and self.instruments is not None
        occasions = [np.flatnonzero(self.instrument_of == index) for index in chosen]
        return replace(
            self._on_occasions(np.concatenate(occasions)),
            instruments=tuple(self.instruments[index] for index in chosen),
            instrument_of=np.repeat(np.arange(len(chosen)), list(map(len, occasions))),
        )

    def read_by(self, instruments: tuple[str, ...], instrument_of: Integers, replicate_of: Integers) -> "Data":
        """Return data from arrays whose occasions are these instruments' replicates."""
        assert self.readings is not None and self.table is not None
        columns = {**self.table.columns, "instrument": instrument_column(self.readings, instruments, instrument_of)}
        return replace(
            self,
            instruments=instruments,
            instrument_of=instrument_of,
            replicate_of=replicate_of,
            factors=(
                Factor.of("instrument", instruments, None, instrument_of),
                Factor.of("replicate", [str(at + 1) for at in range(replicate_of.max() + 1)], None, replicate_of),
            ),
            table=LongTable(replace(self.table.roles, instrument="instrument"), columns),
        )

    @classmethod
    def from_arrays(
        cls,
        groups: ArrayLike | Iterable[ArrayLike] | Mapping[_Label, ArrayLike],
        *,
        occasions: Iterable[object] | Mapping[str, Iterable[object] | int] | None = None,
    ) -> "Data":
        """Return data from one n x p array a group: a list of them, a mapping from labels, or a single array.

        NaN or a masked entry is a gap. A group with fewer columns has the first occasions only.
        `occasions` are numbers, dates or labels, which give the times as in `eqjax.read`. The columns keep their order.
        For two factors, map each name to its levels or their number; the second varies faster along the columns.

        Example:
            >>> import eqjax
            >>> control = [[5.1, 5.6, 6.0], [4.8, 5.0, 5.9]]
            >>> treated = [[5.3, 6.4, 7.2], [4.9, float("nan"), 6.8]]
            >>> eqjax.Data.from_arrays({"control": control, "treated": treated}, occasions=[0, 6, 12])
            <Data: 2 groups, 4 subjects (2, 2), 3 occasions, 1 gap>
        """
        matrices = group_matrices(groups)
        notes: list[str] = []
        p = max(matrix.shape[1] for matrix in matrices.values())
        if not isinstance(occasions, Mapping):
            return cls._of_matrices(matrices, *as_occasions(occasions, p, notes), notes)
        first, second = factors = as_factors(occasions, notes)
        labels = tuple(f"{one} {other}" for one in first.labels for other in second.labels)
        if len(labels) != p:
            raise DataError(f"The two factors make {len(labels)} occasions, and the arrays have {p} columns.")
        data = cls._of_matrices(matrices, labels, np.arange(p, dtype=np.float64), "", notes)
        assert data.readings is not None and data.table is not None
        kept = data.times.astype(int)  # a column without values has been left out
        factors = first.on(kept), second.on(kept)
        return replace(data, factors=factors, table=with_factors(data.table, data.readings, factors))

    @classmethod
    def _of_matrices(
        cls, matrices: dict[str, Floats], labels: tuple[str, ...], times: Floats, guessed: Guess, notes: list[str]
    ) -> "Data":
        readings, is_used = matrix_readings(list(matrices.values()), labels, notes)
        occasions = tuple(labels[index] for index in np.flatnonzero(is_used))
        return cls(
            groups=tuple(matrices),
            occasions=occasions,
            times=times[is_used],
            n=tuple(np.bincount(readings.group).tolist()),
            notes=tuple(notes),
            table=array_table(readings, tuple(matrices), occasions, times[is_used]),
            readings=readings,
            guessed=guessed,
        )

    @classmethod
    def from_summary(
        cls,
        n: ArrayLike,
        means: ArrayLike,
        covariances: ArrayLike | None = None,
        *,
        within: ArrayLike | None = None,
        groups: Iterable[object] | None = None,
        occasions: Iterable[object] | None = None,
    ) -> "Data":
        """Return data from published group sizes, occasion means (K x p) and covariances.

        `covariances` holds one p x p matrix a group, with divisor n - 1, or one pooled matrix, with
        divisor N - K. Give `within` instead for the pooled sums of squares and products.

        Example:
            >>> import eqjax
            >>> means = [[22.9, 23.8], [21.2, 22.2]]
            >>> covariances = [[[6.0, 2.3], [2.3, 4.6]], [[4.5, 3.4], [3.4, 3.6]]]
            >>> eqjax.Data.from_summary([16, 11], means, covariances, groups=["boys", "girls"])
            <Data: 2 groups, 27 subjects (16, 11), 2 occasions, from summaries>
        """
        sizes, mean_matrix = sizes_and_means(n, means)
        group_labels = as_labels(groups, len(sizes), "group")
        notes: list[str] = []
        labels, times, guessed = as_occasions(occasions, mean_matrix.shape[1], notes)
        scatters, pooled = scatter_matrices(group_labels, sizes, len(labels), covariances, within, notes)
        return cls(
            groups=group_labels,
            occasions=labels,
            times=times,
            n=tuple(sizes.tolist()),
            notes=tuple(notes),
            summary=Summary(mean_matrix, scatters, pooled),
            guessed=guessed,
        )

    @classmethod
    def from_icc(cls, icc: ArrayLike, *, n: ArrayLike, p: ArrayLike, groups: Iterable[object] | None = None) -> "Data":
        """Return data from published one-way ANOVA estimates of the intraclass correlation, ICC(1,1), one a group.

        `n` is the number of subjects and `p` that of readings on each: one number, or one a group. Only hypotheses
        about the correlations can be tested.

        Example:
            >>> import eqjax
            >>> eqjax.Data.from_icc([0.62, 0.81], n=[20, 25], p=3)
            <Data: 2 groups, 45 subjects (20, 25), 3 readings each, from published intraclass correlations>
        """
        correlations, subjects, sizes = published_correlations(icc, n, p)
        labels, times, _ = as_occasions(None, int(sizes.max()), [])
        no_means = np.zeros((len(sizes), 0))
        no_scatters = np.zeros((len(sizes), 0, 0))
        return cls(
            groups=as_labels(groups, len(sizes), "group"),
            occasions=labels,
            times=times,
            n=tuple(subjects.tolist()),
            exchangeable=True,
            summary=Summary(no_means, no_scatters, pooled=False, correlations=correlations, sizes=sizes),
        )

    @classmethod
    def from_instruments(
        cls, first: ArrayLike, second: ArrayLike, *others: ArrayLike, names: Sequence[str] | None = None
    ) -> "Data":
        """Return data from two or more instruments' readings of the same subjects, each with one row a subject.

        A one-dimensional array is one reading a subject. NaN is a gap.

        Example:
            >>> import eqjax
            >>> cuff = [[120, 122], [135, 131], [118, 119]]
            >>> monitor = [[121, 125, 123], [133, 136, 134], [117, 120, 116]]
            >>> eqjax.Data.from_instruments(cuff, monitor, names=["cuff", "monitor"])
            <Data: 1 group, 3 subjects, 2 instruments with 2 and 3 readings, no gaps>
        """
        arrays = (first, second, *others)
        if names is None and not others:
            names = ("first", "second")
        instruments = as_labels(names, len(arrays), "instrument")
        blocks = instrument_matrices(instruments, arrays)
        instrument_and_replicate = {
            f"{instruments[instrument]} {replicate + 1}": (instrument, replicate)
            for instrument, block in enumerate(blocks)
            for replicate in range(block.shape[1])
        }
        labels = tuple(instrument_and_replicate)
        matrices = group_matrices({ONLY_GROUP: np.hstack(blocks)})
        data = cls._of_matrices(matrices, labels, np.arange(len(labels), dtype=np.float64), guessed="", notes=[])
        # A column without values has been left out, so the others are numbered again.
        data = replace(data, times=np.arange(data.p, dtype=np.float64))
        instrument_of, replicate_of = np.array([instrument_and_replicate[label] for label in data.occasions]).T
        return data.read_by(instruments, instrument_of, replicate_of)
