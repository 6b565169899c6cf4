"""Whether a model can be estimated, and whether the null lies within the alternative."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from eqjax.engine import likelihood
from eqjax.engine.analysis import project
from eqjax.engine.newton import Peak
from eqjax.engine.search import EXHAUSTIVE
from eqjax.engine.spec import Frame, Spec
from eqjax.engine.starts import GUESSES, guess, tied_point
from eqjax.errors import DataError
from eqjax.models.model import MEANS
from eqjax.numerics.tiles import Tiling
from eqjax.problem.binding import Bound, Setting

_PROBES = 8


@partial(jax.jit, static_argnums=(0, 2))
def _probe(spec: Spec, frame: Frame, count: int, variances: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Points in general position, one a lane, and whether each gives a covariance."""
    family, layout = spec.family, spec.layout
    noise = np.random.default_rng(1).normal(size=(layout.size + 1, count))[layout.slots] * layout.free[..., None]
    if family.structure.starts is None:
        entries = jax.vmap(lambda i: guess(family, frame, variances[:, None], i)[..., 0], out_axes=-1)(
            jnp.arange(count)
        )
        entries = jnp.pad(entries, ((0, family.mean_rows), (0, 0), (0, 0)))
        point = tied_point(spec, frame, entries) + 0.1 * noise
    else:
        anchor = tied_point(spec, frame, family.entries(jnp.zeros_like(frame.origin), frame))
        spread = np.where(family.flags(lambda domain: domain.logarithmic), 1.0, 0.1)
        point = anchor + spread[:, None, None] * noise
    point = jnp.where(spec.mask(lambda domain: domain.closed)[..., None], jnp.abs(point), point)
    value = likelihood.loglik(family, point, frame, likelihood.expected_blocks(family, point, frame))
    return point, jnp.isfinite(value).all(0)


def _probes(bound: Bound, setting: Setting, wanted: int) -> np.ndarray:
    count = wanted if bound.model.structure.starts else GUESSES
    points, valid = map(np.asarray, _probe(bound.spec, bound.frame, count, setting.variances))
    if not valid.any():
        raise DataError(
            f"{bound.model} returns no valid covariance: its matrix was not finite and positive definite at any "
            f"of {count} trial values of the parameters. Check the function, its domains and any fixed values."
        )
    return points[..., np.resize(np.flatnonzero(valid), wanted)]


def _flat_direction(matrix: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
    """The rows along which the likelihood does not change, if there are any."""
    if not np.all(scale > 0):
        return ~(scale > 0)
    if len(matrix) == 0:
        return None
    values, vectors = np.linalg.eigh(matrix / np.sqrt(scale)[:, None] / np.sqrt(scale))
    return None if values[0] > 1e-11 else (np.abs(vectors[:, values <= 1e-11]) > 1e-3).any(1)


def _unidentified(bound: Bound, information: np.ndarray) -> tuple[np.ndarray, int | None] | None:
    """The rows that the data say nothing of, and their group if they are one group's."""
    layout = bound.spec.layout
    if not layout.arrow:
        matrix = np.asarray(layout.dense(jnp.asarray(information[..., None])))[..., 0, 0]
        flat = _flat_direction(matrix, np.diag(matrix))
        if flat is None:
            return None
        rows, groups = np.nonzero(np.append(flat, False)[layout.slots])
        return rows, groups[0] if len(set(groups)) == 1 else None
    own, common = layout.own, layout.common
    whole = remaining = information[np.ix_(common, common)].sum(-1)
    for group, block in enumerate(np.moveaxis(information, -1, 0)):
        inner, across = block[np.ix_(own, own)], block[np.ix_(own, common)]
        if (flat := _flat_direction(inner, np.diag(inner))) is not None:
            return own[flat], group
        remaining = remaining - across.T @ np.linalg.solve(inner, across)
    flat = _flat_direction(remaining, np.diag(whole))
    return None if flat is None else (common[flat], None)


def require_identified(bound: Bound, setting: Setting) -> None:
    """The Fisher information must have full rank at some point in general position."""
    structure, design = bound.model.structure, setting.design
    if structure.starts is not None and (design.rotation != "dense" or (design.complete and design.p > 1)):
        return
    if structure.saturated and design.p > 12:  # the rank is then known without a large matrix
        pairs = np.einsum("itg,jtg,tg->ijg", design.shapes, design.shapes, design.subjects)
        if (pairs.sum(-1) if bound.spec.pooled else pairs).all():
            return
    points = _probes(bound, setting, _PROBES)
    for lane in range(_PROBES):
        information = likelihood.fisher_information(
            bound.spec.family, jnp.asarray(points[..., lane, None]), bound.frame
        )
        found = _unidentified(bound, np.nan_to_num(np.asarray(information)[..., 0]))
        if found is None:
            return
        if lane == 0:
            rows, group = found
    names = " and ".join(map(repr, dict.fromkeys(bound.labels()[row] for row in rows)))
    place = "" if group is None or len(setting.groups) == 1 else f" in group {setting.groups[group]!r}"
    raise DataError(
        f"In {bound.model}, {names} is not identified{place}: different values give the same distribution of "
        "the observed occasions. Fix or remove a parameter, share it across groups, or measure more occasions."
    )


def _ties_hold(null: Bound, alternative: Bound, rows: slice) -> bool:
    """Whether the null keeps every tie and fixed value of the alternative, in the same rows."""
    inner, outer = null.spec.layout.slots[rows], alternative.spec.layout.slots[rows]
    values, held = null.frame.fixed[rows, :, 0], alternative.frame.fixed[rows, :, 0]
    if np.any((outer < 0) & ((inner >= 0) | (values != held))):
        return False
    tied = outer >= 0
    return np.unique([outer[tied], inner[tied], values[tied]], axis=1).shape[1] == len(np.unique(outer[tied]))


def pinned_entries(null: Bound, alternative: Bound, setting: Setting) -> np.ndarray:
    """Raise unless the models are nested. Return the alternative's entries that the null holds at an edge."""
    family, layout = alternative.spec.family, alternative.spec.layout
    rows = slice(family.covariance_rows)
    pinned = np.zeros(layout.slots.shape, bool)
    nested = MEANS.index(null.mean) <= MEANS.index(alternative.mean)
    untied = null.spec.pooled or not layout.tied[rows].any()
    holds_everything = family.structure.saturated and layout.free[rows].all() and untied
    if null.model.structure is alternative.model.structure:
        nested &= _ties_hold(null, alternative, rows)
        at_zero = ~null.spec.layout.free[rows] & (null.frame.fixed[rows, :, 0] == 0)
        pinned[rows] = alternative.spec.mask(lambda domain: domain.closed)[rows] & at_zero
    elif nested and not holds_everything:
        points, frames = _probes(null, setting, _PROBES), (null.frame, alternative.frame)
        inner, outer = (replace(bound.spec, tiling=Tiling(_PROBES, _PROBES)) for bound in (null, alternative))
        peak, matched = project(inner, outer, frames, points, EXHAUSTIVE)
        nested, pinned = bool(np.all(matched)), np.asarray(_near_edge(alternative, peak).all(-1))
    if not nested:
        raise DataError(
            f"The models are not nested: the null, {null.model} with a {null.mean} mean, allows distributions that "
            f"the alternative, {alternative.model} with a {alternative.mean} mean, does not. Exchange the two, or "
            "choose a wider alternative such as Model(structures.unstructured)."
        )
    return pinned


def _near_edge(bound: Bound, peak: Peak) -> np.ndarray:
    # The score is zero at a matched boundary, so a fit may stop within rounding of it rather than on it.
    closed = bound.spec.mask(lambda domain: domain.closed)[..., None]
    return peak.at_edge | (closed & (peak.point < 1e-6))
