"""The design of a study that has no data yet: from its sizes, or copied from another study's."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from eqjax import limits
from eqjax.arguments import whole_number
from eqjax.data.arrays import as_factors, as_occasions
from eqjax.data.container import Data
from eqjax.design.design import Design
from eqjax.design.from_counts import complete_counts, design_of_counts
from eqjax.errors import DataError
from eqjax.models import library
from eqjax.models.question import Question
from eqjax.models.specification import Specification
from eqjax.models.structure import Structure
from eqjax.problem.choice import design_for, needs_design_matrix, rotation_for, suited
from eqjax.problem.given_values import by_group, listed
from eqjax.problem.usable_rows import usable_rows


class Sizes(NamedTuple):
    """The arguments of `simulate` that describe a study, as they were given."""

    n: int | Sequence[int] | None = None
    p: int | Sequence[int] | None = None
    q: int | None = None
    times: Iterable[float] | None = None
    dropout: Sequence[float] | Sequence[Sequence[float]] | None = None
    factors: Mapping[str, Iterable[object] | int] | None = None


class Planned(NamedTuple):
    question: Question  # with users' structures checked, and any formula that spells a named mean replaced
    design: Design
    groups: tuple[str, ...]
    like: Data | None  # data that have this design


def plan(
    question: Question,
    sizes: Sizes,
    like: Data | None,
    truth: Structure | None = None,
    *,
    keeps_occasions: bool = False,
    splits_truth: bool = False,
) -> Planned:
    """Return the design that has these sizes, or that of the data that it is `like`.

    Args:
        truth: The structure that data will be drawn from. A design with a design matrix always splits it.
        keeps_occasions: Whether the design must know which occasions are missing, and not only how many.
        splits_truth: Whether any design must split the truth.
    """
    also = [truth] if truth and splits_truth else []
    if like is None:
        if (crossed := _crossed(sizes, [*question.structures, *filter(None, [truth])])) is not None:
            sizes = sizes._replace(p=len(as_factors(crossed, [])[0].of_occasion), times=None)
        if question.needs_instruments:
            usual = truth.rotation.instruments if truth else 0
            by_instrument = _readings_by_instrument(sizes, usual or 2)
            sizes, question = sizes._replace(p=by_instrument, q=None), question.for_instruments(len(by_instrument))
        design = _of_sizes(question, sizes, also)
        if sizes.dropout is None and crossed is None and not needs_design_matrix(question, None):
            groups = tuple(str(group + 1) for group in range(len(design.n)))
            return Planned(question.at(design.structure_times, len(design.n)), design, groups, None)
        like = _blank(design, sizes.dropout, crossed)
        like = usable_rows(like, (), question.structures)  # so its notes on shared levels draw no warning
    elif not isinstance(like, Data) or any(given is not None for given in sizes):
        raise DataError(
            "design takes an eqjax.Data, whose sizes, gaps and covariates replace n, p, q, times, factors and dropout."
        )

    like = reported_rows(like, question)
    question = suited(like, question)
    has_matrix = needs_design_matrix(question, like) or like.has_own_times or not rotation_for(question, like).counted
    if truth and has_matrix:
        also = [truth]
    elif keeps_occasions and not (like.complete or like.exchangeable):
        also = [library.unstructured, *also]
    design = design_for(question, like, also, by_matrix=keeps_occasions and like.has_repeats)
    return Planned(question.at(design.structure_times, len(design.n), like.factors), design, like.groups, like)


def reported_rows(data: Data, specification: Specification) -> Data:
    """Return the `usable_rows`, and give their notes as warnings, for a caller that has no result to carry them."""
    usable = usable_rows(data, specification.means, specification.structures)
    for note in usable.notes:
        if note not in data.notes:
            warnings.warn(note, stacklevel=5)
    return usable


def _crossed(sizes: Sizes, structures: list[Structure]) -> Mapping[str, Iterable[object] | int] | None:
    """Return the two factors of a planned design. For a separable structure, `p` may list their levels."""
    if sizes.factors is not None:
        if not isinstance(sizes.factors, Mapping) or any(
            given is not None for given in (sizes.p, sizes.q, sizes.times)
        ):
            raise DataError("factors maps two names to their levels, in place of p, q and times.")
        return sizes.factors
    if len(levels := listed(sizes.p)) != 2 or not any(structure.parts for structure in structures):
        return None
    first, second = (whole_number("p", count, 1, 10**3) for count in levels)
    return {"first": first, "second": list(as_occasions(sizes.times, second, [])[1])}


def _subjects_gone(dropout: object, design: Design, p: int) -> np.ndarray:
    """Return how many of each group are gone at each occasion. Half a subject counts as one."""
    if design.instrument_of is not None:
        raise DataError("dropout is for occasions in time. For gaps in instruments' readings, give a design to copy.")
    shares = by_group("dropout", dropout, (p,), len(design.n))
    if not np.iterable(dropout) or not (
        (shares[:, 0] == 0).all() and (np.diff(shares) >= 0).all() and shares.max() < 1
    ):
        raise DataError(
            f"dropout gives the share that is gone at each of the {p} occasions, such as [0, 0.1, 0.2]. It "
            f"starts at 0, never falls and stays below 1, which {dropout!r} does not."
        )
    gone = np.floor(shares * design.n[:, None] + 0.5 + 1e-9)
    if (gone[:, -1] == design.n).any():
        raise DataError("With this dropout, a group has no subject left at the last occasion. Use more subjects.")
    return gone


def _blank(design: Design, dropout: object, crossed: Mapping[str, Iterable[object] | int] | None) -> Data:
    """Return data of zeros with this design, so that a formula has the columns group, occasion and time."""
    limits.require_design_matrix(design.observations, 1)
    zeros = [np.zeros(shape) for shape in zip(design.n, design.largest, strict=True)]
    if dropout is not None:  # of two factors, the second is the one in time
        visit = np.arange(design.p) if crossed is None else np.array(as_factors(crossed, [])[1].of_occasion)
        for matrix, gone in zip(zeros, _subjects_gone(dropout, design, visit.max() + 1)[:, visit], strict=True):
            matrix[np.arange(len(matrix))[::-1, None] < gone[: matrix.shape[1]]] = np.nan
    data = Data.from_arrays(zeros, occasions=design.times if crossed is None else crossed)
    if design.instrument_of is None:
        return data
    names = tuple(str(index + 1) for index in range(design.instrument_of.max() + 1))
    replicate_of = np.arange(design.p) - np.searchsorted(design.instrument_of, design.instrument_of)
    return data.read_by(names, design.instrument_of, replicate_of)


def _readings_by_instrument(sizes: Sizes, usual_count: int) -> list[int]:
    """Return each instrument's readings. `p` lists them all; or is the first one's, with `q`; or is that of all."""
    given = listed(sizes.p)
    if sizes.p is None or (sizes.q is None and len(given) > 1):
        return given
    if len(given) > 1:
        raise DataError("p lists every instrument's readings, so leave q out.")
    if sizes.q is None:
        return given * usual_count
    return [*given, *(whole_number("q", count, 1, 10**6) for count in listed(sizes.q))]


def _of_sizes(question: Question, sizes: Sizes, also: list[Structure]) -> Design:
    if sizes.n is None or listed(sizes.p) == [None]:
        raise DataError("Give n, the size of each group, and p, the number of occasions; or a design to copy.")
    n = np.array([whole_number("Each group size in n", size, 1, 10**12) for size in listed(sizes.n)], int)
    p = np.array([whole_number("p", count, 1, 10**6) for count in listed(sizes.p)], int)
    instrument_of = None
    if question.needs_instruments:
        instrument_of = np.repeat(np.arange(len(p)), p)
        p = p.sum(keepdims=True)
    if len(n) == 0 or len(p) not in (1, len(n)):
        raise DataError(f"n lists {len(n)} groups and p has {len(p)} values. Give one p, or one a group.")
    if sizes.q is not None:
        raise DataError(
            "q is the number of readings by a second instrument, and this hypothesis has none. Leave it out."
        )
    rotation = rotation_for(question, None, also).counted
    assert rotation is not None
    _, times, _ = as_occasions(sizes.times, int(p.max()), [])
    counts = complete_counts(rotation, n, np.broadcast_to(p, n.shape), times, instrument_of)
    return design_of_counts(rotation, counts, question.means)
