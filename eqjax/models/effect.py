"""`Effect`: a contrast or a term of the mean, as the hypothesis of a simulation."""

from typing import Any

from eqjax.arguments import reusable
from eqjax.design.mean_kinds import CONSTANT, FREE
from eqjax.errors import DataError
from eqjax.models import library
from eqjax.models.model import Hypothesis, Model
from eqjax.models.question import Question
from eqjax.models.specification import OneModel
from eqjax.models.structure import Structure


def as_model(given: Model | Structure | str) -> Model:
    return given if isinstance(given, Model) else Model(library.named(given), shared="all")


class Effect:
    """The null that a contrast of the mean is 0, for `simulate`, `power`, `sample_size` and `study`.

    Each replicate is fitted by REML, and tested as `fit(...).contrast` or `.anova` would test it. The tests are
    "kenward_roger", "satterthwaite" and, on request, "calibrated".

    Args:
        model: As in `fit`: a `Model`; or a structure or its name, which all groups then share.
        mean: A formula or a named mean; "free" by default. A planned design has the columns group (1, 2, ...),
            occasion (0, 1, ...) and time.
        contrast: One row or several, as in `fit(...).contrast`; or the name of a term, for its Type III test.
        name: What to call it in reports.

    Example:
        >>> import eqjax
        >>> print(eqjax.Effect("compound_symmetry", mean="~ group * time", contrast="group:time"))
        group:time in compound_symmetry (shared variance, correlation)
    """

    def __init__(
        self, model: Model | Structure | str, mean: str | None = None, *, contrast: Any, name: str | None = None
    ) -> None:
        self.model, self.mean, self.contrast, self.name = as_model(model), mean, reusable(contrast), name
        if contrast is None:
            raise DataError("An Effect needs a contrast: weights by the coefficients' names, or a term's name.")

    def __str__(self) -> str:
        return self.name or f"{self._in_words()} in {self.model}"

    def __repr__(self) -> str:
        return f"<Effect: {self}>"

    def _in_words(self) -> str:
        if isinstance(self.contrast, dict):
            return " + ".join(f"{'' if weight == 1 else f'{weight} '}{name}" for name, weight in self.contrast.items())
        return self.contrast if isinstance(self.contrast, str) else "a contrast"

    def question(self, mean: str | None) -> Question:
        """Return the question whose two models are this one. `mean` is the simulation's."""
        if mean is not None and self.mean not in (None, mean):
            raise DataError(f"The Effect sets its own mean, {self.mean}. Leave `mean` out.")
        usual = (CONSTANT if self.model.structure.terms else FREE).name
        one = OneModel.of(self.model, self.mean or mean or self.model.mean or usual, "reml")
        hypothesis, claim = Hypothesis(one.model, one.model, name=str(self)), f"{self._in_words()} is 0"
        return Question(hypothesis, None, claim, contrast=self.contrast, means=one.means * 2, estimator="reml")
