"""The one rotation of random effects plus errors.

Some readings y = Z b + e share the effects b, whose covariance is G. With Z = Q R, the combinations Q'y have the
covariance R G R' plus that of the errors, and every other direction is one error alone. A case of this rotation gives
Q and R in closed form, and a structure gives G and the errors' variances through its `effects`.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from eqjax.backend.aliases import Tensor
from eqjax.design.rotations.rotation import Basis, Covariance, Covariances, Params, Rotation, Tier
from eqjax.design.timetable import Timetable


class Factorisation(NamedTuple):
    """Z = Q R for each set of readings that share effects. A reading has a few nonzero entries in Q, its parts."""

    owner: Int[np.ndarray, " readings"]  # the set of each reading
    column: Int[np.ndarray, "parts readings"]  # of Q; one column may stand for all readings
    weight: Float[np.ndarray, "parts readings"]  # the entry of Q
    patterns: Float[np.ndarray, "sets entries"]  # the numbers that decide R
    observed: Bool[np.ndarray, "sets effects"]  # the columns of Q that are not zero
    errors: Bool[np.ndarray, "variances readings"]  # the readings that have each error variance
    times: Float[np.ndarray, " 2"]  # two that are typical of the study


class RandomEffects(Rotation):
    """No column of Q may mix readings whose errors have different variances."""

    @abstractmethod
    def factorise(self, timetable: Timetable) -> Factorisation: ...

    @abstractmethod
    def loaded(self, patterns: Float[Tensor, "groups terms entries"], effects: Tensor) -> Tensor:
        """Return R G R' for each term, where `effects` is G."""

    def holds(self, other: Rotation) -> bool:
        return other == self

    def basis(self, timetable: Timetable) -> Basis:
        factors = self.factorise(timetable)
        sets, effects = factors.observed.shape
        tier = Tier(np.arange(sets), factors.patterns, factors.observed)
        return Basis((tier,), factors.owner * effects + factors.column, factors.weight, factors.errors, factors.times)

    def covariances(
        self, structure: Covariance, params: Params, patterns: Sequence[Tensor], times: Tensor | None
    ) -> Covariances:
        assert structure.effects is not None
        effects, errors = structure.effects(**{name: value[:, None] for name, value in params.items()})
        loaded = self.loaded(patterns[0], effects)
        along_effects = loaded + errors[..., None] * np.eye(loaded.shape[-1])
        return along_effects, *(errors[..., index, None, None] for index in range(errors.shape[-1]))
