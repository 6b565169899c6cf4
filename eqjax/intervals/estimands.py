"""The one way from data, a model and a quantity to an estimate with its limits."""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from eqjax.data.container import Data
from eqjax.intervals.estimate import Confidence, Estimate
from eqjax.intervals.peaks import Peaks
from eqjax.intervals.pivots import by_pivot, may_have_pivot
from eqjax.intervals.profile import Profile
from eqjax.intervals.quantities import Quantity
from eqjax.intervals.search import by_profile
from eqjax.intervals.tasks import Steps, finish, side_by_side
from eqjax.models.model import Model


class Estimand(NamedTuple):
    data: Data
    model: Model  # with its mean
    quantity: Quantity

    def profile(self) -> Profile:
        return Profile(Peaks(self.data, self.model), self.quantity)


def estimate_each(estimands: Iterable[Estimand], confidence: Confidence) -> list[Estimate]:
    """Return each estimate with its limits: from an exact pivot if there is one, and otherwise from REML and r*.

    All are searched for together, and those with the same data and model share their fits.
    """
    peaks_of = cache(Peaks)

    def estimate(estimand: Estimand) -> Steps[Estimate]:
        data, model, quantity = estimand
        peaks = peaks_of(data, model)
        if may_have_pivot(model, quantity) and (exact := by_pivot(peaks.whole, quantity, confidence)):
            return exact
        return (yield from by_profile(Profile(peaks, quantity), confidence))

    return finish(side_by_side(map(estimate, estimands)))
