"""The highest maximum of a model's likelihood: climbs from several starts, more of them with more effort.

Tying a variance while each group keeps a correlation gives rival maxima: a group whose own variance is below
the common one can give way in either of its eigenvalues, and the higher the common variance, the more groups
prefer the high correlation. So one climb starts below every maximum and one above. If they meet, that is taken
for the only one. If not, the stretch between them is searched with each group on its better branch.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from eqjax.engine import programs
from eqjax.engine.newton import Peak
from eqjax.engine.spec import Frame, Spec
from eqjax.sufficient.sample import Sample

QUICK, CAREFUL, EXHAUSTIVE = range(3)
_EVALUATIONS = (20, 80, 300)  # a tile waits for its slowest replicate, so the first pass leaves those behind
_BETWEEN = (0.0, 0.25, 0.5, 0.75, 1.0)
_SCATTERED = 6
_SAME_HEIGHT = 1e-7


class Fit(NamedTuple):
    """All but `peak` are [replicates]."""

    peak: Peak
    converged: np.ndarray
    settled: np.ndarray  # more effort is not expected to find a higher maximum
    surpassed: np.ndarray  # a climb that did not converge went higher


def _height(spec: Spec, peak: Peak) -> np.ndarray:
    return peak.value if spec.layout.separable else peak.value.sum(0, keepdims=True)


def _highest(spec: Spec, peaks: Sequence[Peak]) -> Peak:
    """Unit by unit, the first of the highest converged peaks."""
    best = peaks[0]
    for peak in peaks[1:]:
        better = peak.converged & (~best.converged | (_height(spec, peak) > _height(spec, best) + 1e-9))
        best = Peak(*(np.where(better, new, old) for new, old in zip(peak, best, strict=True)))
    return best


def _on_best_branches(spec: Spec, climb: Callable[..., Peak], common: np.ndarray, low: Peak, high: Peak) -> Peak:
    first, second = (climb(np.where(spec.layout.tied[..., None], common, end.point), True) for end in (low, high))
    return climb(np.where(second.value > first.value, second.point, first.point))


def _scattered(spec: Spec, start: np.ndarray) -> Iterator[np.ndarray]:
    """Starts around the first one. Ties hold, and the means stay."""
    layout, family = spec.layout, spec.family
    spread = np.where(family.flags(lambda domain: domain.logarithmic), 1.5, 0.3) * ~family.is_mean
    for noise in np.random.default_rng(0).normal(size=(_SCATTERED, layout.size + 1)):
        yield start + (noise[layout.slots] * spread[:, None] * layout.free)[..., None]


def fit(spec: Spec, frame: Frame, blocks: Sample, effort: int, hint: Any = None, last_resort: Any = None) -> Fit:
    """`hint` replaces the first start. `last_resort` is one more, for the greatest effort.

    The quick fit of a model that starts at its peak is only that start, for the caller to check.
    """

    def climb(start: Any, held: bool = False) -> Peak:
        return programs.climb(spec, frame, blocks, start, np.int32(_EVALUATIONS[effort]), np.bool_(held))

    starts = programs.starts(spec, frame, blocks)
    if effort == QUICK and spec.starts_at_peak:
        point = starts[0]
        unchecked = np.ones(point.shape[-1], bool)
        return Fit(Peak(point, None, None, np.zeros(point.shape, bool)), unchecked, unchecked, ~unchecked)
    peaks = [climb(start) for start in (starts if hint is None else [hint, *starts[1:]])]
    if effort == QUICK and len(peaks) == 1:
        converged = peaks[0].converged.all(0)
        return Fit(peaks[0], converged, converged, np.zeros_like(converged))

    bracketed = spec.has_rivals and spec.layout.tied.any()
    if bracketed and effort > QUICK:
        low, high = peaks[:2]
        peaks += [
            _on_best_branches(spec, climb, low.point + at * (high.point - low.point), low, high) for at in _BETWEEN
        ]
        peaks.append(_on_best_branches(spec, climb, _highest(spec, peaks).point, low, high))
    if effort == EXHAUSTIVE:
        peaks += map(climb, _scattered(spec, starts[0]))
        peaks += [] if last_resort is None else [climb(last_resort)]

    best = _highest(spec, peaks)
    above = np.array([_height(spec, peak) for peak in peaks])
    with np.errstate(invalid="ignore"):  # a climb that never found a covariance is at minus infinity
        above = (above - _height(spec, best)) / (_SAME_HEIGHT + 1e-12 * np.abs(above))
    converged, surpassed = best.converged.all(0), (above > 1).any((0, 1))
    settled = converged & ~surpassed
    if effort == QUICK:
        settled &= np.all([peak.converged for peak in peaks], (0, 1)) & ~(bracketed & (above < -1).any((0, 1)))
    return Fit(best, converged, settled, surpassed)
