"""Functions compiled under the current policy, once for each shape and device."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from functools import partial, update_wrapper
from inspect import Parameter, signature
from typing import Any, NamedTuple

import jax
import numpy as np

from eqjax.backend import disk_cache, policy
from eqjax.backend.devices import chosen_device
from eqjax.backend.policy import Batch, Policy
from eqjax.backend.precision import is_traced

_KEPT = 32  # executables of one program; each holds hundreds of memory mappings, and a process has 65,530


class Call(NamedTuple):
    """All that decides what is compiled. Its `repr` identifies it in any process."""

    policy: Policy
    batch: Batch | None
    static: tuple[tuple[str, Any], ...]
    tree: Any
    shapes: tuple[tuple[Any, Any], ...]


class Program:
    """A pure function of trees of arrays. Its keyword arguments, and the trees' static fields, are compiled in.

    Under a transform of the user's it is traced like any other function.
    """

    __name__: str

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        static = [name for name, each in signature(function).parameters.items() if each.kind == Parameter.KEYWORD_ONLY]
        self.traced = jax.jit(function, static_argnames=static)
        self._slots: OrderedDict[Any, list[Any]] = OrderedDict()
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
            slot = self._slots.setdefault((call, device), [threading.Lock(), None])
            self._slots.move_to_end((call, device))
            if len(self._slots) > _KEPT + 2 * jax.local_device_count():
                self._slots.popitem(last=False)
        with slot[0]:
            slot[1] = slot[1] or self._executable(call, device)
        return slot[1](*(leaves if device is None else jax.device_put(leaves, device)))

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
        options = call.policy.options(batched=call.batch is not None)
        sharding = device and jax.sharding.SingleDeviceSharding(device)
        arguments = (jax.ShapeDtypeStruct(*each, sharding=sharding) for each in call.shapes)
        return jax.jit(partial(self._evaluate, call), compiler_options=options).lower(*arguments)

    def _executable(self, call: Call, device: Any) -> Any:
        if device is not None or "<locals>" in self.function.__qualname__:  # a closure's name does not identify it
            return self.lower(call, device).compile()
        name = f"{self.function.__module__}.{self.function.__qualname__} {call}"
        return disk_cache.compiled(name, partial(self.lower, call, None))


def to_host(tree: Any) -> Any:
    """NumPy arrays. Results leave a device only through here."""
    return jax.device_get(tree)
