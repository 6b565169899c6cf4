"""What is compiled of a model: functions that do not depend on what it ties, fixes or holds by equations."""

from collections.abc import Callable
from dataclasses import replace
from functools import update_wrapper, wraps
from typing import Any, Generic, ParamSpec, TypeVar

import jax

from eqjax.backend.aliases import PyTree
from eqjax.backend.kernels import Kernel
from eqjax.backend.namespace import is_on_host
from eqjax.core.parameterization import Parameterization
from eqjax.design.padding import padded_sample
from eqjax.design.reduction import Reduction

_ALONE = 2**62  # a size that gives each case a call, for a structure that may print or call back

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class CompiledOnce(Generic[Arguments, Result]):
    """A function of a model and a point, and perhaps more. On the host it is compiled, and in a program traced, once.

    The null, the alternative, an interval's models and a fit without a subject differ only in numbers that it takes.
    If it `pads` them, so do most models of similar designs. Its result must then have no axis of terms or readings.
    """

    def __init__(self, function: Callable[Arguments, Result], *, pads: bool = False) -> None:
        @wraps(function)
        def of_parts(shared: tuple[PyTree, ...], own: tuple[PyTree, ...]) -> Result:
            return function(*map(_joined, shared, own))  # type: ignore[call-arg]

        self.kernel, self.pads = Kernel(of_parts), pads
        update_wrapper(self, function)

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Result:
        return self.kernel.at(*_in_parts(_padded(arguments) if self.pads and is_on_host() else arguments))

    def prepare(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> None:
        """Start to compile for arguments of these shapes."""
        self.kernel.prepare(*_in_parts(_padded(arguments) if self.pads else arguments))


def _padded(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    def padded(argument: Any) -> Any:
        if isinstance(argument, Parameterization):
            return argument.padded
        return padded_sample(argument, arguments[0].padded.blocks) if isinstance(argument, tuple) else argument

    return arguments if arguments[0].padded is arguments[0] else tuple(map(padded, arguments))


def _split(argument: Any) -> tuple[PyTree, PyTree]:
    """Return what the cases of a batch usually share of an argument, and what is each one's own."""
    if isinstance(argument, tuple) and isinstance(argument[0], Reduction):
        return argument, None
    if not isinstance(argument, Parameterization):
        return None, argument
    copies = tuple(block.copies for block in argument.blocks)
    return argument.frame, (argument.origin, argument.width, copies)


def _joined(shared: Any, own: PyTree) -> Any:
    if not isinstance(shared, Parameterization):
        return own if shared is None else shared
    origin, width, copies = own
    blocks = tuple(block._replace(copies=counts) for block, counts in zip(shared.blocks, copies, strict=True))
    return replace(shared, origin=origin, width=width, blocks=blocks)


def _in_parts(arguments: tuple[Any, ...]) -> tuple[int, tuple[PyTree, ...], tuple[PyTree, ...]]:
    shared, own = zip(*map(_split, arguments), strict=True)
    model = arguments[0]
    size = model.directions * sum(leaf.size for leaf in jax.tree.leaves((model.frame, own)))
    return (_ALONE if model.structure.opaque else size), shared, own
