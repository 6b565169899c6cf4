"""What every rotation offers, and what one offers besides if counts alone can describe its designs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqjax.backend.aliases import Tensor
from eqjax.backend.inverses import Inverse
from eqjax.design.counts import ByTerm, Counts
from eqjax.design.mean_kinds import MeanKind
from eqjax.design.sample import BlockDesign, Sample, Stratum
from eqjax.design.timetable import Timetable

Params: TypeAlias = Mapping[str, Tensor]
Ratio: TypeAlias = Callable[[Tensor, Tensor], Array]  # divides two totals over the terms of each group
Covariances: TypeAlias = tuple[Float[Tensor, "groups _ size size"], ...]  # by block; one term may stand for all


@dataclass(frozen=True, order=True)
class Term:
    """The readings that share a random intercept: those that agree in these columns and roles."""

    columns: tuple[str, ...] = ()
    roles: tuple[str, ...] = ()  # of "group", "subject" and "rater", whichever columns hold them


GROUP, SUBJECT, RATER = (Term(roles=(role,)) for role in ("group", "subject", "rater"))
SUBJECT_BY_RATER = Term(roles=("subject", "rater"))


class Moments(NamedTuple):
    """A rough covariance estimate, from which a structure offers starting values."""

    variance: Float[Array, "*groups"]
    covariance: Float[Array, "*groups"]  # the average over pairs of occasions
    matrix: Float[Array, "*groups size size"]  # p x p and positive definite, or the rotation's own small summary
    by_term: dict[Term, Float[Array, "*groups"]] | None = None  # the variance components, which may be negative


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


class Covariance(Protocol):
    """The part of a structure that a rotation reads. `models.structure.Structure` describes each member."""

    @property
    def function(self) -> Callable[..., Array]: ...
    @property
    def rotation(self) -> "Rotation": ...
    @property
    def effects(self) -> Callable[..., tuple[Array, Array]] | None: ...
    @property
    def by_term(self) -> Callable[..., dict[Term, Array]] | None: ...
    @property
    def chain(self) -> Callable[..., tuple[Array, Array]] | None: ...
    @property
    def least_freedom(self) -> Callable[[int], int]: ...
    @property
    def reads(self) -> str: ...


class RotatedModel(Protocol):
    """The part of a `core.parameterization.Parameterization` that a rotation reads."""

    @property
    def structure(self) -> Covariance: ...
    @property
    def blocks(self) -> tuple[BlockDesign, ...]: ...
    @property
    def patterns(self) -> tuple[Tensor, ...]: ...
    @property
    def times(self) -> Tensor: ...
    @property
    def has_semidefinite_matrix(self) -> bool: ...
    def with_ties(self, name: str, values: Array) -> Array: ...


@dataclass(frozen=True)
class Rotation(ABC):
    """A rotation holds no numbers, so it is compiled into a program. Checkpoints record the name of its class."""

    knows_occasions: ClassVar[bool] = False  # a block has a row for each occasion
    is_exchangeable: ClassVar[bool] = False  # the order of a subject's readings plays no part
    follows_own_times: ClassVar[bool] = False  # a block is only as large as its subject

    @property
    def instruments(self) -> int:
        """The number of instruments that it tells apart."""
        return 0

    @property
    def terms(self) -> tuple[Term, ...]:
        """The random intercepts whose levels it takes from the table. Without any, it rotates subject by subject."""
        return ()

    @property
    def links_groups(self) -> bool:
        """Whether a block's covariance may depend on the parameters of several groups."""
        return False

    @property
    def counted(self) -> "CountedRotation | None":
        """The rotation itself if its patterns are counts, so that a design needs no data."""
        return None

    @abstractmethod
    def holds(self, other: "Rotation") -> bool:
        """Say whether it splits every covariance that the other rotation splits."""

    def basis(self, timetable: Timetable) -> Basis:
        """Return the rotation of each subject. One that has `terms` is not asked."""
        raise NotImplementedError

    def times(self, occasion_times: np.ndarray, instrument_of: np.ndarray | None) -> Float[np.ndarray, " p"]:
        """Return what a structure receives as the times of the occasions."""
        return np.asarray(occasion_times, float)

    def since(self, time: float, patterns: Tensor) -> Tensor:
        """Return one tier's patterns, with any times in them measured from this one."""
        return patterns

    def domain_sizes(self, largest: Int[np.ndarray, " groups"], p: int) -> Int[np.ndarray, " groups"]:
        """Return the p that sets each group's bounds, given the most readings that a subject of each has."""
        return np.full(len(largest), p)

    @abstractmethod
    def covariances(
        self, structure: Covariance, params: Params, patterns: Sequence[Tensor], times: Tensor | None
    ) -> Covariances:
        """Return each block's covariance, from parameters [groups, ...]."""

    def inverses(self, model: RotatedModel, params: Params) -> Sequence[Inverse | None]:
        """Return each block's inverse where its form spares the elimination, and None elsewhere."""
        return [None] * len(model.blocks)

    @abstractmethod
    def moments(self, model: RotatedModel, ratio: Ratio, spreads: list[Tensor]) -> Moments:
        """Return a rough estimate from each block's scatter about a rough mean."""


class CountedRotation(Rotation):
    """A rotation whose patterns are counts. Under a named mean it needs no `Basis`, nor any data."""

    empty_pattern: ClassVar[int] = 0  # the entries of a term that only pads its group

    @property
    def counted(self) -> "CountedRotation":
        return self

    # Terms

    @abstractmethod
    def keys(self, timetable: Timetable) -> Int[np.ndarray, "words subjects"]:
        """Return numbers that are equal for subjects who are alike."""

    def patterns(self, keys: Int[np.ndarray, "words terms"], p: int) -> Int[np.ndarray, "terms entries"]:
        return keys.T

    @abstractmethod
    def first_occasions(self, sizes: np.ndarray, p: int, instrument_of: np.ndarray | None) -> np.ndarray:
        """Return [groups, entries]: the patterns of subjects who have the first `sizes` occasions."""

    @abstractmethod
    def occasions(self, pattern: np.ndarray, instrument_of: np.ndarray | None) -> np.ndarray:
        """Return occasions that a subject with this pattern could have been measured on."""

    def require_size(self, p: int, terms: int) -> None:
        """Refuse what would exhaust memory."""

    # Sufficient statistics

    @abstractmethod
    def strata(self, counts: Counts) -> tuple[Stratum, ...]:
        """Return the blocks of a sample."""

    @abstractmethod
    def of_summary(self, n: np.ndarray, means: np.ndarray, scatters: np.ndarray) -> Sample:
        """Return the sample of complete groups with these occasion means and scatter matrices."""

    @abstractmethod
    def squares(self, counts: Counts, spread: Tensor, sample: Sample) -> tuple[Tensor, Tensor]:
        """Return each term's squares between and within subjects. `spread` stands for the first block's scatter."""

    # The likelihood

    @abstractmethod
    def copies(self, counts: Counts) -> list[tuple[ByTerm, Bool[np.ndarray, "groups terms size"] | None]]:
        """Return each block's number of copies, and its observed rows if some may be missing."""

    @abstractmethod
    def absorbed(self, counts: Counts, mean: MeanKind) -> list[ByTerm] | None:
        """Return how many copies of each block have a mean of their own, if that is all the mean.

        It is asked only where each group is one term. Such means are estimated by the sample means whatever the
        covariance, so no fit has to carry them.
        """

    @abstractmethod
    def regressors(self, counts: Counts, mean: MeanKind) -> tuple[np.ndarray, Bool[np.ndarray, " columns"]]:
        """Return the first block's design matrix, [groups, terms, size, columns], and which columns groups share."""

    def nearest(self, counts: Counts, matrices: Float[np.ndarray, "groups p p"]) -> list[np.ndarray]:
        """Return the blocks nearest to any covariance matrices. They set units and nulls, and are never drawn from."""
        raise NotImplementedError
