"""A hypothesis with its means and estimator settled, before any data are seen."""

from dataclasses import dataclass, replace

import numpy as np

from eqjax.design.dense import DENSE
from eqjax.design.levels import EXCHANGEABLE, INSTRUMENTS
from eqjax.design.rotation import Rotation
from eqjax.errors import DataError, require_choice
from eqjax.models.identity import pinned
from eqjax.models.model import MEANS, Hypothesis, Model
from eqjax.models.units import has_units


@dataclass(frozen=True, eq=False)
class Question:
    hypothesis: Hypothesis
    key: str | None  # of a named hypothesis
    claim: str  # the null, in words
    means: tuple[str, str]  # the null's and the alternative's
    estimator: str = "ml"
    pivotal: tuple[str, ...] = ()  # the means under which, on complete data, the null law has no parameter
    stand_in: str | None = None  # an exact classical test that spares resampling

    @property
    def models(self) -> tuple[Model, Model]:
        return self.hypothesis.null, self.hypothesis.alternative

    @property
    def mean(self) -> str:
        """The narrower of the two means."""
        return min(self.means, key=MEANS.index)

    @property
    def allows_reml(self) -> bool:
        """Whether REML could take the place of ML."""
        return self.estimator == "ml" and self.means[0] == self.means[1]

    def under(self, mean: str | None, estimator: str) -> "Question":
        """With the user's options in place of the defaults."""
        require_choice("estimator", estimator, ("ml", "reml"))
        if mean is not None:
            require_choice("mean", mean, MEANS)
        null, alternative = (model.mean or mean or self.mean for model in self.models)
        if mean is not None and mean not in (null, alternative):
            raise DataError(f"{self.hypothesis} sets its own means, {null} and {alternative}. Leave `mean` out.")
        if estimator == "reml" and null != alternative:
            raise DataError(
                f"REML cannot compare a {null} mean with a {alternative} one: their residual likelihoods are "
                "those of different data. Use estimator='ml'."
            )
        if self.mean == "instrument" and null != "instrument":
            raise DataError(f"{self.hypothesis} gives each instrument one mean. Leave `mean` out.")
        return replace(self, means=(null, alternative), estimator=estimator)

    def rotation(self, aligned: bool) -> Rotation:
        """The one that splits both covariances and both means into the smallest blocks."""
        rotations = {model.structure.rotation for model in self.models}
        if INSTRUMENTS in rotations:
            return INSTRUMENTS
        blockwise = set(self.means) == {"constant"} or (set(self.means) == {"free"} and aligned)
        return EXCHANGEABLE if rotations == {EXCHANGEABLE} and blockwise else DENSE

    def at(self, times: np.ndarray) -> "Question":
        """With users' structures checked at these times, and pinned to what they compute now."""
        structures = {each: pinned(each, times) for each in dict.fromkeys(model.structure for model in self.models)}
        null, alternative = (replace(model, structure=structures[model.structure]) for model in self.models)
        return replace(self, hypothesis=replace(self.hypothesis, null=null, alternative=alternative))

    @property
    def has_units(self) -> bool:
        """Whether both structures can be fitted in another unit than the data's. Ask it after `at`."""
        return all(has_units(model.structure) for model in self.models)
