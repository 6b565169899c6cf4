"""What each part of the CPU policy buys: the time without it, as a multiple of the time with it.

Every variant is compiled afresh, and the runs alternate between them.
"""

import os
import time
from collections import OrderedDict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import jax

import eqjax
from benchmarks.tables import heading, row
from benchmarks.throughput import AR1
from eqjax.backend import devices, policy
from eqjax.backend.lanes import interpreter
from eqjax.backend.policy import Batch, CpuPolicy
from eqjax.core.analysis import analyse
from eqjax.resampling.normal_sampler import draw

CASES: dict[str, Any] = {"equal_correlation": ("equal_correlation", [5] * 5, 2**19), "AR(1)": (AR1, [10] * 3, 2**15)}
_options, _batch = CpuPolicy.options, CpuPolicy.batch


def without_option(name: str) -> Any:
    def options(self: CpuPolicy, **about: Any) -> dict[str, Any]:
        return {key: value for key, value in _options(self, **about).items() if key != name}

    return mock.patch.object(CpuPolicy, "options", options)


def in_tiles_by_vmap(function: Any, shared: Any, each: Any) -> Any:
    return jax.vmap(function, (None, -1), -1)(shared, each)


def with_vmap() -> Any:
    """The other options stay, but the simplifier is on, since `vmap` needs it."""
    both = ExitStack()
    both.enter_context(mock.patch.object(interpreter, "map_lanes", in_tiles_by_vmap))
    both.enter_context(without_option("xla_disable_hlo_passes"))
    return both


VARIANTS: dict[str, Callable[[], Any]] = {
    "Nothing": ExitStack,
    "All of it: the plain policy": partial(mock.patch.object, policy, "current", policy.Policy),
    "The interpreter": with_vmap,
    "Its kernels with many results": partial(without_option, "xla_disable_hlo_passes"),
    "Its logarithm and exponential": partial(mock.patch.object, interpreter, "SUBSTITUTES", {}),
    "Tiles": lambda: mock.patch.object(
        CpuPolicy, "batch", lambda self, size: Batch(capacity := _batch(self, size).capacity, capacity)
    ),
    "512-bit vectors": partial(without_option, "xla_cpu_prefer_vector_width"),
    "The older emitters": partial(without_option, "xla_cpu_use_fusion_emitters"),
    "Threads": partial(mock.patch.object, devices, "worker_devices", lambda: [None]),
}


def timed(variant: Any, slots: list[Any], work: Callable[[], Any]) -> float:
    with variant(), mock.patch.object(analyse, "_slots", slots[0]), mock.patch.object(draw, "_slots", slots[1]):
        started = time.perf_counter()
        work()
        return time.perf_counter() - started


def main() -> None:
    os.environ["EQJAX_CACHE_DIR"] = ""
    columns: list[list[float]] = []
    for hypothesis, n, replicates in CASES.values():
        work = partial(eqjax.simulate, hypothesis, n=n, p=5, truth={"variance": 1, "correlation": 0.5}, progress=False)
        runs = [partial(timed, variant, [OrderedDict(), OrderedDict()]) for variant in VARIANTS.values()]
        work(replicates=1)  # so that no variant pays for the first trace
        compiling = [run(partial(work, replicates=1)) for run in runs]
        rounds = [[run(partial(work, replicates=replicates)) for run in runs] for _ in range(6)]
        columns += [list(map(min, *rounds)), compiling]
    titles = [f"{case}: {what}" for case in CASES for what in ("running", "compiling")]
    heading("The time without it, as a multiple", "Part left out", *titles)
    for i, name in list(enumerate(VARIANTS))[1:]:
        row(name, *(f"{column[i] / column[0]:.2f}" for column in columns))


if __name__ == "__main__":
    main()
