"""`Data`: the validated, immutable measurements that every test starts from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from eqjax.data.array_table import array_table, instrument_column
from eqjax.data.arrays import Floats, Integers, as_floats, as_labels, as_occasions, group_matrices
from eqjax.data.long_table import LongTable
from eqjax.data.phrases import counted, listed, quoted
from eqjax.data.readings import Readings, Summary, freeze
from eqjax.data.summaries import published_correlations, scatter_matrices, sizes_and_means
from eqjax.data.times import Guess
from eqjax.errors import DataError, unknown

ONLY_GROUP = "all"
_FEW_INSTRUMENTS = 5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Data:
    """Repeated measurements on the subjects of one or more groups, with the table's other columns.

    Build one with `eqjax.read`, `from_arrays`, `from_summary`, `from_icc` or `from_instruments`.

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
    instrument_of: Integers | None = None  # of each occasion
    replicate_of: Integers | None = None
    guessed: Guess = ""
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
        """One line with the groups, subjects, occasions and gaps."""
        subjects = counted(sum(self.n), "subject")
        if len(self.n) > 1:
            subjects += f" ({listed(map(str, self.n))})"
        return f"{counted(len(self.groups), 'group')}, {subjects}, {self._describe_occasions()}"

    def _describe_occasions(self) -> str:
        readings = self.readings
        if not self.has_scale:
            return f"{_span(self.occasions_by_group, 'reading')} each, from published intraclass correlations"
        if readings is None:
            return f"{counted(self.p, 'occasion')}, from summaries"
        sizes = np.diff(readings.starts)
        if self.exchangeable and self.has_own_times:
            return f"{_span(sizes, 'measurement')} each, at their own times"
        if self.exchangeable:
            return f"{_span(sizes, 'exchangeable measurement')} each"
        if self.is_irregular and self.instruments is None:
            return f"{_span(sizes, 'measurement')} each, on {self.p:,} different occasions"
        if self.instrument_of is not None:
            counts = np.bincount(self.instrument_of, minlength=len(self.instruments or ()))
            each = f"{', '.join(map(str, counts[:-1]))} and {counts[-1]} readings"
            if len(counts) > _FEW_INSTRUMENTS:
                each = f"{_span(counts, 'reading')} each"
            occasions = f"{len(counts)} instruments with {each}"
            gaps = self.gaps
        elif self.complete:
            occasions, gaps = counted(self.p, "occasion"), 0
        else:
            # An occasion that a whole group lacks is part of the design, not a gap.
            cells = np.unique(np.repeat(readings.group, sizes) * self.p + readings.occasion)
            of_group = np.bincount(cells // self.p)
            occasions = _span(of_group, "occasion") + (" a group" if of_group.min() < self.p else "")
            gaps = int(of_group @ self.n) - len(readings.values) + len(readings.repeated_rows)
        parts = [occasions, counted(gaps, "gap") if gaps else "no gaps"]
        if self.has_repeats:
            parts.append(counted(len(readings.repeated_rows), "repeat"))
        if self.has_own_times:
            parts.append("at the subjects' own times")
        return ", ".join(parts)

    def __repr__(self) -> str:
        return f"<Data: {self.describe()}>"

    def select(self, groups: Sequence[str]) -> "Data":
        """These groups in this order, with the same occasions."""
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
            return replace(self, groups=labels, n=n, summary=_select_summary(self.summary, chosen))
        assert self.readings is not None and self.table is not None
        ends = self.readings.starts[np.append(0, np.cumsum(self.n))]
        rows = np.concatenate([np.arange(ends[index], ends[index + 1]) for index in chosen])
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
        )
        return renumbered.taking(rows[occasion[rows] >= 0])

    def keeping(self, kept: np.ndarray, *notes: str) -> "Data":
        """Return the readings in this mask, on the occasions that they have. Every group must keep some."""
        data = replace(self.taking(np.flatnonzero(kept)), notes=(*self.notes, *notes))
        if data.exchangeable:
            return data.by_position()
        assert data.readings is not None
        return data._on_occasions(np.unique(data.readings.occasion))

    def by_position(self) -> "Data":
        """Return the view in which an occasion only counts a subject's readings."""
        assert self.readings is not None
        labels, times, _ = as_occasions(None, int(self.readings.sizes.max()), [])
        readings = replace(self.readings, occasion=self.readings.position)
        return replace(self, occasions=labels, times=times, exchangeable=True, readings=readings)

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
            table=LongTable(replace(self.table.roles, instrument="instrument"), columns),
        )

    @classmethod
    def from_arrays(
        cls,
        groups: ArrayLike | Iterable[ArrayLike] | Mapping[Any, ArrayLike],
        *,
        occasions: Iterable[Any] | None = None,
    ) -> "Data":
        """Data from one n x p array a group: a list of them, a mapping from labels, or a single array.

        NaN or a masked entry is a gap. A group with fewer columns has the first occasions only.
        `occasions` are numbers, dates or labels, which give the times as in `eqjax.read`. The columns keep their order.
        """
        matrices = group_matrices(groups)
        notes: list[str] = []
        labels, times, guessed = as_occasions(occasions, max(m.shape[1] for m in matrices.values()), notes)
        return cls._of_matrices(matrices, labels, times, guessed, notes)

    @classmethod
    def _of_matrices(
        cls, matrices: dict[str, Floats], labels: tuple[str, ...], times: Floats, guessed: Guess, notes: list[str]
    ) -> "Data":
        observed = [~np.isnan(matrix) for matrix in matrices.values()]
        sizes = np.concatenate([mask.sum(axis=1) for mask in observed])
        n = tuple(int(mask.any(axis=1).sum()) for mask in observed)
        used, occasion = _renumber(np.concatenate([np.nonzero(mask)[1] for mask in observed]), len(labels))
        if len(sizes) > sum(n):
            notes.append(f"Left out {counted(len(sizes) - sum(n), 'subject')} with no value at all.")
        if not used.all():
            empty = [quoted(labels[index]) for index in np.flatnonzero(~used)]
            notes.append(f"Left out {counted(len(empty), 'occasion')} with no value at all: {listed(empty)}.")
        readings = Readings(
            values=np.concatenate([m[mask] for m, mask in zip(matrices.values(), observed, strict=True)]),
            occasion=occasion,
            starts=np.append(0, np.cumsum(sizes[sizes > 0])),
            group=np.repeat(np.arange(len(n)), n),
            names=np.concatenate([np.flatnonzero(mask.any(axis=1)) + 1 for mask in observed]),
        )
        occasions = tuple(labels[index] for index in np.flatnonzero(used))
        return cls(
            groups=tuple(matrices),
            occasions=occasions,
            times=times[used],
            n=n,
            notes=tuple(notes),
            table=array_table(readings, tuple(matrices), occasions, times[used]),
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
        groups: Iterable[Any] | None = None,
        occasions: Iterable[Any] | None = None,
    ) -> "Data":
        """Data from published group sizes, occasion means (K x p) and covariances.

        `covariances` holds one p x p matrix a group, with divisor n - 1, or one pooled matrix, with
        divisor N - K. Give `within` instead for the pooled sums of squares and products.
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
    def from_icc(cls, icc: ArrayLike, *, n: ArrayLike, p: ArrayLike, groups: Iterable[Any] | None = None) -> "Data":
        """Data from published one-way ANOVA estimates of the intraclass correlation, ICC(1,1), one a group.

        `n` is the number of subjects and `p` that of readings on each: one number, or one a group. Only hypotheses
        about the correlations can be tested.
        """
        correlations, subjects, sizes = published_correlations(icc, n, p)
        labels, times, _ = as_occasions(None, int(sizes.max()), [])
        none = np.zeros((len(sizes), 0, 0))
        return cls(
            groups=as_labels(groups, len(sizes), "group"),
            occasions=labels,
            times=times,
            n=tuple(subjects.tolist()),
            exchangeable=True,
            summary=Summary(none.sum(-1), none, False, correlations, sizes),
        )

    @classmethod
    def from_instruments(
        cls, first: ArrayLike, second: ArrayLike, *others: ArrayLike, names: Sequence[str] | None = None
    ) -> "Data":
        """Data from two or more instruments' readings of the same subjects, each with one row a subject.

        A one-dimensional array is one reading a subject. NaN is a gap.
        """
        labels = as_labels(
            ("first", "second") if names is None and not others else names, 2 + len(others), "instrument"
        )
        blocks = {name: _replicates(given, name) for name, given in zip(labels, (first, second, *others), strict=True)}
        for name, block in blocks.items():
            if len(block) != (rows := len(blocks[labels[0]])):
                raise DataError(
                    f"Instrument {quoted(labels[0])} has {counted(rows, 'row')} and {quoted(name)} "
                    f"has {len(block):,}. Give one row a subject in both, with NaN for a gap."
                )
        cells = {
            f"{name} {replicate + 1}": (index, replicate)
            for index, (name, block) in enumerate(blocks.items())
            for replicate in range(block.shape[1])
        }
        matrices = group_matrices({ONLY_GROUP: np.hstack(list(blocks.values()))})
        data = cls._of_matrices(matrices, tuple(cells), np.arange(len(cells), dtype=np.float64), "", [])
        instrument_of, replicate_of = np.array([cells[label] for label in data.occasions]).T
        return replace(data, times=np.arange(data.p, dtype=np.float64)).read_by(labels, instrument_of, replicate_of)


def _span(counts: Integers, noun: str) -> str:
    low, high = int(counts.min()), int(counts.max())
    return counted(high, noun) if low == high else f"{low:,} to {counted(high, noun)}"


def _renumber(codes: Integers, count: int) -> tuple[np.ndarray, Integers]:
    used = np.bincount(codes, minlength=count) > 0
    return used, (np.cumsum(used) - 1)[codes]


def _replicates(given: ArrayLike, name: str) -> Floats:
    block = as_floats(given, f"instrument {quoted(name)}")
    if block.ndim not in (1, 2) or np.isnan(block).all():
        raise DataError(f"Instrument {quoted(name)} needs values: one row a subject, one column a reading.")
    return block.reshape(len(block), -1)


def _select_summary(summary: Summary, chosen: list[int]) -> Summary:
    if summary.pooled and len(chosen) < len(summary.means):
        raise DataError("A pooled matrix cannot be split by group. Give one covariance matrix a group.")
    arrays: dict[str, Any] = {
        name: each[chosen] for name, each in vars(summary).items() if isinstance(each, np.ndarray)
    }
    return replace(summary, **arrays)
