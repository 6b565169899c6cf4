"""Two crossed factors within a subject, such as a side and a visit. An occasion is a level of each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eqjax.data.times import Guess


class Factor(NamedTuple):
    """It holds no array, so that a structure made for it can be found again by it."""

    name: str
    labels: tuple[str, ...]
    times: tuple[float, ...]
    of_occasion: tuple[int, ...]  # each occasion's level
    guessed: Guess = ""

    @classmethod
    def of(
        cls, name: str, labels: Sequence[str], times: np.ndarray | None, of_occasion: np.ndarray, guessed: Guess = ""
    ) -> "Factor":
        """Return the factor with only the levels that some occasion has. Without times, its levels are numbered."""
        used, levels = np.unique(of_occasion, return_inverse=True)
        own = np.arange(len(labels), dtype=float) if times is None else times
        return cls(name, tuple(labels[at] for at in used), tuple(own[used].tolist()), tuple(levels.tolist()), guessed)

    def on(self, occasions: np.ndarray) -> "Factor":
        return Factor.of(
            self.name, self.labels, np.array(self.times), np.take(self.of_occasion, occasions), self.guessed
        )


Factors = tuple[Factor, Factor]


def is_full_grid(factors: Factors) -> bool:
    first, second = factors
    return len(first.of_occasion) == len(first.labels) * len(second.labels)
