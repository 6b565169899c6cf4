"""Guess the roles of a table's columns from their names and cells."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

Guess = dict[str, list[str]]  # each role's columns

_NAMES = {
    "subject": r"^id|id$|subj|patient|person|child|particip|animal|cluster|litter|school|^part$",
    "site": r"site|cent(re|er)|clinic|hospital",
    "group": r"group|^arm|treat|trt|diet|cohort",
    "instrument": r"instrument|rater|device|method|observer|meter|operator|appraiser|judge",
    "occasion": r"occasion|visit|week|month|day|time|age$|wave|session|repl|trial|date",
    "value": r"value|score|outcome|response|result|reading|measure|^y$",
}


def _named(role: str, columns: Sequence[str]) -> list[str]:
    return [name for name in columns if re.search(_NAMES[role], name, re.IGNORECASE)]


def _numbered_series(columns: Sequence[str]) -> list[str]:
    """Return the longest run of names that differ only in a number, such as t1, t2 and t3."""
    by_stem = defaultdict(list)
    for name in columns:
        if re.search(r"\d", name):
            by_stem[re.sub(r"[\d.]+", "0", name.casefold())].append(name)
    longest = max(by_stem.values(), key=len, default=[])
    return longest if len(longest) > 1 else []


class Guesser:
    """`cells` are categories, and `numeric` names the columns that hold numbers."""

    def __init__(self, cells: pd.DataFrame, numeric: Sequence[str], given: Mapping[str, list[str]]) -> None:
        self.cells, self.numeric, self.roles = cells, numeric, dict(given)
        self.given, self.distinct = set(given), cells.nunique()
        self.by_variety = list(self.distinct.sort_values(ascending=False, kind="stable").index)
        fractional = [name for name in numeric if cells[name].cat.categories.str.contains("[.,]").any()]
        self.labels = [name for name in self.by_variety if name not in fractional]
        self.few = [name for name in self.labels[::-1] if 1 < self.distinct[name] <= max(len(cells) / 4, 2)]

    def guesses(self) -> Iterator[Guess]:
        """Yield the likeliest roles, and then simpler ones in case the table cannot be read with those."""
        self._choose_subject()
        if "subject" in self.roles:
            self._as_long_table()
        else:
            self._as_wide_table()
        roles = dict(self.roles)
        yield roles
        for role in ("occasion", "group", "instrument"):
            if role in roles and role not in self.given:
                roles = {other: columns for other, columns in roles.items() if other != role}
                yield roles

    def _free(self, columns: Sequence[str]) -> list[str]:
        taken = {name for names in self.roles.values() for name in names}
        return [name for name in columns if name not in taken]

    def _choose(self, role: str, candidates: Sequence[str], *, by_name_only: bool = False) -> None:
        free = self._free(candidates)
        chosen = _named(role, free) or ([] if by_name_only else free)
        if chosen and role not in self.roles:
            self.roles[role] = chosen[:1]

    def _tell_rows_apart(self, *further: str) -> bool:
        keys = [name for role in ("group", "subject", "instrument") for name in self.roles.get(role, ())]
        return not self.cells.duplicated([name for name in (*keys, *further) if name in self.cells]).any()

    def _choose_subject(self) -> None:
        rows = len(self.cells)
        series = _numbered_series(self.numeric)
        repeating = [name for name in self.labels if 2 < self.distinct[name] <= 0.75 * rows and name not in series]
        self._choose("subject", repeating, by_name_only=True)
        if not _named("subject", list(self.cells)):
            raters = _named("instrument", repeating)
            least = 3 if raters else max(5, rows / 30)
            unnamed = [name for name in repeating if name not in (*raters, *_named("value", repeating))]
            self._choose("subject", [name for name in unnamed if self.distinct[name] >= least])

    def _as_wide_table(self) -> None:
        self._choose("group", [name for name in self.few if name not in self.numeric or _named("group", [name])])
        values = [name for name in self._free(self.numeric) if not _named("subject", [name])]
        series = _numbered_series(values)
        self.roles["value"] = series if 2 * len(series) > len(values) else values

    def _as_long_table(self) -> None:
        self._choose("group", self.few, by_name_only=True)
        keys = [name for role in ("group", "subject") for name in self.roles.get(role, ()) if name in self.cells]
        varies = self.cells.groupby(keys, observed=True).nunique().max() > 1 if keys else {}
        varying = [name for name in self.by_variety if varies.get(name, False)]
        if "subject" not in self.given and (sites := _named("site", self._free(varying))):  # ids restart in each site
            self.roles["subject"] = [sites[0], *self.roles["subject"]]
        subjects = self.cells.groupby(keys, observed=True).ngroups if keys else 0
        constant = [name for name in self.few if name not in varying]
        self._choose("group", [name for name in constant if 3 * self.distinct[name] <= subjects])
        self._choose("instrument", [name for name in self.labels[::-1] if name in varying], by_name_only=True)

        measured = [
            name
            for name in self._free(varying)
            if name in self.numeric and not re.fullmatch(_NAMES["occasion"], name, re.IGNORECASE)
        ]
        series = _numbered_series([name for name in self.cells if name in measured])
        if series and set(_named("value", measured)) <= set(series):  # a row holds one instrument's replicates
            self.roles["value"] = series
            self._choose("instrument", [name for name in self._free(varying[::-1]) if self._tell_rows_apart(name)])
            return
        self._choose("value", measured)
        once = [name for name in self._free(varying[::-1]) if self._tell_rows_apart(name)]
        self._choose("occasion", once, by_name_only=True)
        self._choose("occasion", [name for name in once if name in self.few])
