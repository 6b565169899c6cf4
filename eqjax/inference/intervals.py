"""Confidence intervals: from an F pivot where there is one, and otherwise from the profile's r*."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from eqjax.backend.compiling import compile_ahead
from eqjax.core.parameterization import Parameterization
from eqjax.design.design import Squares
from eqjax.design.patterns import PatternDesign
from eqjax.design.sample import times_power
from eqjax.errors import DataError, FitError, require_choice
from eqjax.inference.estimates import Fit
from eqjax.inference.observed import Observed
from eqjax.inference.profile import Profile, Target
from eqjax.models import library
from eqjax.models.domains import Positive
from eqjax.problem.given_values import listed

_MOST_GROUPS_PAIRED = 6
_FURTHEST = 25.0  # on the search's logarithmic scale; a limit beyond it is the end of the range
_SAME_ROOT = 1e-4


class Limits(NamedTuple):
    lower: float
    upper: float
    method: str


def _free_scalars(model: Parameterization) -> Iterator[tuple[str, np.ndarray]]:
    """Each scalar parameter that is fixed nowhere, with its slot in each group."""
    for name, domain, rows in model.parameters():
        if domain.shape(model.p) == () and model.ties.free[:, rows].all():
            yield name, model.ties.slots[:, rows.start]


def _of_instruments(observed: Observed, pairs: list[tuple[str, ...]]) -> Iterator[tuple[int, Target]]:
    """Group by group, for the parameter under test."""
    question, names = observed.problem.question, observed.data.instruments or ()
    (name,), everyone = question.hypothesis.null.equal, tuple(range(len(names)))
    for label in observed.data.groups:
        if question.key == "equal_precision":
            yield 1, Target(name, "ratio", (label,), everyone)
            continue
        yield from ((1, Target(name, "value", (label,), (index,))) for index in everyone)
        kind = "ratio" if name == "error_variance" else "difference"
        yield from ((1, Target(name, kind, (label,), tuple(map(names.index, pair)))) for pair in pairs)
        yield 0, Target(name, "value", (label,), everyone)


def targets(observed: Observed, pairs: list[tuple[str, ...]]) -> Iterator[tuple[int, Target]]:
    """What has an interval, with the model it is taken in: the null (0) or the alternative (1)."""
    problem, groups = observed.problem, observed.data.groups
    if problem.question.of_instruments:
        yield from _of_instruments(observed, pairs)
        return
    common = {name: slots for name, slots in _free_scalars(problem.null) if np.all(slots == slots[0])}
    for name, slots in _free_scalars(problem.alternative):
        if name == "variance" and not observed.data.has_scale:
            continue
        if len(set(slots.tolist())) < len(groups):
            if np.all(slots == slots[0]):
                common.pop(name, None)
                yield 1, Target(name, "value", groups)
            continue
        yield from ((1, Target(name, "value", (label,))) for label in groups)
        if len(groups) == 1:
            common.pop(name, None)
        elif name in common:
            scale = isinstance(problem.alternative.structure.domains[name], Positive)
            for kind in ("difference", "ratio")[: 1 + scale]:
                yield from ((1, Target(name, kind, labels)) for labels in pairs)
    yield from ((0, Target(name, "value", groups)) for name in common)


def _f_pivot(top: float, top_df: float, bottom: float, bottom_df: float, level: float) -> np.ndarray:
    """Limits for the ratio of two variances."""
    return top / top_df * bottom_df / bottom / special.fdtri(top_df, bottom_df, np.array([1 + level, 1 - level]) / 2)


def _exactly(ends: np.ndarray) -> Limits:
    return Limits(float(ends[0]), float(ends[1]), "exact")


def instrument_squares(observed: Observed, target: Target) -> tuple[Squares, Squares, int] | None:
    """Return one instrument's squares between and within subjects, and its readings of each, if those are equal."""
    design, mean, sample = observed.problem.design, observed.problem.question.means[1], observed.sample
    group, (index,) = observed.problem.groups.index(target.groups[0]), target.instruments
    sizes = design.block_patterns[0][group, np.asarray(design.laws(True)[0].averaged)[group] > 0, index]
    if (len(sizes) > 1 and not observed.data.complete) or not sizes[0]:
        return None
    between, within = design.residual_squares(sample, mean, 0, index), design.residual_squares(sample, mean, 1 + index)
    return Squares(between.sums[group], between.df[group]), Squares(within.sums[group], within.df[group]), int(sizes[0])


def _exact_for_instruments(observed: Observed, target: Target, level: float) -> Limits | None:
    """Each instrument's errors have a chi-square of their own."""
    problem, chosen = observed.problem, list(target.instruments)
    errors = problem.design.error_squares(observed.sample, problem.question.means[1])
    sums, dfs = (each[problem.groups.index(target.groups[0]), chosen] for each in errors)
    if not dfs.all() or (target.parameter == "reliability" and len(chosen) > 1):
        return None
    if target.kind == "ratio":
        return _exactly(_f_pivot(sums[0], dfs[0], sums[1], dfs[1], level))
    if target.parameter == "error_variance":
        ends = sums.sum() / special.chdtri(dfs.sum(), np.array([1 - level, 1 + level]) / 2)
        return _exactly(times_power(ends, problem.unit, 2))
    if (squares := instrument_squares(observed, target)) is None:
        return None
    between, within, size = squares
    ratio = _f_pivot(float(between.sums), float(between.df), float(within.sums), float(within.df), level)
    return _exactly(np.maximum(ratio - 1, 0.0) / (ratio + size - 1))


def exact_limits(observed: Observed, which: int, target: Target, level: float) -> Limits | None:
    problem, design = observed.problem, observed.problem.design
    if problem.question.of_instruments and not problem.question.has_formula:
        return _exact_for_instruments(observed, target, level)
    if not isinstance(design, PatternDesign):
        return None
    model, members = problem.question.models[which], [problem.groups.index(label) for label in target.groups]
    sums = [float(block.scatter[members, :, 0, 0].sum()) for block in observed.sample]
    dfs = [float(df[members].sum()) for df, _, _ in design.rotation.laws(design)]
    one_covariance = problem.pair[which].pooled or (len(members) == 1 and not model.shared)
    sizes = design.sizes[members][design.subjects[members] > 0]
    symmetric = model.structure is library.compound_symmetry and design.rotation == model.structure.rotation
    if not (symmetric and (target.parameter, target.kind) == ("correlation", "value") and one_covariance):
        return None
    if model.fixed or np.ptp(sizes):
        return None
    flat = problem.question.means[which] == "constant"
    ratio = _f_pivot(sums[0], dfs[0], sums[1] + flat * sums[2], dfs[1] + flat * dfs[2], level)
    return _exactly((ratio - 1) / (ratio + sizes[0] - 1))


def search_scale(profile: Profile, size: float) -> Callable[[float], float]:
    """A map from the real line onto the target's range that takes 0 to the estimate."""
    (low, high), estimate = profile.pinned.limits(), profile.estimate
    if np.isfinite(high):
        centre = special.logit(np.clip((estimate - low) / (high - low), 1e-9, 1 - 1e-9))
        return lambda x: low + (high - low) * special.expit(np.clip(centre + x, -_FURTHEST, _FURTHEST))
    if np.isfinite(low):
        return lambda x: (estimate if 0 < estimate < np.inf else size) * np.exp(x)
    return lambda x: estimate + size * np.sinh(x)


def from_profile(profile: Profile, size: float, level: float) -> Limits:
    """Quick fits find each limit, and the widest search confirms it.

    Where the constrained fit leaps to another maximum, r* leaps too and means little. Then r's limit also counts.
    """
    from scipy.optimize import brentq

    value_at, quantile = search_scale(profile, size), special.ndtri((1 + level) / 2)

    @cache
    def roots(x: float, quickly: bool) -> tuple[float, float]:
        return profile.roots(value_at(x), quickly=quickly)

    def crossing(root: Callable[[float], float], side: int) -> float:
        def excess(x: float) -> float:
            return -side * root(x) - quantile

        inside = excess(0.0) < 0
        near, step = 0.0, 0.25 * side * (1 if inside else -1)
        while abs(near) < _FURTHEST:
            if (excess(near + step) < 0) != inside:
                return brentq(excess, near, near + step, xtol=1e-9)
            near, step = near + step, 1.6 * step
        return np.copysign(np.inf, step)

    def limit(side: int) -> tuple[float, bool]:
        x = crossing(lambda x: roots(x, True)[1], side)
        regular = np.isinf(x) or abs(side * roots(x, False)[1] + quantile) < _SAME_ROOT
        if not regular:
            x = side * max(side * x, side * crossing(lambda x: roots(x, False)[0], side))
        return profile.pinned.limits()[bool(x > 0)] if np.isinf(x) else float(value_at(x)), regular

    (lower, upper), regular = zip(limit(-1), limit(1), strict=True)
    if not profile.corrected:
        return Limits(lower, upper, "r (estimate on a boundary)")
    return Limits(lower, upper, "r*" if all(regular) else "r* or r, the wider (irregular profile)")


def _estimate(fit: Fit, target: Target, groups: tuple[str, ...]) -> tuple[float, float]:
    """The estimate, and a size for its steps."""
    values = fit.params[target.parameter][[groups.index(label) for label in target.groups]]
    first, *rest = (values[:, target.instruments] if target.instruments else values).ravel()
    if target.kind == "ratio":
        return (first / rest[0] if rest[0] else np.inf), 1.0
    size = max(abs(first), *np.abs(rest), 0.0) if rest else abs(first)
    if size == 0:  # a variance component on its boundary takes the size of its neighbours
        size = max(float(np.abs(value).max()) for value in fit.params.values())
    return (first if target.kind == "value" else first - rest[0]), size


def _describe(observed: Observed, target: Target) -> str:
    data = observed.data
    labels = [(data.instruments or ())[index] for index in target.instruments] or target.groups
    joined = {"difference": " - ", "ratio": " / "}.get(target.kind, "").join(labels)
    name = "common" if target.kind == "value" and len(labels) > 1 else joined
    return name + f" in {target.groups[0]}" * bool(target.instruments and len(data.groups) > 1)


def _pairs(observed: Observed, contrasts: Any) -> list[tuple[str, ...]]:
    groups = observed.data.groups if observed.problem.question.key == "equal_precision" else observed.compared
    if isinstance(contrasts, bool):
        return list(combinations(groups, 2)) if contrasts and len(groups) <= _MOST_GROUPS_PAIRED else []
    pair = tuple(map(str, listed(contrasts)))
    if len(pair) != 2 or pair[0] == pair[1]:
        raise DataError(f"contrasts takes True, False or the labels of two different groups, not {contrasts!r}.")
    for label in pair:
        require_choice("group", label, groups)
    return [pair]


def _row(
    observed: Observed, fit: Fit, which: int, target: Target, known: Limits | None, level: float
) -> dict[str, Any]:
    estimate, size = _estimate(fit, target, observed.data.groups)
    try:
        limits = known or from_profile(Profile(observed, which, target), size, level)
    except FitError:
        limits = Limits(np.nan, np.nan, "none: a constrained fit failed")
    names = {"parameter": target.parameter, "kind": target.kind, "groups": _describe(observed, target)}
    return {**names, "estimate": float(estimate), **limits._asdict(), "level": level, "assumes": "normal data"}


def interval_rows(observed: Observed, fits: tuple[Fit, Fit], level: float, contrasts: Any) -> Iterator[dict[str, Any]]:
    """Their programs start to compile at once, so the caller can load pandas meanwhile."""
    exact = {each: exact_limits(observed, *each, level) for each in targets(observed, _pairs(observed, contrasts))}
    if not exact:
        raise DataError("Neither model has a scalar parameter to give an interval for. See `standard_errors` instead.")
    one_of_a_kind = {
        (which, target.parameter, target.kind): (which, target)
        for (which, target), limits in exact.items()
        if limits is None
    }
    for which, target in one_of_a_kind.values():
        compile_ahead(Profile(observed, which, target).rehearse)
    return (_row(observed, fits[which], which, target, known, level) for (which, target), known in exact.items())


def profile_rows(
    observed: Observed, fits: tuple[Fit, Fit], parameter: str, label: str | None, level: float
) -> list[dict[str, Any]]:
    """The curve a little beyond the interval of one target, named as in the table of intervals."""
    known = {
        (each.parameter, _describe(observed, each)): (which, each)
        for which, each in targets(observed, _pairs(observed, True))
    }
    require_choice("parameter", parameter, dict.fromkeys(name for name, _ in known))
    labels = [groups for name, groups in known if name == parameter]
    label = ("common" if "common" in labels else labels[0]) if label is None else str(label)
    require_choice("entry of the column 'groups'", label, labels)
    which, target = known[parameter, label]
    size = _estimate(fits[which], target, observed.data.groups)[1]
    profile = Profile(observed, which, target)
    value_at, reach = search_scale(profile, size), special.ndtri((1 + level) / 2) + 0.5

    def end(side: int) -> float:
        steps = side * 0.02 * 1.3 ** np.arange(23)
        return value_at(next((x for x in steps if -side * profile.roots(value_at(x))[1] > reach), steps[-1]))

    values = (np.geomspace if profile.pinned.limits() == (0, np.inf) else np.linspace)(end(-1), end(1), 61)
    names = {"parameter": parameter, "groups": label}
    return [
        {**names, "value": value, "w": r * r, "r": r, "r_star": r_star}
        for value, (r, r_star) in zip(values, map(profile.roots, values), strict=True)
    ]
