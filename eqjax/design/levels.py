"""Which readings share each random effect, and which groups and readings the effects join."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Int

from eqjax.data.container import Data
from eqjax.data.long_table import Variable
from eqjax.data.phrases import counted, quoted
from eqjax.design.layout import Units
from eqjax.design.rotations.rotation import SUBJECT, Term
from eqjax.errors import DataError, unknown

Codes = Int[np.ndarray, " readings"]

IDS_RESTART = "Some subject ids occur in several groups, and are taken as different subjects."


def combined(*columns: np.ndarray) -> Codes:
    """Return a code for each combination of values, counting from 0 in their order."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        distinct, own = np.unique(column, return_inverse=True)
        codes = np.unique(codes * len(distinct) + own, return_inverse=True)[1]
    return codes


def connected(columns: list[Codes]) -> Codes:
    """Return a code for each set of rows that are joined, directly or through others, by a code in some column."""
    from scipy.sparse import coo_array, csgraph

    starts = np.cumsum([0, *(codes.max() + 1 for codes in columns)])
    others = np.concatenate([start + codes for start, codes in zip(starts, columns, strict=False)])
    links = coo_array((np.ones(len(others)), (np.tile(columns[0], len(columns)), others)), shape=(starts[-1],) * 2)
    return combined(csgraph.connected_components(links, directed=False)[1][columns[0]])


def means_by(codes: Codes, values: np.ndarray) -> np.ndarray:
    return np.bincount(codes, values) / np.bincount(codes)


def less_means(codes: Codes, values: np.ndarray) -> np.ndarray:
    """Return each value less the mean of its level."""
    return values - means_by(codes, values)[codes]


def is_nested(inner: Codes, outer: Codes) -> bool:
    """Say whether each level of the first lies within one level of the second."""
    return bool(combined(inner, outer).max() == combined(inner).max())


def raters_of(data: Data) -> Codes | None:
    """Return each reading's rater: its instrument, or else its occasion. None if the data have neither."""
    assert data.readings is not None
    if data.instrument_of is not None:
        return data.instrument_of[data.readings.occasion]
    return None if data.exchangeable else data.readings.occasion


def has_repeated_ids(data: Data) -> bool:
    ids = None if data.readings is None else data.readings.ids
    return ids is not None and bool(np.bincount(ids).max() > 1)


def has_replicates(data: Data) -> bool:
    """Say whether some rater rated some subject more than once."""
    if data.readings is None or (raters := raters_of(data)) is None:
        return False
    return bool(np.bincount(combined(data.readings.subject, raters)).max() > 1)


def _of_role(data: Data, role: str) -> Codes:
    assert data.readings is not None
    subject = data.readings.subject
    if role != "rater":
        return subject if role == "subject" else data.readings.group[subject]
    if (raters := raters_of(data)) is None:
        raise DataError("This needs to know who gave each rating. Name the raters' column with `instrument`.")
    return raters


def columns_of_term(data: Data, term: Term) -> dict[str, Variable]:
    """Return the table's columns that a term names."""
    from eqjax.data.header import column_meant  # it imports pandas

    assert data.table is not None
    columns = {}
    for written in term.columns:
        if (name := column_meant(written, data.table.columns)) is None:
            error = unknown("column in the components", written, data.table.columns)
            raise DataError(f"{error} To use another column, list it in covariates.")
        columns[name] = data.table[name]
    return columns


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels of some terms on one data set."""

    data: Data
    terms: tuple[Term, ...]

    @cached_property
    def group(self) -> Codes:
        return _of_role(self.data, "group")

    @cached_property
    def codes(self) -> list[Codes]:
        """The level of each reading, for each term."""
        return [
            combined(
                *(column.values for column in columns_of_term(self.data, term).values()),
                *(_of_role(self.data, role) for role in term.roles),
            )
            for term in self.terms
        ]

    @cached_property
    def links(self) -> list[Int[np.ndarray, " groups"]]:
        """The groups' codes by term. Groups with a level in common have one code, and share that variance."""
        first_readings = np.searchsorted(self.group, np.arange(len(self.data.n)))
        if len(first_readings) == 1:
            return [first_readings for _ in self.terms]
        return [connected([self.group, codes])[first_readings] for codes in self.codes]

    def linked_groups(self, term: Term) -> list[list[int]]:
        """Return the sets of two or more groups that a term's levels join."""
        link = self.links[self.terms.index(term)]
        return [np.flatnonzero(link == code).tolist() for code in np.flatnonzero(np.bincount(link) > 1)]

    @property
    def span_groups(self) -> bool:
        return any(map(self.linked_groups, self.terms))

    @cached_property
    def sets(self) -> Codes:
        """The readings that effects join to each other have one code. Different sets are independent."""
        return connected(self.codes)

    def _name_of_set(self, reading: int) -> str:
        """Name a set by the level of the term that has the fewest, at one of its readings."""
        term, _ = min(zip(self.terms, self.codes, strict=True), key=lambda pair: pair[1].max())
        assert self.data.readings is not None
        columns = columns_of_term(self.data, term).values()
        labels = [
            f"{column.values[reading]:.15g}" if column.levels is None else column.levels[int(column.values[reading])]
            for column in columns
        ]
        return ":".join(labels) or str(self.data.readings.names[int(self.data.readings.subject[reading])])

    @cached_property
    def units(self) -> Units:
        _, first = np.unique(self.sets, return_index=True)
        group, obstacle = self.group[first], None
        if np.bincount(group).max() < 2:
            each = "each group's" if len(first) > 1 else "all the"
            obstacle = f"shared levels join {each} readings to each other, so there are no independent units"
        coarsest_last = sorted(self.codes, key=np.max, reverse=True)
        order = np.lexsort([*coarsest_last, self.sets])
        return Units(self.sets, group, order, self.span_groups, obstacle, lambda unit: self._name_of_set(first[unit]))

    @cached_property
    def _joining_subjects(self) -> list[Term]:
        """The terms that take equal ids in different groups for one subject, where the data took them for two."""
        assert self.data.table is not None
        ids = set(self.data.table.roles.subject)
        return (
            [term for term in self.terms if ids & columns_of_term(self.data, term).keys() and self.linked_groups(term)]
            if has_repeated_ids(self.data)
            else []
        )

    def caution(self) -> str | None:
        if not self._joining_subjects:
            return None
        assert self.data.table is not None
        names, group = [":".join(term.columns) for term in self._joining_subjects], self.data.table.roles.group
        return (
            f"The same labels of {quoted(names[0])} occur in several groups, and the components take each as one "
            "level, as lme4 does. If the labels restart in each group, the standard errors may be far too small: "
            f"write {' and '.join(quoted(f'{group}:{name}') for name in names)}."
        )

    def notes(self) -> list[str]:
        """Say how labels that occur in several groups were read."""
        assert self.data.table is not None
        notes = []
        if SUBJECT in self.terms and has_repeated_ids(self.data):
            notes.append(IDS_RESTART)
        for term, codes in zip(self.terms, self.codes, strict=True):
            if not self.linked_groups(term) or term in self._joining_subjects:
                continue
            pairs = np.unique(combined(codes, self.group), return_index=True)[1]
            spanning = int((np.bincount(codes[pairs]) > 1).sum())
            if term.roles:
                notes.append(
                    f"{counted(spanning, 'rater label')} occur in several groups. Each is taken as one rater, so those "
                    "groups share the raters' variance. If they are different raters, give them different labels."
                )
            else:
                name, group = ":".join(term.columns), self.data.table.roles.group
                notes.append(
                    f"{counted(spanning, 'label')} of {quoted(name)} occur in several groups. Each is taken as one "
                    f"level, so those groups share its variance. If the labels restart, write '{group}:{name}'."
                )
        return notes
