"""Models with their means and their estimator. That is all that decides a design: a fit has one model, a test two."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from eqjax.data.factors import Factors
from eqjax.design.mean_kinds import CONSTANT, MEANS, MeanKind, kind_of
from eqjax.design.rotations.rotation import RATER
from eqjax.errors import DataError, require_choice
from eqjax.models.identity import fingerprinted
from eqjax.models.library.kronecker import on_factors
from eqjax.models.model import Model, require_mean
from eqjax.models.structure import Structure
from eqjax.models.units import has_units


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification(ABC):
    """The models are nested, and the widest comes last. `means` has one for each."""

    means: tuple[str, ...]
    estimator: str = "ml"

    @property
    @abstractmethod
    def models(self) -> tuple[Model, ...]: ...

    @property
    @abstractmethod
    def name(self) -> str:
        """What a message calls it."""

    @abstractmethod
    def with_each_model(self, changed: Callable[[Model], Model]) -> Self: ...

    @property
    def mean(self) -> str:
        """The narrowest of the means."""
        return self.means[0] if self.has_formula else min(self.means, key=list(MEANS).index)

    @property
    def mean_kinds(self) -> tuple[MeanKind, ...]:
        return tuple(map(kind_of, self.means))

    @property
    def has_one_mean(self) -> bool:
        return len(set(self.means)) == 1

    @property
    def has_formula(self) -> bool:
        return any(kind.is_formula for kind in self.mean_kinds)

    @property
    def has_coefficients(self) -> bool:
        """Whether it asks about the mean's coefficients, so that even a named mean needs its design matrix."""
        return False

    @property
    def has_mean_by_occasion(self) -> bool:
        return any(kind.by_occasion for kind in self.mean_kinds)

    @property
    def structures(self) -> list[Structure]:
        return [model.structure for model in self.models]

    @property
    def of_instruments(self) -> bool:
        """Whether the structures are those of instruments."""
        return self.structures[-1].rotation.instruments > 0

    @property
    def has_components(self) -> bool:
        return any(structure.rotation.terms for structure in self.structures)

    @property
    def of_agreement(self) -> bool:
        """Whether it is about ICC(2,1), in the structure that only REML can fit."""
        return RATER in self.structures[-1].rotation.terms

    @property
    def needs_instruments(self) -> bool:
        return self.of_instruments or any(kind.by_instrument for kind in self.mean_kinds)

    @property
    def allows_reml(self) -> bool:
        """Whether REML could take the place of ML."""
        return self.estimator == "ml" and self.has_one_mean

    @property
    def has_units(self) -> bool:
        """Whether the structures can be fitted in another unit than the data's. Ask it after `at`."""
        return all(map(has_units, self.structures))

    def with_mean(self, mean: str) -> Self:
        return replace(self, means=(mean,) * len(self.means))

    def on_structure(self, structure: Structure) -> Self:
        return self.with_each_model(lambda model: replace(model, structure=structure))

    def at(self, times: np.ndarray, groups: int, factors: Factors | None = None) -> Self:
        """Return it with users' structures and functions checked, and held to what they compute now."""
        checked = {
            own: on_factors(own, factors) if own.parts else fingerprinted(own, times)
            for own in dict.fromkeys(self.structures)
        }
        return self.with_each_model(
            lambda model: replace(model, structure=checked[model.structure]).with_checked_functions(len(times), groups)
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class OneModel(Specification):
    model: Model

    @classmethod
    def of(cls, model: Model, mean: str | None, estimator: str) -> Self:
        require_choice("estimator", estimator, ("ml", "reml"))
        require_mean(mean := (model.mean or CONSTANT.name) if mean is None else mean)
        if model.mean not in (None, mean):
            raise DataError(f"{model} sets its own mean, {model.mean}. Leave `mean` out.")
        return cls(model=replace(model, mean=None), means=(mean,), estimator=estimator)

    @property
    def models(self) -> tuple[Model]:
        return (self.model,)

    @property
    def name(self) -> str:
        return str(self.model)

    def with_each_model(self, changed: Callable[[Model], Model]) -> Self:
        return replace(self, model=changed(self.model))
