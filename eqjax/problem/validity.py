"""Whether a model can be estimated, and whether the null lies within the alternative."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
from jaxtyping import Float

from eqjax.backend.aliases import Tensor
from eqjax.backend.host.control import on_host, together
from eqjax.backend.inverses import General
from eqjax.core import likelihood
from eqjax.core.analysis import project
from eqjax.core.climbs import EXHAUSTIVE
from eqjax.core.parameterization import Mask, Parameterization
from eqjax.core.search import Maximum
from eqjax.core.starts import GUESSES, guess
from eqjax.core.surface import onto_surface, usable_start
from eqjax.core.ties import Point, Ties
from eqjax.design.design import Design
from eqjax.design.means.mean import Demands, Mean
from eqjax.errors import DataError
from eqjax.models.matrix_domains import Semidefinite
from eqjax.models.model import Model
from eqjax.models.question import Question
from eqjax.problem.equations import spells_equations
from eqjax.problem.parameterize import entries_of

_PROBES = 8
_ROUNDING = 1e-10


@on_host()
def _probe(model: Parameterization, variances: np.ndarray, index: int, move: Point) -> tuple[Point, bool]:
    """Return a point in general position that obeys the model, and whether it gives a covariance."""
    if model.structure.user_defined:
        entries: Point = np.pad(guess(model, variances, index), ((0, 0), (0, model.mean_rows)))
    else:
        entries = model.entries(np.zeros_like(move))
    point = model.coordinates(entries) + move
    point = onto_surface(model, usable_start(model, np.where(model.closed, np.abs(point), point)))
    return point, all(np.isfinite(General(matrix).logdet).all() for _, matrix in likelihood.normals(model, point))


def probes(model: Model, parameterized: Parameterization, variances: np.ndarray) -> Iterator[np.ndarray]:
    """Yield valid points in general position."""
    ties, is_built_in = parameterized.ties, not model.structure.user_defined
    count = _PROBES if is_built_in else GUESSES
    spread = np.where(parameterized.flags(lambda domain: domain.logarithmic) & is_built_in, 1.0, 0.1)
    moves = spread * np.random.default_rng(1).normal(size=(ties.size + 1, count)).T[:, ties.slots] * ties.free
    is_any_point_valid = (
        is_built_in and (ties.free | parameterized.always_one).all() and parameterized.equations is None
    )
    if is_any_point_valid:
        yield from np.where(parameterized.closed, np.abs(moves), moves)
        return
    tried = (_probe(parameterized, variances, index, move) for index, move in enumerate(moves))
    point = None
    for point in islice((point for point, valid in tried if valid), _PROBES):
        yield point
    if point is None:
        raise DataError(
            f"{model} returns no valid covariance: its matrix was not finite and positive definite at any "
            f"of {count} trial values of the parameters. Check the function, its domains and any fixed values."
        )


def projections(
    null: Parameterization, points: Iterable[np.ndarray], alternative: Parameterization
) -> list[tuple[Maximum, bool]]:
    """Return the alternative's fit to each of these points of the null, and whether it matches it."""
    return together(project, [(null, point, alternative, np.int64(EXHAUSTIVE)) for point in points])


def _flat_direction(matrix: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
    """Return the rows along which the likelihood does not change, if there are any."""
    if not np.all(scale > 0):
        return ~(scale > 0)
    if len(matrix) == 0:
        return None
    values, vectors = np.linalg.eigh(matrix / np.sqrt(scale)[:, None] / np.sqrt(scale))
    return None if values[0] > 1e-11 else (np.abs(vectors[:, values <= 1e-11]) > 1e-3).any(1)


@on_host()
def _unidentified(
    ties: Ties, information: Float[np.ndarray, "parts rows rows"]
) -> tuple[np.ndarray, int | None] | None:
    """Return the rows that the data say nothing of, and their group if they are one group's."""
    if not ties.arrow:
        matrix = ties.dense(information)[0]
        flat = _flat_direction(matrix, np.diag(matrix))
        if flat is None:
            return None
        rows, groups = np.nonzero(np.append(flat, False)[ties.slots.T])
        return rows, groups[0] if len(set(groups)) == 1 else None
    own, common = ties.own, ties.common
    whole = remaining = information.sum(0)[np.ix_(common, common)]
    for group, block in enumerate(information):
        inner, across = block[np.ix_(own, own)], block[np.ix_(own, common)]
        if (flat := _flat_direction(inner, np.diag(inner))) is not None:
            return own[flat], group
        remaining = remaining - across.T @ np.linalg.solve(inner, across)
    flat = _flat_direction(remaining, np.diag(whole))
    return None if flat is None else (common[flat], None)


def _is_plainly_identified(parameterized: Parameterization, mean: Mean) -> bool:
    structure = parameterized.structure
    if structure.user_defined or structure.parts:
        return False
    p = parameterized.p
    grows = any(domain.entries(p + 1) > domain.entries(p) for domain in structure.domains.values())
    every_occasion = grows or parameterized.rotation.instruments > 0
    return mean.leaves_enough(
        Demands(structure.least_occasions, every_occasion, structure.saturated, parameterized.pooled)
    )


def _diagonal(parameterized: Parameterization, information: np.ndarray) -> Float[np.ndarray, "groups rows"]:
    return np.einsum("pii->pi", information).reshape(parameterized.ties.slots.shape)


def _with_known_mean(restricted: Parameterization) -> Parameterization:
    """Return the model with regressors of zero. They use up nothing, and the model keeps its compiled programs."""
    blocks = (
        block if block.regressors is None else block._replace(regressors=np.zeros(block.regressors.shape))
        for block in restricted.blocks
    )
    return replace(restricted, blocks=tuple(blocks))


@on_host()
def information_at(parameterized: Parameterization, point: np.ndarray) -> tuple[np.ndarray, Mask]:
    """Return the Fisher information, and the entries that would have some if the mean were known, but have none.

    REML leaves rounding errors in the place of what the mean uses up. They are set to 0 here.
    """
    information = np.nan_to_num(likelihood.fisher_information(parameterized, point))
    left = _diagonal(parameterized, information)
    if not parameterized.restricted or left.min() > _ROUNDING * max(left.max(), 1.0):
        return information, np.zeros(left.shape, bool)
    whole = _diagonal(
        parameterized, np.nan_to_num(likelihood.fisher_information(_with_known_mean(parameterized), point))
    )
    used_up = (left <= _ROUNDING * whole) & (whole > 0)
    kept = ~used_up.reshape(len(information), -1)
    return information * kept[:, None] * kept[..., None], used_up


def used_up_by_the_mean(model: Model, restricted: Parameterization, mean: Mean, variances: np.ndarray) -> Mask:
    """Return the free entries on which a residual likelihood does not depend, since the mean fits their readings."""
    slots = restricted.ties.slots
    if _is_plainly_identified(restricted, mean):
        return np.zeros(slots.shape, bool)
    information, used_up = information_at(restricted, next(probes(model, restricted, variances)))
    informed = slots[_diagonal(restricted, information) > 0]
    return restricted.ties.free & np.isin(slots, slots[used_up]) & ~np.isin(slots, informed)


def _require_subjects(model: Parameterization, design: Design, groups: tuple[str, ...]) -> None:
    structure, slots = model.structure, model.ties.slots[:, 0]
    needed = structure.least_freedom(design.p)
    freedom = np.bincount(slots + 1, design.n - 1)[slots + 1]
    too_small = np.flatnonzero((freedom < needed) & (slots >= 0))
    if needed > 1 and too_small.size:
        members = slots == slots[too_small[0]]
        place = f"group {groups[too_small[0]]!r} has" if members.sum() == 1 else "the groups together have"
        raise DataError(
            f"Too few subjects for the {structure.name} covariance of {design.p} occasions: {place} "
            f"{design.n[members].sum()}, and at least {needed + members.sum()} are needed. Use fewer occasions, or "
            "a structure with fewer parameters; the equicorrelation tests work at any p."
        )


def require_estimable(
    model: Model,
    mean: str,
    parameterized: Parameterization,
    design: Design,
    groups: tuple[str, ...],
    variances: np.ndarray,
    left_open: Mask | None = None,
) -> None:
    """Refuse too few subjects, or a Fisher information that has full rank at no point in general position.

    The entries that are `left_open` need no information.
    """
    _require_subjects(parameterized, design, groups)
    if _is_plainly_identified(parameterized, design.means[mean]):
        return
    ties = parameterized.ties if left_open is None else parameterized.ties.without(left_open)
    faults = []
    for point in probes(model, parameterized, variances):
        information, used_up = information_at(parameterized, point)
        if (fault := _unidentified(ties, information)) is None:
            return
        faults.append(fault)
    rows, group = faults[0]
    names = " and ".join(map(repr, dict.fromkeys(parameterized.labels()[row] for row in rows)))
    place = "" if group is None or len(groups) == 1 else f" in group {groups[group]!r}"
    unidentified = f"In {model}, {names} is not identified{place}"
    if model.structure.terms:
        raise DataError(
            f"{unidentified}. A term needs two levels or more, and levels that differ from another term's, from the "
            "single readings and from those that the mean fits. Leave a term out, or share it across groups."
        )
    suspects = np.arange(len(groups)) if group is None else [group]
    if np.all(design.n[suspects] < 2):
        raise DataError(
            f"Group {groups[suspects[0]]!r} has one subject, which says nothing of how subjects vary. {unidentified}. "
            "Add subjects, fix or share that parameter in both models, or leave the group out."
        )
    if not design.repeated[suspects].any():
        raise DataError(
            f"Group {groups[suspects[0]]!r} has one measurement a subject, which says nothing of a correlation. "
            f"{unidentified}. Fix or share that parameter in both models; or check that `subject` names the column "
            "that repeats, or that `value` lists every occasion's column."
        )
    if used_up[:, rows].any():
        raise DataError(
            f"{unidentified}: the mean fits the readings that would tell of it exactly, as it does at a visit with one "
            "subject a group. Leave those readings out, give the mean fewer terms, or choose a structure with one "
            "variance for all occasions."
        )
    raise DataError(
        f"{unidentified}: different values give the same distribution of the observed occasions. Fix or remove a "
        "parameter, share it across groups, measure more occasions, or give the mean fewer terms."
    )


def _ties_hold(null: Parameterization, alternative: Parameterization, rows: slice) -> bool:
    """Say whether the null keeps every tie and fixed value of the alternative, in the same rows."""
    inner, outer = null.ties.slots[:, rows], alternative.ties.slots[:, rows]
    values, held = null.fixed[:, rows], alternative.fixed[:, rows]
    if np.any((outer < 0) & ((inner >= 0) | (values != held))):
        return False
    tied = outer >= 0
    return np.unique([outer[tied], inner[tied], values[tied]], axis=1).shape[1] == len(np.unique(outer[tied]))


def _singular(model: Parameterization, entries: Tensor, tolerance: float) -> Mask:
    """Flag one folded entry of a semidefinite matrix for each of its eigenvalues that is zero."""
    is_zero = np.zeros(model.ties.slots.shape, bool)
    for _, domain, rows in model.parameters():
        if isinstance(domain, Semidefinite):
            values = np.linalg.eigvalsh(domain.unpack(entries[:, rows] / model.width[:, rows], model.p))
            is_zero[:, rows.start + np.flatnonzero(domain.folds())] = values <= tolerance
    return is_zero & model.folded


def entries_held_at_edge(
    question: Question,
    design: Design,
    groups: tuple[str, ...],
    null: Parameterization,
    alternative: Parameterization,
    variances: np.ndarray,
) -> Mask:
    """Raise unless the models are nested. Return the alternative's entries that the null holds at an edge."""
    ties, rows = alternative.ties, slice(alternative.covariance_rows)
    at_edge = np.zeros(ties.slots.shape, bool)
    narrow, wide = (design.means[mean] for mean in question.means)
    nested = wide.holds(narrow)
    untied = null.pooled or not ties.tied[:, rows].any()
    holds_everything = alternative.structure.saturated and ties.free[:, rows].all() and untied
    holds_everything &= alternative.equations is None
    is_alike = null.structure is alternative.structure
    is_spelled = is_alike and _ties_hold(null, alternative, rows) and spells_equations(*question.models, groups)
    # A function may say what a tie or another function says, and only a fit can show that.
    if is_spelled or (is_alike and null.equations is None and alternative.equations is None):
        nested &= is_spelled
        at_edge[:, rows] = alternative.closed[:, rows] & ~null.ties.free[:, rows] & (null.fixed[:, rows] == 0)
        at_edge[:, rows] |= _singular(alternative, null.fixed, 1e-12)[:, rows] & ~null.ties.free[:, rows]
    elif nested and not holds_everything:
        at_edge[:] = True
        for projected, matched in projections(null, probes(question.models[0], null, variances), alternative):
            # The score is zero at a matched boundary, so a fit may stop within rounding of it rather than on it.
            reached = (projected.at_edge & ~alternative.folded) | (alternative.closed & (projected.point < 1e-6))
            if alternative.folded.any():
                reached |= _singular(alternative, entries_of(alternative, projected.point), 1e-4)
            at_edge &= reached
            if not (nested := bool(matched)):
                break
    if not nested:
        null_words, alternative_words = map("{} with the mean {!r}".format, question.models, question.means)
        raise DataError(
            f"The models are not nested: the null, {null_words}, allows distributions that the alternative, "
            f"{alternative_words}, does not. Exchange the two, or choose a wider alternative such as "
            "Model(structures.unstructured)."
        )
    return at_edge
