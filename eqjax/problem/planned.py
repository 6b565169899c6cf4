"""The design of a study that has no data yet: from its sizes, or copied from another study's."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from eqjax import limits
from eqjax.arguments import whole_number
from eqjax.data.arrays import as_occasions
from eqjax.data.container import Data
from eqjax.design.design import Design
from eqjax.design.patterns import complete_design
from eqjax.design.rotation import PatternRotation
from eqjax.errors import DataError
from eqjax.models import library
from eqjax.models.named import for_instruments
from eqjax.models.question import Question
from eqjax.models.structure import Structure
from eqjax.problem.given_values import listed
from eqjax.problem.layout import design_for, needs_design_matrix, rotation_for, suited
from eqjax.problem.usable_rows import usable_rows


class Planned(NamedTuple):
    question: Question  # with users' structures pinned, and any formula that spells a named mean replaced
    design: Design
    groups: tuple[str, ...]
    like: Data | None  # data that have this design


def plan(
    question: Question,
    n: Any,
    p: Any,
    q: Any,
    times: Any,
    like: Data | None,
    truth: Structure | None = None,
    *,
    by_occasion: bool = False,
    split: bool = False,
) -> Planned:
    """`by_occasion` keeps which occasions are missing, and not only how many. The rotation splits `truth` too in a
    regression, and wherever it must `split`.
    """
    if like is None:
        if question.of_instruments or "instrument" in question.means:
            p, q = _readings(p, q, getattr(truth and truth.rotation, "count", 2)), None
            question = for_instruments(question, len(p))
        design = _of_sizes(question, n, p, q, times, [truth] if split and truth else [])
        if not needs_design_matrix(question, None):
            groups = tuple(str(group + 1) for group in range(len(design.n)))
            return Planned(question.at(design.structure_times), design, groups, None)
        like = _blank(design)
    elif not isinstance(like, Data) or any(given is not None for given in (n, p, q, times)):
        raise DataError("design takes an eqjax.Data, whose sizes, gaps and covariates replace n, p, q and times.")
    like = reported_rows(like, question.means)
    question = suited(like, question)
    has_regression = (
        needs_design_matrix(question, like)
        or like.has_own_times
        or not isinstance(rotation_for(question, like), PatternRotation)
    )
    also = [truth] if truth and (has_regression or split) else []
    if by_occasion and not (like.complete or like.exchangeable or (has_regression and truth)):
        also.insert(0, library.unstructured)
    design = design_for(question, like, *also, regress=by_occasion and like.has_repeats)
    return Planned(question.at(design.structure_times), design, like.groups, like)


def reported_rows(data: Data, means: tuple[str, ...]) -> Data:
    """`usable_rows`, for what has no result to carry its notes."""
    usable = usable_rows(data, means)
    for note in usable.notes[len(data.notes) :]:
        warnings.warn(note, stacklevel=5)
    return usable


def _blank(design: Design) -> Data:
    """Zeros, so that a formula has the columns group, occasion and time."""
    limits.require_design_matrix(design.observations, 1)
    data = Data.from_arrays(
        [np.zeros(shape) for shape in zip(design.n, design.largest, strict=True)], occasions=design.times
    )
    if design.instrument_of is None:
        return data
    names = tuple(str(index + 1) for index in range(design.instrument_of.max() + 1))
    replicate_of = np.arange(design.p) - np.searchsorted(design.instrument_of, design.instrument_of)
    return data.read_by(names, design.instrument_of, replicate_of)


def _readings(p: Any, q: Any, usual: int) -> Any:
    """Each instrument's: `p` lists them all, or is the first one's with `q` for the others, or is that of them all."""
    if p is None or (q is None and len(listed(p)) > 1):
        return listed(p)
    if len(listed(p)) > 1:
        raise DataError("p lists every instrument's readings, so leave q out.")
    return listed(p) * usual if q is None else [*listed(p), *(whole_number("q", each, 1, 10**6) for each in listed(q))]


def _of_sizes(question: Question, n: Any, p: Any, q: Any, times: Any, also: list[Structure]) -> Design:
    if n is None or p is None or listed(p) == [None]:
        raise DataError("Give n, the size of each group, and p, the number of occasions; or a design to copy.")
    sizes = np.array([whole_number("Each group size in n", each, 1, 10**12) for each in listed(n)], int)
    occasions = np.array([whole_number("p", each, 1, 10**6) for each in listed(p)], int)
    instrument_of = None
    if question.of_instruments or "instrument" in question.means:
        instrument_of, occasions = np.repeat(np.arange(len(occasions)), occasions), occasions.sum(keepdims=True)
    if len(sizes) == 0 or len(occasions) not in (1, len(sizes)):
        raise DataError(f"n lists {len(sizes)} groups and p has {len(occasions)} values. Give one p, or one a group.")
    if q is not None:
        raise DataError(
            "q is the number of readings by a second instrument, and this hypothesis has none. Leave it out."
        )
    occasions = np.broadcast_to(occasions, sizes.shape)
    rotation = rotation_for(question, None, *also)
    assert isinstance(rotation, PatternRotation)
    return complete_design(rotation, sizes, occasions, as_occasions(times, int(occasions.max()), [])[1], instrument_of)
