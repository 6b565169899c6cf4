"""Functions compiled under the current policy, once for each shape and device."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, update_wrapper
from inspect import Parameter, signature
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from eqjax.backend import compiling, disk_cache, policy
from eqjax.backend.devices import chosen_device
from eqjax.backend.policy import Batch, Policy
from eqjax.backend.precision import is_traced
from eqjax.report.progress import waiting

_KEPT = 32  # executables of one program; each holds hundreds of memory mappings, and a process has 65,530


class Call(NamedTuple):
    """All that decides what is compiled. Its `repr` identifies it in any process."""

    policy: Policy
    batch: Batch | None
    static: tuple[tuple[str, Any], ...]
    tree: Any
    shapes: tuple[tuple[Any, Any], ...]


@dataclass
class _Slot:
    lock: threading.Lock = field(default_factory=threading.Lock)
    future: Any = None
    results: Any = None  # their shapes
    executable: Any = None


class Program:
    """A pure function of trees of arrays. Its keyword arguments, and the trees' static fields, are compiled in.

    Under a transform of the user's it is traced like any other function.
    """

    __name__: str

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        static = [name for name, each in signature(function).parameters.items() if each.kind == Parameter.KEYWORD_ONLY]
        self.traced = jax.jit(function, static_argnames=static)
        self._slots: OrderedDict[Any, _Slot] = OrderedDict()
        self._lock = threading.Lock()
        update_wrapper(self, function)

    def __call__(self, *arrays: Any, **static: Any) -> Any:
        return self.traced(*arrays, **static) if is_traced(arrays) else self._run(None, arrays, static)

    def over(self, batch: Batch, count: int, shared: tuple[Any, ...], each: tuple[Any, ...], **static: Any) -> Any:
        """`function(*shared, *replicate)` for the first `count` replicates of `each`.

        Those arrays and the results have a last axis of the batch's capacity. Beyond `count` it holds anything.
        """
        return self._run(batch, (shared, each, np.asarray(count, np.int32)), static)

    def _run(self, batch: Batch | None, arrays: Any, static: dict[str, Any]) -> Any:
        leaves, tree = jax.tree.flatten(arrays)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        call, device = Call(policy.current(), batch, tuple(static.items()), tree, shapes), chosen_device()
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self._evaluate(call, *map(jax.numpy.asarray, leaves))
        with self._lock:
            slot = self._slots.setdefault((call, device), _Slot())
            self._slots.move_to_end((call, device))
            if len(self._slots) > _KEPT + 2 * jax.local_device_count():
                self._slots.popitem(last=False)
        if rehearsal := getattr(compiling.state, "rehearsal", None):
            self._start(slot, call, device)
            if slot.executable is not None:
                rehearsal.met_compiled()
            return jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), slot.results)
        if slot.executable is None:
            with waiting("compiling"):
                self._start(slot, call, device)
                slot.executable = compiling.awaited(slot.future)
        return slot.executable(*(leaves if device is None else jax.device_put(leaves, device)))

    def _evaluate(self, call: Call, *leaves: Any) -> Any:
        function, arrays = partial(self.traced, **dict(call.static)), call.tree.unflatten(leaves)
        if call.batch is None:
            return function(*arrays)

        def of_one(shared: Any, one: Any) -> Any:
            return function(*shared, *one)

        shared, each, count = arrays
        first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), each)
        mapped = policy.one_by_one if jax.make_jaxpr(of_one)(shared, first).effects else call.policy.map
        return mapped(of_one, shared, each, count, call.batch)

    def lower(self, call: Call, device: Any) -> Any:
        size = sum(math.prod(shape) for shape, _ in call.shapes)
        options = call.policy.options(batched=call.batch is not None, size=size)
        sharding = device and jax.sharding.SingleDeviceSharding(device)
        arguments = (jax.ShapeDtypeStruct(*each, sharding=sharding) for each in call.shapes)
        return jax.jit(partial(self._evaluate, call), compiler_options=options).lower(*arguments)

    def _start(self, slot: _Slot, call: Call, device: Any) -> None:
        with slot.lock:
            if slot.executable is not None or (slot.future and not (slot.future.done() and slot.future.exception())):
                return
            name = f"{self.function.__module__}.{self.function.__qualname__} {call}"
            path = None if device is not None else disk_cache.path_of(name)
            if (restored := disk_cache.load(path)) is not None:
                slot.results, slot.future = restored.out_info, compiling.in_background(lambda: restored)
                slot.executable = restored
                return
            lowered = self._lowered(call, device)
            slot.results = lowered.out_info
            slot.future = compiling.in_background(partial(self._compiled, lowered, call, device, path))

    def _lowered(self, call: Call, device: Any) -> Any:
        with compiling.without_collecting():
            try:
                return self.lower(call, device)
            except Exception:  # a fault of the function's own shows again under the fallback
                if call.policy.fallback is None:
                    raise
            return self.lower(call._replace(policy=call.policy.fallback), device)

    def _compiled(self, lowered: Any, call: Call, device: Any, path: Path | None) -> Any:
        try:
            return disk_cache.compiled(lowered, path)
        except jax.errors.JaxRuntimeError:  # some operations need a pass of XLA's that the CPU policy turns off
            if call.policy.fallback is None:
                raise
        return disk_cache.compiled(self.lower(call._replace(policy=call.policy.fallback), device), path)


def to_host(tree: Any) -> Any:
    """NumPy arrays. Results leave a device only through here."""
    return jax.device_get(tree)
