"""Searches that take their steps side by side, so that their fits make one batch.

A search is a generator. It yields the tasks that it waits for, and is sent their results.
"""

from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple, TypeAlias, TypeVar

from jax.tree_util import Partial

from eqjax.backend.aliases import PyTree
from eqjax.backend.host.control import together

Found = TypeVar("Found")


class Task(NamedTuple):
    rank: int  # those of a higher rank wait while there are others, so that the costly ones come together
    work: Partial


Steps: TypeAlias = Generator[list[Task], list[PyTree | None], Found]  # None stands for a task that must still wait


def done(rank: int, function: Callable[..., Found], *arrays: PyTree) -> Steps[Found]:
    """Return `function(*arrays)`, which is computed on the host at once with other searches' calls of it."""
    task, result = Task(rank, Partial(function, *arrays)), None
    while result is None:
        (result,) = yield [task]
    return result


def side_by_side(searches: Iterable[Steps[Found]]) -> Steps[list[Found]]:
    """Return what each of the searches finds."""
    running = dict(enumerate(searches))
    answers: dict[int, Any] = dict.fromkeys(running)
    found = {}
    while True:
        waiting = {}
        for index, answer in answers.items():
            try:
                waiting[index] = running[index].send(answer)
            except StopIteration as end:
                found[index] = end.value
        if not waiting:
            return [found[index] for index in running]
        results = iter((yield [task for tasks in waiting.values() for task in tasks]))
        answers = {index: [next(results) for _ in tasks] for index, tasks in waiting.items()}


def finish(search: Steps[Found]) -> Found:
    """Take all the steps of a search."""
    answer: Any = None
    while True:
        try:
            tasks = search.send(answer)
        except StopIteration as end:
            return end.value
        rank = min(task.rank for task in tasks)
        results = iter(together(lambda work: work(), [(task.work,) for task in tasks if task.rank == rank]))
        answer = [next(results) if task.rank == rank else None for task in tasks]
