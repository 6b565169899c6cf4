"""Independent tasks on every core."""

import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any


def in_processes(function: Callable[[Any], Any], tasks: Iterable[Any], at_a_time: int) -> Iterator[Any]:
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(function, tasks, chunksize=at_a_time)
