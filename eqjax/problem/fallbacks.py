"""What an analysis turns to where it has no answer as it was asked. Every entry point goes down this one list."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

from eqjax.data.container import Data
from eqjax.errors import DataError, FitError
from eqjax.models.question import Question
from eqjax.models.specification import Specification
from eqjax.problem.raters import differ_less_than_chance, nonnegative

_MOST_INSTRUMENTS = 32  # the whole model of more has over 560 parameters, and takes minutes

Asked = TypeVar("Asked", bound=Specification)
Answer = TypeVar("Answer")


class Route(NamedTuple, Generic[Asked]):
    data: Data
    specification: Asked
    detours: tuple[str, ...] = ()  # why these are not what was asked for


class Unsound(FitError):
    """An answer exists, but a fallback may give a better one. The message says why; `anyway` gives the answer."""

    def __init__(self, why: str, anyway: Callable[[], Any]) -> None:
        super().__init__(why)
        self.anyway = anyway


class Fallback(NamedTuple):
    taken: Callable[[Route[Any], FitError | None], Route[Any] | None]  # None where it does not apply
    is_foreseen: Callable[[Data], bool] = lambda _: False  # the first attempt is then not worth making


def _by_reml(route: Route[Asked], fault: FitError | None) -> Route[Asked] | None:
    if not route.specification.allows_reml:
        return None
    why = fault if isinstance(fault, Unsound) else "the ML likelihood has no sound maximum"
    said = f"These results are by REML, because {why}. Set estimator='ml' to see what ML gives."
    return Route(route.data, replace(route.specification, estimator="reml"), (*route.detours, said))


def _nonnegative(route: Route[Asked], fault: FitError | None) -> Route[Asked] | None:
    data, asked, detours = route
    if (structure := nonnegative(asked.structures[-1])) is None:
        return None
    why = "The raters differ far less than chance alone would make them"
    if fault is not None:
        why = "A fit failed while the raters' effects could have a negative variance"
    note = f"{why}, so their variance components are kept at 0 or above. On that boundary r* has no correction to make."
    return Route(replace(data, notes=(*data.notes, note)), asked.on_structure(structure), detours)


def _errors_alone(route: Route[Question], _: FitError | None) -> Route[Question] | None:
    question = route.specification.of_errors_alone(len(route.data.instruments or ()))
    return None if question is None else route._replace(specification=question)


TO_REML = Fallback(_by_reml)
TO_NONNEGATIVE = Fallback(_nonnegative, differ_less_than_chance)
TO_ERRORS_ALONE = Fallback(_errors_alone, lambda data: len(data.instruments or ()) > _MOST_INSTRUMENTS)
FALLBACKS = TO_REML, TO_NONNEGATIVE, TO_ERRORS_ALONE
"""Each is tried once those before it have failed, and then has them at its own disposal again."""


def with_fallbacks(
    attempt: Callable[[Route[Asked]], Answer], route: Route[Asked], allowed: Sequence[Fallback]
) -> Answer:
    """Return the first attempt that raises no `FitError`. A caller leaves out what the user has ruled out."""
    if not allowed:
        return attempt(route)
    *earlier, last = sorted(allowed, key=FALLBACKS.index)
    if last.taken(route, None) is None:
        return with_fallbacks(attempt, route, earlier)
    fault = None
    if not last.is_foreseen(route.data):
        try:
            return with_fallbacks(attempt, route, earlier)
        except FitError as error:
            fault = error
    simpler = last.taken(route, fault)
    assert simpler is not None
    try:
        return with_fallbacks(attempt, simpler, earlier)
    except (DataError, FitError) as error:
        if isinstance(fault, Unsound):
            return fault.anyway()
        raise fault if fault is not None and isinstance(error, DataError) else error from None
