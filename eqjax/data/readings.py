"""What a `Data` holds: every reading in long form, or only summaries of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from eqjax.data.arrays import Floats, Integers, read_only

_OWN_NAMES = {role: role for role in ("value", "group", "subject", "occasion", "time")}


def freeze(instance: object, **dtypes: type) -> None:
    for name, dtype in dtypes.items():
        if getattr(instance, name) is not None:
            object.__setattr__(instance, name, read_only(getattr(instance, name), dtype))


class Variable(NamedTuple):
    """One number a reading, NaN for a gap. With `levels`, the numbers are positions in them."""

    values: Floats
    levels: tuple[str, ...] | None = None

    def take(self, rows: np.ndarray) -> "Variable":
        return Variable(self.values[rows], self.levels)


@dataclass(frozen=True, eq=False)
class Readings:
    """The observed values in long form, sorted by group, then subject, then occasion.

    Subject i has the rows `starts[i]:starts[i + 1]`, never none, and belongs to `group[i]`.
    `occasion` and `group` index `Data.occasions` and `Data.groups`.
    """

    values: Floats
    occasion: Integers
    starts: Integers
    group: Integers
    names: Any  # an array of NumPy or Arrow, with each subject's id or row number
    ids: Integers | None = None  # equal for subjects of several groups that have one id
    times: Floats | None = None  # each reading's own, where its occasion does not give it
    covariates: Mapping[str, Variable] = field(default_factory=dict)

    def __post_init__(self) -> None:
        freeze(self, values=np.float64, occasion=np.int64, starts=np.int64, group=np.int64, times=np.float64)

    @property
    def sizes(self) -> Integers:
        return np.diff(self.starts)

    @property
    def subject(self) -> Integers:
        """That of each reading."""
        return np.repeat(np.arange(len(self.group)), self.sizes)

    @property
    def position(self) -> Integers:
        """Each reading's among those of its subject."""
        return np.arange(len(self.values)) - np.repeat(self.starts[:-1], self.sizes)

    def take(self, rows: Integers) -> "Readings":
        """These rows, which keep each subject's together and in order."""
        owners = self.subject[rows]
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        subjects = owners[starts]
        return Readings(
            self.values[rows],
            self.occasion[rows],
            np.append(starts, len(rows)),
            self.group[subjects],
            self.names.take(subjects),
            None if self.ids is None else self.ids[subjects],
            None if self.times is None else self.times[rows],
            {name: variable.take(rows) for name, variable in self.covariates.items()},
        )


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


class Roles(NamedTuple):
    """What a formula needs to know of the columns that have a role. The defaults are those of arrays."""

    names: Mapping[str, str] = _OWN_NAMES
    numeric: frozenset[str] = frozenset()  # of "group" and "occasion", those whose column held numbers or dates
    group_order: tuple[str, ...] = ()  # as a categorical column declares it
