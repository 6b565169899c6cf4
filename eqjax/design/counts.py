"""Who was measured when, as counts: each group's subjects, gathered into terms by their patterns."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jaxtyping import Int

Patterns: TypeAlias = Int[np.ndarray, "groups terms entries"]
ByTerm: TypeAlias = Int[np.ndarray, "groups terms"]


@dataclass(frozen=True, eq=False)
class Counts:
    """The counts take no more room as the subjects grow. A group with fewer terms than others has empty ones."""

    times: np.ndarray  # of the occasions
    instrument_of: Int[np.ndarray, " p"] | None
    patterns: Patterns
    subjects: ByTerm
    aligned: bool = True  # within a group, every subject has the same occasions
    order: Int[np.ndarray, " subjects"] | None = None  # the data's subjects term by term, unless they come so

    @property
    def p(self) -> int:
        return len(self.times)

    @property
    def n(self) -> Int[np.ndarray, " groups"]:
        return self.subjects.sum(1)

    @property
    def sizes(self) -> ByTerm:
        """The number of readings of a subject of each term."""
        return self.patterns.sum(-1)

    @property
    def largest(self) -> Int[np.ndarray, " groups"]:
        """The most readings that a subject of each group has."""
        return (self.sizes * (self.subjects > 0)).max(1)

    @property
    def complete(self) -> bool:
        return self.aligned and bool(np.all(self.sizes == self.p))

    @property
    def most_terms(self) -> int:
        """The most terms with subjects that a group has."""
        return int((self.subjects > 0).sum(1).max())

    def terms(self) -> Iterator[tuple[int, int]]:
        """Return every (group, term) that has subjects."""
        return zip(*self.subjects.nonzero(), strict=True)
