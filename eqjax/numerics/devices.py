"""Spreads work over JAX's devices, and over the cores of a single CPU device.

A compiled program releases the interpreter's lock, so plain threads keep every core or accelerator busy.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import cycle
from typing import Any, TypeVar

import jax

from eqjax.numerics.runtime import float64

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_compiled: set[Hashable] = set()
_compiling = threading.Lock()


def chosen_device() -> Any:
    """JAX's default device, if the caller or a worker thread has set one."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if isinstance(device, str) else device


def platform() -> str:
    return getattr(chosen_device(), "platform", None) or jax.default_backend()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_devices() -> list[Any]:
    """The device of each worker thread; None is the default one."""
    chosen, devices = chosen_device(), jax.local_devices()
    if chosen is None and len(devices) > 1:
        return list(devices)
    # Twice as many as can run, so that one is always ready when another hands back its result.
    return [chosen] * (2 * min(cores(), 8) if platform() == "cpu" else 2)


def _on(device: Any, function: Callable[..., Outcome], *arguments: Any) -> Outcome:
    with float64(), jax.default_device(device):
        return function(*arguments)


def in_parallel(function: Callable[[Item], Outcome], items: Iterable[Item]) -> Generator[Outcome, None, None]:
    """`map`, in order, with only a few items in flight so that memory stays flat."""
    devices = worker_devices()
    pending: deque[Future[Outcome]] = deque()
    pool = ThreadPoolExecutor(len(devices))
    try:
        for item, device in zip(items, cycle(devices), strict=False):
            pending.append(pool.submit(_on, device, function, item))
            if len(pending) > len(devices):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def compile_together(key: Hashable, jobs: Sequence[Callable[[], Any]]) -> None:
    """Run the jobs at the same time, the first time that `key` is seen on this device."""
    device = chosen_device()
    with _compiling:
        if (key, device) not in _compiled:
            with ThreadPoolExecutor(min(cores(), len(jobs))) as pool:
                list(pool.map(lambda job: _on(device, job), jobs))
            _compiled.add((key, device))
