"""The constraints of a model, as objects: ties across groups, ties within a vector, and fixed values.

Each acts on the table of one parameter's entries. Its value is data there, so a new value compiles nothing.
`quantities` builds on them for the scalars that an interval or a one-sided test is about.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from eqjax.core.ties import FIXED
from eqjax.errors import DataError, unknown
from eqjax.models.domains import Domain
from eqjax.models.model import Model
from eqjax.problem.given_values import as_value, require_inside


class EntryTable(NamedTuple):
    """One parameter's entries in every group. Constraints change the arrays in place."""

    domain: Domain
    p: int
    sizes: Int[np.ndarray, " groups"]  # the p that sets each group's bounds
    labels: Int[np.ndarray, "groups entries"]  # equal for entries that are tied, and FIXED for those that are fixed
    lower: Float[np.ndarray, "groups entries"]
    upper: Float[np.ndarray, "groups entries"]
    fixed: Float[np.ndarray, "groups entries"]


@dataclass(frozen=True, eq=False)
class Constraint(ABC):
    parameter: str

    @abstractmethod
    def impose(self, table: EntryTable) -> None: ...


@dataclass(frozen=True, eq=False)
class Equal(Constraint):
    """Some entries of a vector are equal within each group."""

    positions: object  # as the user listed them; anything but a list means all

    def impose(self, table: EntryTable) -> None:
        every = list(range(table.labels.shape[1]))
        chosen = list(self.positions) if isinstance(self.positions, list | tuple) else every
        if not all(isinstance(position, int) and position in every for position in chosen):
            raise DataError(
                f"equal[{self.parameter!r}] must list positions from 0 to {len(every) - 1}, not {chosen!r}."
            )
        table.labels[:, chosen] = table.labels[:, chosen[:1]]


@dataclass(frozen=True, eq=False)
class Shared(Constraint):
    """Some groups have the same value. It takes the range that suits them all."""

    groups: list[int]

    def impose(self, table: EntryTable) -> None:
        if not table.labels.size:
            return
        members = np.isin(table.labels[:, 0], table.labels[self.groups, 0])  # with those already tied to them
        table.labels[members] = table.labels[members][0]
        table.lower[members] = table.lower[members].max(0)
        table.upper[members] = table.upper[members].min(0)


@dataclass(frozen=True, eq=False)
class Fixed(Constraint):
    """One group has a given value, and so has whatever is tied to it. None in a list leaves that entry free."""

    group: int
    value: object

    def impose(self, table: EntryTable) -> None:
        domain, labels = table.domain, table.labels
        value = as_value(self.parameter, self.value, domain.shape(table.p))
        chosen = np.ones(labels.shape[1], bool)
        if domain.elementwise and isinstance(self.value, list | tuple):
            chosen = np.array([entry is not None for entry in self.value])
        given = value if chosen.all() else value[chosen]
        require_inside("The fixed", self.parameter, given, domain, table.sizes[self.group])

        entries = np.asarray(domain.pack(value, table.p))
        members = np.isin(labels, labels[self.group, chosen]) & (labels != FIXED)
        members[self.group, chosen] = True
        of_tied_entries = entries[chosen][0] if chosen.any() else 0.0
        table.fixed[:] = np.where(members, np.where(chosen, entries, of_tied_entries), table.fixed)
        labels[members] = FIXED


def constraints_of(model: Model, groups: tuple[str, ...]) -> Iterator[Constraint]:
    """Yield a model's constraints in the order in which to impose them: the ties, and then the values."""

    position = {label: index for index, label in enumerate(groups)}

    def index_of(label: object) -> int:
        if str(label) not in position:
            raise unknown("group", str(label), groups)
        return position[str(label)]

    for name in model.equal:
        yield Equal(name, model.equal[name] if isinstance(model.equal, Mapping) else None)
    for name in model.shared:
        labels = model.shared[name] if isinstance(model.shared, Mapping) else "all"
        if isinstance(labels, str) and labels == "all":
            yield Shared(name, list(range(len(groups))))
            continue
        if not isinstance(labels, list | tuple | set):
            raise DataError(f"shared[{name!r}] must be 'all' or a list of group labels, not {labels!r}.")
        sets = labels if all(isinstance(item, list | tuple | set) for item in labels) else [labels]
        yield from (Shared(name, list(map(index_of, members))) for members in sets)
    for name, given in (model.fixed or {}).items():
        by_label = given if isinstance(given, Mapping) else dict.fromkeys(groups, given)
        yield from (Fixed(name, index_of(label), value) for label, value in by_label.items())
