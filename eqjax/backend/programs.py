"""Functions compiled under the current policy, once for each shape and device."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial, update_wrapper
from inspect import Parameter, signature
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.stages import Compiled, Lowered

from eqjax.backend import compiling, disk_cache, policy
from eqjax.backend.aliases import PyTree, Tensor
from eqjax.backend.devices import other_device
from eqjax.backend.host.control import over_last_axis, working_on
from eqjax.backend.namespace import is_on_host
from eqjax.backend.policy import Batch, CompilerOptions, Policy
from eqjax.backend.precision import is_traced
from eqjax.process import without_collecting
from eqjax.report.progress import waiting

_KEPT = 32  # executables of one program; each holds hundreds of memory mappings, and a process has 65,530


class Call(NamedTuple):
    """All that decides what is compiled. Its `repr` identifies it in any process."""

    policy: Policy
    batch: Batch | None
    static: tuple[tuple[str, Hashable], ...]
    tree: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[tuple[int, ...], np.dtype], ...]


@dataclass
class _Slot:
    """The place of one executable, from when it is first asked for."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    future: Future[Compiled] | None = None
    executable: Compiled | None = None

    @property
    def is_started(self) -> bool:
        """Whether the program is compiled or on its way. One that failed to compile may be started again."""
        if self.executable is not None:
            return True
        if self.future is None:
            return False
        return not (self.future.done() and self.future.exception())


class Program:
    """A pure function of trees of arrays. Its keyword arguments, and the trees' static fields, are compiled in.

    Under a transform of the user's it is traced like any other function. Within `on_host`, or over a batch that is
    on the host, it runs in NumPy, so it must then be written with `backend.namespace`.
    """

    __name__: str

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self.function = function
        parameters = signature(function).parameters.values()
        static = [parameter.name for parameter in parameters if parameter.kind == Parameter.KEYWORD_ONLY]
        self.traced = jax.jit(function, static_argnames=static)
        self._slots: OrderedDict[tuple[Call, jax.Device | None], _Slot] = OrderedDict()
        self._lock = threading.Lock()
        update_wrapper(self, function)

    def __call__(self, *arrays: PyTree, **static: Hashable) -> PyTree:
        if is_on_host():
            return self.function(*arrays, **static)
        return self.traced(*arrays, **static) if is_traced(arrays) else self._run(None, arrays, static)

    def over(
        self, batch: Batch, count: int, shared: tuple[PyTree, ...], replicates: tuple[PyTree, ...], **static: Hashable
    ) -> PyTree:
        """Return `function(*shared, *replicate)` for the first `count` of the `replicates`.

        Those arrays and the results have a last axis of the batch's capacity. Beyond `count` it holds anything, and on
        the host it may end there.
        """
        if batch.on_host:
            return over_last_axis(lambda replicate: self.function(*shared, *replicate, **static), replicates, count)
        return self._run(batch, (shared, replicates, np.asarray(count, np.int32)), static)

    def _run(self, batch: Batch | None, arrays: PyTree, static: dict[str, Hashable]) -> PyTree:
        leaves, call = self._call(batch, arrays, static)
        return self._executable(call)(*leaves)

    def _call(self, batch: Batch | None, arrays: PyTree, static: dict[str, Hashable]) -> tuple[list[Tensor], Call]:
        leaves, tree = jax.tree.flatten(arrays)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        return leaves, Call(policy.current(), batch, tuple(static.items()), tree, shapes)

    def _started(self, call: Call) -> _Slot:
        """Return the place of a call's executable, which is then compiled or on its way."""
        device = other_device()
        with self._lock:
            slot = self._slots.setdefault((call, device), _Slot())
            self._slots.move_to_end((call, device))
            if len(self._slots) > _KEPT + 2 * jax.local_device_count():
                self._slots.popitem(last=False)
        if slot.executable is None:
            with waiting("compiling"), working_on(None):
                self._start(slot, call, device)
        return slot

    def _executable(self, call: Call) -> Callable[..., PyTree]:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return working_on(None)(lambda *leaves: self._evaluate(call, *map(jax.numpy.asarray, leaves)))
        slot, device = self._started(call), other_device()
        if (executable := slot.executable) is None:
            with waiting("compiling"):
                assert slot.future is not None
                executable = slot.executable = compiling.awaited(slot.future)
        return executable if device is None else lambda *leaves: executable(*jax.device_put(leaves, device))

    def _evaluate(self, call: Call, *leaves: Tensor) -> PyTree:
        function = partial(self.traced, **dict(call.static))
        arrays = call.tree.unflatten(leaves)
        if call.batch is None:
            return function(*arrays)

        def of_one(shared: PyTree, replicate: PyTree) -> PyTree:
            return function(*shared, *replicate)

        shared, replicates, count = arrays
        first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), replicates)
        effects = jax.make_jaxpr(of_one)(shared, first).effects
        mapped = policy.one_by_one if effects else call.policy.map
        return mapped(of_one, shared, replicates, count, call.batch)

    def _options(self, call: Call) -> CompilerOptions:
        size = sum(math.prod(shape) for shape, _ in call.shapes)
        return call.policy.options(batched=call.batch is not None and call.batch.width > 1, size=size)

    def lower(self, call: Call, device: jax.Device | None) -> Lowered:
        sharding = None if device is None else jax.sharding.SingleDeviceSharding(device)
        arguments = (jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype in call.shapes)
        return jax.jit(partial(self._evaluate, call), compiler_options=self._options(call)).lower(*arguments)

    def _start(self, slot: _Slot, call: Call, device: jax.Device | None) -> None:
        with slot.lock:
            if slot.is_started:
                return
            name = f"{self.function.__module__}.{self.function.__qualname__} {call}"
            path = disk_cache.path_of(
                name if device is None else f"{name} {device.platform} {device.device_kind} {device.id}"
            )
            if (restored := disk_cache.load(path, device)) is not None:
                slot.executable = restored
                return
            lowered = self._lowered(call, device)
            slot.future = compiling.in_background(partial(self._compiled, lowered, call, device, path))

    def _lowered(self, call: Call, device: jax.Device | None) -> Lowered:
        with without_collecting():
            try:
                return self.lower(call, device)
            except Exception:  # a fault of the function's own shows again under the fallback
                if call.policy.fallback is None:
                    raise
            return self.lower(call._replace(policy=call.policy.fallback), device)

    def _compiled(self, lowered: Lowered, call: Call, device: jax.Device | None, path: Path | None) -> Compiled:
        try:
            return disk_cache.compiled(lowered, path)
        except jax.errors.JaxRuntimeError:  # some operations need a pass of XLA's that the CPU policy turns off
            if call.policy.fallback is None:
                raise
        return disk_cache.compiled(self.lower(call._replace(policy=call.policy.fallback), device), path)


def to_host(tree: PyTree) -> PyTree:
    """Return the tree with NumPy arrays. Results leave a device only through here."""
    return jax.device_get(tree)
