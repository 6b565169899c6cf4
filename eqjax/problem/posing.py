"""A model posed on a design: in the core's unit, with its equations, and checked to be estimable."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from eqjax import limits
from eqjax.core.parameterization import Mask, Parameterization
from eqjax.design.design import Design
from eqjax.errors import FitError
from eqjax.models.model import Model
from eqjax.problem.equations import constrained, equations_of
from eqjax.problem.parameterize import entries_of, holding, parameterize
from eqjax.problem.validity import require_estimable, used_up_by_the_mean


class Posed(NamedTuple):
    parameterization: Parameterization
    left_open: Mask | None  # the entries that the data do not identify, which are held at any valid value


class ScaledDesign(NamedTuple):
    """A design with its groups' labels, and the scale of the data on it."""

    design: Design
    groups: tuple[str, ...]
    unit: float  # the core sees the data divided by this
    variances: Float[np.ndarray, " groups"]  # roughly those within a subject, in that unit

    def parameterized(
        self, model: Model, mean: str, *, reml: bool, absorb: bool = True, narrower: bool = False
    ) -> Parameterization:
        """Return the model with no check. See `parameterize`."""
        design, groups, unit, variances = self
        as_given = parameterize(model, mean, design, groups, reml=reml, absorb=absorb, narrower=narrower)
        return constrained(as_given.in_units(unit, variances), list(equations_of(model, groups)), groups, unit)

    def posed(self, model: Model, mean: str, *, reml: bool, absorb: bool = True, is_tested: bool = True) -> Posed:
        """Return the model, or refuse it. Unless it `is_tested`, it can do without what the mean uses up."""
        design, groups, _, variances = self
        judged = chosen = self.parameterized(model, mean, reml=reml, absorb=absorb)
        if is_tested and not chosen.ties.unconstrained:  # the statistics then take its information as one matrix
            limits.require_parameters(str(model), 0, 0, chosen.ties.size)
        if design.means[mean].may_fit_exactly and not chosen.restricted:
            # ML would take a subject's zero distance from a mean of its own for information.
            judged = self.parameterized(model, mean, reml=True)
        left_open = None
        if not (is_tested or model.functions):
            used_up = used_up_by_the_mean(model, judged, design.means[mean], variances)
            left_open = used_up if used_up.any() and (judged.ties.free & ~used_up).any() else None
        require_estimable(model, mean, judged, design, groups, variances, left_open)
        if left_open is None:
            return Posed(chosen, None)
        if not reml:
            raise _no_ml_maximum(model, judged, left_open)
        return Posed(holding(chosen, left_open, entries_of(chosen, np.zeros(left_open.shape))), left_open)


def _no_ml_maximum(model: Model, restricted: Parameterization, used_up: Mask) -> FitError:
    labels = np.array(restricted.labels())[used_up.any(0)].tolist()
    names = " and ".join(map(repr, dict.fromkeys(labels)))
    return FitError(
        f"In {model}, part of {names} is not identified, since the mean fits its readings exactly. The ML "
        "likelihood then has no sound maximum. Use estimator='reml', which estimates the rest."
    )
