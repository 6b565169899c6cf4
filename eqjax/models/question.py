"""A hypothesis with its means and estimator settled, before any data are seen."""

from dataclasses import dataclass, replace

import numpy as np

from eqjax.design.levels import Instruments
from eqjax.design.means import MEANS, is_formula
from eqjax.errors import DataError, require_choice
from eqjax.models.identity import pinned
from eqjax.models.model import Hypothesis, Model, require_mean
from eqjax.models.units import has_units


@dataclass(frozen=True, eq=False)
class Question:
    hypothesis: Hypothesis
    key: str | None  # of a named hypothesis
    claim: str  # the null, in words
    means: tuple[str, str]  # the null's and the alternative's
    estimator: str = "ml"
    pivotal: tuple[str, ...] = ()  # the means under which, on complete data, the null law has no parameter
    written: tuple[str, str] | None = None  # the means as they were given, where a formula spells a named one
    mean_is_default: bool = False

    @property
    def models(self) -> tuple[Model, Model]:
        return self.hypothesis.null, self.hypothesis.alternative

    @property
    def mean(self) -> str:
        """The narrower of the two means."""
        return self.means[0] if self.has_formula else min(self.means, key=MEANS.index)

    @property
    def has_formula(self) -> bool:
        return any(map(is_formula, self.means))

    @property
    def of_instruments(self) -> bool:
        return isinstance(self.hypothesis.alternative.structure.rotation, Instruments)

    @property
    def allows_reml(self) -> bool:
        """Whether REML could take the place of ML."""
        return self.estimator == "ml" and self.means[0] == self.means[1]

    def under(self, mean: str | None, estimator: str) -> "Question":
        """With the user's options in place of the defaults."""
        require_choice("estimator", estimator, ("ml", "reml"))
        if mean is not None:
            require_mean(mean)
        null, alternative = (model.mean or mean or self.mean for model in self.models)
        if mean is not None and mean not in (null, alternative):
            raise DataError(f"{self.hypothesis} sets its own means, {null} and {alternative}. Leave `mean` out.")
        if estimator == "reml" and null != alternative:
            raise DataError(
                f"REML cannot compare the means {null!r} and {alternative!r}: their residual likelihoods are "
                "those of different data. Use estimator='ml'."
            )
        if self.of_instruments and null not in ("instrument", "free") and not is_formula(null):
            raise DataError(
                f"{self.hypothesis} gives each instrument a mean of its own. Leave `mean` out; or give 'free', "
                "for a mean for each instrument and replicate or item; or a formula."
            )
        is_default = mean is None and not any(model.mean for model in self.models)
        return replace(self, means=(null, alternative), estimator=estimator, mean_is_default=is_default)

    def at(self, times: np.ndarray) -> "Question":
        """With users' structures checked at these times, and pinned to what they compute now."""
        structures = {each: pinned(each, times) for each in dict.fromkeys(model.structure for model in self.models)}
        null, alternative = (replace(model, structure=structures[model.structure]) for model in self.models)
        return replace(self, hypothesis=replace(self.hypothesis, null=null, alternative=alternative))

    @property
    def has_units(self) -> bool:
        """Whether both structures can be fitted in another unit than the data's. Ask it after `at`."""
        return all(has_units(model.structure) for model in self.models)
