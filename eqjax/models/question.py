"""A hypothesis with its means and estimator settled, before any data are seen."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from eqjax.design.mean_kinds import kind_of
from eqjax.errors import DataError, require_choice
from eqjax.models.functions import name_of
from eqjax.models.model import Hypothesis, Model, require_mean
from eqjax.models.specification import Specification
from eqjax.models.structure import Structure


@dataclass(frozen=True)
class AboutInstruments:
    """The recipe by which a named hypothesis about instruments is put to any number of them."""

    structure: Callable[[int], Structure]  # for so many instruments
    parameter: str  # that which the null makes equal
    only_two: bool = False  # the model gives them one effect in common, so only their ratio is of interest
    errors_alone: Callable[[int], Structure] | None = None  # a structure that serves where the whole one cannot

    def hypothesis(self, structure: Structure, name: str | None) -> Hypothesis:
        return Hypothesis(Model(structure, equal=[self.parameter]), Model(structure), name=name)


class WithinEffect(NamedTuple):
    name: str
    contrasts: np.ndarray  # orthonormal, with a row for each occasion
    by_group: bool  # whether it is their interaction with the groups


@dataclass(frozen=True, eq=False)
class Question(Specification):
    """A hypothesis, and what the catalogue in `named` knows of it.

    Attributes:
        key: The name of a hypothesis from the catalogue, by which its further tests and exact laws are found.
        claim: The null, in words.
        pivotal: The means under which, on complete data, the null law has no parameter.
        written: The means as they were given, where a formula spells a named one.
        given_correlation: The value that the user asks about, if the null fixes the correlation at one.
        compared: The parameters that the null makes equal, if a margin may be put on them.
        on_differences: A question about the differences between occasions that has the same answer.
        effect: The contrasts whose sphericity it asks about.
        contrast: That of an `Effect`, which is tested within one model.
    """

    hypothesis: Hypothesis
    key: str | None
    claim: str
    pivotal: tuple[str, ...] = ()
    written: tuple[str, ...] | None = None
    mean_is_default: bool = False
    given_correlation: float | None = None
    about_instruments: AboutInstruments | None = None
    compared: tuple[str, ...] = ()
    on_differences: "Question | None" = None
    effect: WithinEffect | None = None
    contrast: object = None

    @property
    def has_coefficients(self) -> bool:
        return self.contrast is not None

    @property
    def models(self) -> tuple[Model, Model]:
        return self.hypothesis.null, self.hypothesis.alternative

    @property
    def name(self) -> str:
        return str(self.hypothesis)

    def with_each_model(self, changed: Callable[[Model], Model]) -> Self:
        null, alternative = map(changed, self.models)
        return replace(self, hypothesis=replace(self.hypothesis, null=null, alternative=alternative))

    @property
    def treats_all_alike(self) -> bool:
        """Whether the hypothesis says the same of any subset of the groups, or of the instruments."""
        if self.of_instruments or self.key in ("proportional_matrices", "equal_correlation_matrices"):
            return True
        null, alternative = self.models
        ties_profiles = self.mean_kinds[0].shares_profile and self.mean_kinds[1].fits_every_cell
        ties_more = bool(set(map(name_of, null.shared)) - set(map(name_of, alternative.shared))) or ties_profiles
        return (
            ties_more
            and null.structure is alternative.structure
            and not (null.names_groups or alternative.names_groups)
        )

    def under(self, mean: str | None, estimator: str) -> "Question":
        """Return the question with the user's options in place of the defaults."""
        require_choice("estimator", estimator, ("ml", "reml"))
        if mean is not None:
            require_mean(mean)
        if self.of_agreement:
            estimator = "reml"
            if mean is not None and not (kind_of(mean).is_flat or kind_of(mean).is_formula):
                raise DataError(f"{self.hypothesis} takes the raters as random. Its mean is 'constant', or a formula.")
        null, alternative = (model.mean or mean or self.mean for model in self.models)
        if mean is not None and mean not in (null, alternative):
            raise DataError(f"{self.hypothesis} sets its own means, {null} and {alternative}. Leave `mean` out.")
        if estimator == "reml" and null != alternative:
            raise DataError(
                f"REML cannot compare the means {null!r} and {alternative!r}: their residual likelihoods are "
                "those of different data. Use estimator='ml'."
            )
        if self.of_instruments and (kind_of(null).is_flat or kind_of(null).shares_profile):
            raise DataError(
                f"{self.hypothesis} gives each instrument a mean of its own. Leave `mean` out; or give 'free', "
                "for a mean for each instrument and replicate or item; or a formula."
            )
        is_default = mean is None and not any(model.mean for model in self.models)
        return replace(self, means=(null, alternative), estimator=estimator, mean_is_default=is_default)

    def for_instruments(self, count: int) -> "Question":
        """Return a named hypothesis about instruments for this many, and any other question as it is."""
        about = self.about_instruments
        if about is None or count < 2:
            return self
        if about.only_two and count > 2:
            raise DataError(
                f"{self.key} compares two instruments, and there are {count}. Use equal_repeatability if each "
                "read some subjects twice, or else keep two of them."
            )
        return replace(self, hypothesis=about.hypothesis(about.structure(count), self.key))

    def of_errors_alone(self, count: int) -> "Question | None":
        """Return the question without the covariances of the instruments' effects, if it can do without them."""
        about = self.about_instruments
        if about is None or about.errors_alone is None or count < 2:
            return None
        return replace(self, hypothesis=about.hypothesis(about.errors_alone(count), self.key))
