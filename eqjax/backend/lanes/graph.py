"""The arithmetic of a program, as a graph that is simplified while it is built."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

LANES = 1_000  # labels the axis of the replicates, and sorts after every other

_FOLDED: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "ge": np.greater_equal,
    "not": np.invert,
    "convert_element_type": np.asarray,
}
_NEUTRAL = {"add": 0, "mul": 1, "or": 0}
_serials = count()


@dataclass(eq=False, slots=True)
class Node:
    """An array with no axis of length one: `make` of its operands, a constant, or an input."""

    shape: tuple[int, ...]
    dtype: Any
    make: Callable[..., Any] | None = None
    operands: tuple["Node", ...] = ()
    places: tuple[tuple[int, ...], ...] | None = None  # if elementwise: where each operand's axes lie among its own
    is_view: bool = False  # a slice, which is read in place
    vectorises: bool = True  # False for what calls the C library
    constant: np.ndarray | None = None
    depth: int = 0  # of the innermost loop that it varies in
    serial: int = field(default_factory=_serials.__next__)


@dataclass(frozen=True, slots=True)
class Cell:
    """A node whose axes have these labels. Along any other axis it is broadcast."""

    node: Node
    axes: tuple[int, ...] = ()

    @property
    def scalar(self) -> Any:
        """Its value, if that is one known number."""
        return None if self.axes else self.node.constant


class Graph:
    def __init__(self, lanes: int) -> None:
        self.lanes, self.depth = lanes, 0
        self._known: dict[Hashable, Node] = {}

    def constant(self, value: np.ndarray) -> Node:
        key = value.dtype, value.shape, value.tobytes()
        if key not in self._known:
            self._known[key] = Node(value.shape, value.dtype, constant=value)
        return self._known[key]

    def node(
        self, name: Hashable, make: Callable[..., Any], operands: Sequence[Node], shape: Any, dtype: Any, **kind: Any
    ) -> Node:
        """`name` says what `make` does, so that the same operation on the same operands is found again."""
        key = name, *operands
        if key not in self._known:
            depth = max((operand.depth for operand in operands), default=0)
            self._known[key] = Node(tuple(shape), dtype, make, tuple(operands), depth=depth, **kind)
        return self._known[key]

    def elementwise(
        self, name: tuple[Any, ...], make: Callable[..., Any], cells: Sequence[Cell], dtype: Any, vectorises: bool
    ) -> Cell:
        """`name` is the primitive's name, and then its parameters."""
        if (simpler := self._simplified(name[0], cells, dtype)) is not None:
            return simpler
        sizes = {axis: size for cell in cells for axis, size in zip(cell.axes, cell.node.shape, strict=True)}
        axes = next((cell.axes for cell in cells if len(cell.axes) == len(sizes)), tuple(sorted(sizes)))
        places = tuple(tuple(map(axes.index, cell.axes)) for cell in cells)
        operands, shape = [cell.node for cell in cells], map(sizes.get, axes)
        return Cell(self.node((name, places), make, operands, shape, dtype, places=places, vectorises=vectorises), axes)

    def _simplified(self, name: str, cells: Sequence[Cell], dtype: Any) -> Cell | None:
        """Most of these remove the zeros and ones that a derivative's directions bring."""
        known = [cell.scalar for cell in cells]
        if name in _FOLDED and all(value is not None for value in known):
            with np.errstate(all="ignore"):
                return Cell(self.constant(np.asarray(_FOLDED[name](*known)).astype(dtype)))
        if name == "select_n" and (known[0] is not None or len(set(cells[1:])) == 1):
            return cells[1 + int(known[0] or 0)]
        if name in _NEUTRAL and _NEUTRAL[name] in known:
            return cells[1 - known.index(_NEUTRAL[name])]
        if (name in ("mul", "and") and 0 in known) or (name == "div" and known[0] == 0):
            return cells[known.index(0)]
        if (name == "sub" and known[1] == 0) or (name == "convert_element_type" and cells[0].node.dtype == dtype):
            return cells[0]
        return None


def reachable(outputs: Sequence[Node], stops: Callable[[Node], bool]) -> list[Node]:
    """What the outputs are made from, operands first, as far back as the nodes where it `stops`."""
    found, pending = set(outputs), list(outputs)
    while pending:
        node = pending.pop()
        for operand in () if stops(node) else node.operands:
            if operand not in found:
                found.add(operand)
                pending.append(operand)
    return sorted(found, key=lambda node: node.serial)
