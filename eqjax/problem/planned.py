"""The design of a study that has no data yet: from its sizes, or copied from another study's."""

from typing import Any

import numpy as np

from eqjax.arguments import whole_number
from eqjax.data.arrays import as_occasions
from eqjax.data.container import Data
from eqjax.design.dense import DENSE
from eqjax.design.design import Design, complete_design, is_aligned, observed_design
from eqjax.errors import DataError
from eqjax.models.question import Question
from eqjax.problem.from_data import require_kind
from eqjax.problem.given_values import listed


def planned_design(
    question: Question, n: Any, p: Any, q: Any, times: Any, like: Data | None, *, by_occasion: bool = False
) -> tuple[Design, tuple[str, ...]]:
    """The design, with its groups' labels. `by_occasion` keeps which occasions are missing, not only how many."""
    if like is not None:
        if not isinstance(like, Data) or any(given is not None for given in (n, p, q, times)):
            raise DataError("design takes an eqjax.Data, whose sizes and gaps replace n, p, q and times.")
        rotation = question.rotation(is_aligned(like))
        if by_occasion and "instrument" not in question.means and not (like.complete or like.exchangeable):
            rotation = DENSE
        require_kind(like, question, rotation)
        return observed_design(like, rotation)[0], like.groups
    if n is None or p is None:
        raise DataError("Give n, the size of each group, and p, the number of occasions; or a design to copy.")
    sizes = np.array([whole_number("Each group size in n", each, 1, 10**12) for each in listed(n)], int)
    occasions = np.array([whole_number("p", each, 1, 10**6) for each in listed(p)], int)
    if len(sizes) == 0 or len(occasions) not in (1, len(sizes)):
        raise DataError(f"n lists {len(sizes)} groups and p has {len(occasions)} values. Give one p, or one a group.")
    instrument_of = None
    if "instrument" in question.means:
        if len(occasions) > 1:
            raise DataError("With two instruments, p and q are one number each: the readings by each instrument.")
        instrument_of = np.repeat([0, 1], [occasions[0], occasions[0] if q is None else whole_number("q", q, 1, 10**6)])
        occasions = np.array([len(instrument_of)])
    elif q is not None:
        raise DataError("q is the number of readings by a second instrument, for equal_precision. Leave it out.")
    occasions = np.broadcast_to(occasions, sizes.shape)
    design = complete_design(
        question.rotation(True), sizes, occasions, as_occasions(times, int(occasions.max()), [])[1], instrument_of
    )
    return design, tuple(str(group + 1) for group in range(len(sizes)))
