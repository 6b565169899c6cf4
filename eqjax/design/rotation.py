"""A rotation turns a subject's measurements into small independent blocks, and decides which subjects are alike.

    exchangeable   a 1 x 1 block for the subject's mean and one for its contrasts     same cluster size
    slopes         2 x 2 for the subject's line, 1 x 1 for the errors about it        same mean and spread of times
    instruments    m x m for the m instruments' means, 1 x 1 for each one's error     same counts
    dense          one p x p block                                                    same gaps
    own times      one block as large as the subject                                  same times

Like subjects of a group form a term. What they have in common is the term's pattern, a few numbers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqjax.data.container import Data
from eqjax.data.readings import Readings
from eqjax.design.sample import Sample, Tensor

if TYPE_CHECKING:
    from eqjax.design.design import Design
    from eqjax.design.patterns import PatternDesign

Patterns = Int[np.ndarray, "groups terms entries"]
ByTerm = Int[np.ndarray, "groups terms"]
Ratio = Callable[[Tensor, Tensor], Array]


class Moments(NamedTuple):
    """A rough covariance estimate, from which a structure offers starting values."""

    variance: Float[Array, "*groups"]
    covariance: Float[Array, "*groups"]  # the average over pairs of occasions
    matrix: Float[Array, "*groups size size"]  # p x p and positive definite, or the rotation's own small summary


class Tier(NamedTuple):
    """The subjects who have one block of the same size each."""

    subjects: Int[np.ndarray, " members"]
    patterns: Float[np.ndarray, "members entries"]
    observed: Bool[np.ndarray, "members size"]


class Basis(NamedTuple):
    """A rotation written out for every subject: orthonormal combinations of its readings, and errors for the rest.

    A reading enters the combination at `place`, among those of all the tiers in a row, with this `weight`.
    """

    tiers: tuple[Tier, ...]
    place: Int[np.ndarray, "parts readings"]
    weight: Float[np.ndarray, "parts readings"]
    errors: Bool[np.ndarray, "blocks readings"]  # whose errors each further block holds
    times: Float[np.ndarray, " _"]  # see `Design.model_times`


@dataclass(frozen=True)
class Rotation(ABC):
    """It holds no numbers, so it is compiled into a program."""

    knows_occasions: ClassVar[bool]  # a block has a row for each occasion
    is_exchangeable: ClassVar[bool] = False

    @abstractmethod
    def basis(self, data: Data, readings: Readings) -> Basis: ...

    def times(self, design: "Design") -> Float[np.ndarray, " p"]:
        """What a structure receives as its times."""
        return np.asarray(design.times, float)

    def since(self, time: float, patterns: Any) -> Any:
        """One tier's patterns, with any times in them measured from this one."""
        return patterns

    def domain_sizes(self, design: "Design") -> Int[np.ndarray, " groups"]:
        """The p that sets each group's bounds, for a structure that has this rotation."""
        return np.full(len(design.n), design.p)

    @abstractmethod
    def covariances(self, structure: Any, params: Mapping[str, Tensor], patterns: Any, times: Tensor) -> Any:
        """Each block's covariance, [groups, terms or 1, size, size], from parameters [groups, ...]."""

    def inverses(self, model: Any, params: Mapping[str, Tensor]) -> Any:
        """Each block's `Inverse`, if the structure's form spares the elimination; or else None."""
        return None

    @abstractmethod
    def moments(self, model: Any, ratio: Ratio, spreads: list[Tensor]) -> Moments:
        """Of a parameterization, from each block's scatter about a rough mean. `ratio` divides totals over terms."""


class PatternRotation(Rotation):
    """One whose patterns are counts. Under a named mean it then needs no `Basis`, nor any data."""

    # Terms

    @abstractmethod
    def keys(self, readings: Readings, p: int, instrument_of: np.ndarray | None) -> Int[np.ndarray, "words subjects"]:
        """Equal for subjects that are alike."""

    def patterns(self, keys: Int[np.ndarray, "words terms"], p: int) -> Int[np.ndarray, "terms entries"]:
        return keys.T

    def no_pattern(self) -> int:
        """The entries of a term that only pads its group."""
        return 0

    @abstractmethod
    def first_occasions(self, sizes: np.ndarray, p: int, instrument_of: np.ndarray | None) -> np.ndarray:
        """[groups, entries]: the patterns of subjects with the first `sizes` occasions."""

    @abstractmethod
    def occasions(self, pattern: np.ndarray, instrument_of: np.ndarray | None) -> np.ndarray:
        """Occasions that a subject with this pattern could have been measured on."""

    def require_size(self, p: int, terms: int) -> None:
        """Refuse what would exhaust memory."""

    # Sufficient statistics

    @abstractmethod
    def summarise(
        self,
        values: Float[Tensor, "*terms subjects occasions"],
        present: Float[Tensor, "*terms subjects"],
        seen: Float[Tensor, "*terms occasions"],
        instrument_of: Tensor | None,
        aligned: bool,
    ) -> Sample:
        """The sample of one term or many, in NumPy or JAX. The values lie at `occasions`, with zeros elsewhere."""

    @abstractmethod
    def of_summary(self, n: np.ndarray, means: np.ndarray, scatters: np.ndarray) -> Sample:
        """The sample of complete groups with these occasion means and scatter matrices."""

    @abstractmethod
    def laws(self, design: "PatternDesign") -> list[tuple[ByTerm, Bool[np.ndarray, "groups terms size"], int]]:
        """What a sampler needs of each Wishart scatter: its freedom, its observed rows, and whose covariance it has."""

    def fitted(self, sample: Sample, mean: str) -> Sample:
        """The sample's blocks as the likelihood takes them."""
        return sample

    @abstractmethod
    def squares(self, design: "PatternDesign", spread: Tensor, sample: Sample) -> tuple[Tensor, Tensor]:
        """By term, the sums of squares between and within subjects. `spread` stands for the first block's scatter."""

    # The likelihood

    @abstractmethod
    def counts(self, design: "PatternDesign") -> list[tuple[ByTerm, Bool[np.ndarray, "groups terms size"] | None]]:
        """Each block's number of copies, and its observed rows if some may be missing."""

    @abstractmethod
    def absorbed(self, design: "PatternDesign", mean: str) -> list[ByTerm] | None:
        """With one term a group: how many copies of each block have a mean of their own, if that is all the mean.

        Such means are estimated by the sample means whatever the covariance, so no fit has to carry them.
        """

    @abstractmethod
    def regressors(self, design: "PatternDesign", mean: str) -> tuple[np.ndarray, Bool[np.ndarray, " columns"]]:
        """The first block's rows of the design matrix, [groups, terms, size, columns]; and the shared columns."""

    def nearest(self, design: "PatternDesign", matrices: Float[np.ndarray, "groups p p"]) -> list[np.ndarray]:
        """The blocks nearest to any covariance matrices. They serve to set units and nulls, never to draw from."""
        raise NotImplementedError
