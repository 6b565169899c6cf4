"""Spreads work over JAX's devices, and over the cores of a single CPU device.

A compiled program releases the interpreter's lock, so plain threads keep every core or accelerator busy.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import cycle
from typing import Any, TypeVar

import jax

from eqjax import blas
from eqjax.backend import compiling
from eqjax.backend.precision import float64

_SMALL_MEMORY = 2**33  # is taken for that of a device that does not say

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def chosen_device() -> Any:
    """JAX's default device, if the caller or a worker thread has set one."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if isinstance(device, str) else device


def other_device() -> Any:
    """The chosen device, unless it is the one that JAX would use anyway. So that one has a single set of programs."""
    device = chosen_device()
    return None if device is None or device == jax.local_devices()[0] else device


def in_use() -> list[Any]:
    """Every device, unless one is chosen; None is the default one."""
    chosen, devices = chosen_device(), jax.local_devices()
    return list(devices) if chosen is None and len(devices) > 1 else [chosen]


def memory() -> int:
    """The bytes that JAX may use on the smallest device in use."""
    statistics = ((device or jax.local_devices()[0]).memory_stats() or {} for device in in_use())
    return min(own.get("bytes_limit") or _SMALL_MEMORY for own in statistics)


def platform() -> str:
    return getattr(chosen_device(), "platform", None) or jax.default_backend()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def worker_devices() -> list[Any]:
    """The device of each worker thread; None is the default one."""
    devices = in_use()
    running_at_once = max(cores() // len(devices), 1) if platform() == "cpu" else 1
    # There are twice as many workers, so that one is always ready when another hands back its result.
    return devices * 2 * running_at_once


def _on(device: Any, function: Callable[..., Outcome], *arguments: Any) -> Outcome:
    with float64(), jax.default_device(device), blas.one_thread_here():
        return function(*arguments)


def _pool(size: int, abandoned: threading.Event) -> ThreadPoolExecutor | None:
    """Return a pool whose threads have all started; or None if the process may not start that many."""
    if size == 0:
        return None
    pool = ThreadPoolExecutor(size, initializer=setattr, initargs=(compiling.state, "abandoned", abandoned))
    all_started = threading.Event()
    try:
        for _ in range(size):
            pool.submit(all_started.wait)
    except RuntimeError:
        pool.shutdown(wait=False, cancel_futures=True)
        return None
    finally:
        all_started.set()
    return pool


def in_parallel(function: Callable[[Item], Outcome], items: Iterable[Item]) -> Generator[Outcome, None, None]:
    """Yield what `map` would, with only a few items in flight so that memory stays flat."""
    # That setting is the caller's thread's own, and someone who is debugging wants one thing at a time.
    devices = [] if jax.config.jax_disable_jit else worker_devices()  # type: ignore[attr-defined]
    abandoned = threading.Event()
    if (pool := _pool(len(devices), abandoned)) is None:
        yield from (_on(chosen_device(), function, item) for item in items)
        return
    pending: deque[Future[Outcome]] = deque()
    try:
        with blas.one_thread():
            for item, device in zip(items, cycle(devices), strict=False):
                pending.append(pool.submit(_on, device, function, item))
                if len(pending) > len(devices):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)
