"""The arithmetic of a program, as a graph that is simplified while it is built."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from eqjax.backend.aliases import PyTree

LANES = 1_000  # labels the axis of the replicates, and sorts after every other

_FOLDED: dict[str, Callable[..., ArrayLike]] = {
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
# A processor overlaps the turns of a loop only if they are short, and each step of these waits for the one before.
_LONG_CHAINS = frozenset({"exp", "logistic"})
_serials = count()

Make = Callable[..., PyTree]  # from the operands' values to an array, or to a list of arrays
Places = tuple[tuple[int, ...], ...]


class Shaped(Protocol):
    """The shape and the type of an array, without its value."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...


def aval_of(atom: Any) -> Shaped:
    """Return the abstract value of a trace's variable or literal. JAX's types do not say that it is an array's."""
    return atom.aval


@dataclass(eq=False, slots=True)
class Node:
    """An array with no axis of length one: `make` of its operands, a constant, or an input."""

    shape: tuple[int, ...]
    dtype: np.dtype | None  # None for a list of arrays, from which views take one each
    make: Make | None = None
    operands: tuple["Node", ...] = ()
    places: Places | None = None  # if elementwise: where each operand's axes lie among its own
    is_view: bool = False  # a slice, which is read in place
    vectorises: bool = True  # False for what calls the C library
    ends_kernel: bool = False  # what reads it goes in a later loop
    constant: np.ndarray | None = None
    depth: int = 0  # of the innermost loop that it varies in
    serial: int = field(default_factory=_serials.__next__)


@dataclass(frozen=True, slots=True)
class Cell:
    """A node whose axes have these labels. Along any other axis it is broadcast."""

    node: Node
    axes: tuple[int, ...] = ()

    @property
    def scalar(self) -> np.ndarray | None:
        """The cell's value, if that is one known number."""
        return None if self.axes else self.node.constant


class Graph:
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.depth = 0
        self._known: dict[Hashable, Node] = {}

    def constant(self, value: np.ndarray) -> Node:
        key = value.dtype, value.shape, value.tobytes()
        if key not in self._known:
            self._known[key] = Node(value.shape, value.dtype, constant=value)
        return self._known[key]

    def node(
        self,
        name: Hashable,
        make: Make,
        operands: Sequence[Node],
        shape: Sequence[int],
        dtype: np.dtype | None,
        *,
        places: Places | None = None,
        is_view: bool = False,
        vectorises: bool = True,
    ) -> Node:
        """Return the node of an operation. `name` says what `make` does, so that a repeat is found again."""
        key = name, *operands
        if key not in self._known:
            depth = max((operand.depth for operand in operands), default=0)
            self._known[key] = Node(
                tuple(shape), dtype, make, tuple(operands), places, is_view, vectorises, depth=depth
            )
        return self._known[key]

    def elementwise(
        self,
        name: str,
        params: tuple[Hashable, ...],
        make: Make,
        cells: Sequence[Cell],
        dtype: np.dtype | None,
        vectorises: bool,
    ) -> Cell:
        """Return the cell that a primitive of this name and these parameters makes of `cells`."""
        if (simpler := self._simplified(name, cells, dtype)) is not None:
            return simpler
        sizes = {axis: size for cell in cells for axis, size in zip(cell.axes, cell.node.shape, strict=True)}
        complete = [cell.axes for cell in cells if len(cell.axes) == len(sizes)]
        axes = complete[0] if complete else tuple(sorted(sizes))
        places = tuple(tuple(map(axes.index, cell.axes)) for cell in cells)
        operands = [cell.node for cell in cells]
        shape = [sizes[axis] for axis in axes]
        node = self.node((name, params, places), make, operands, shape, dtype, places=places, vectorises=vectorises)
        node.ends_kernel = name in _LONG_CHAINS and LANES in axes
        return Cell(node, axes)

    def _simplified(self, name: str, cells: Sequence[Cell], dtype: np.dtype | None) -> Cell | None:
        """Return the result if it needs no new operation, or else None.

        Most of the rules remove the zeros and ones that a derivative's directions bring.
        """
        known: list[np.ndarray | int | None] = [cell.scalar for cell in cells]
        if name in _FOLDED and all(value is not None for value in known):
            with np.errstate(all="ignore"):
                return Cell(self.constant(np.asarray(_FOLDED[name](*known)).astype(dtype)))
        if name == "select_n":
            which, cases = known[0], cells[1:]
            if which is not None:
                return cases[int(which)]
            if len(set(cases)) == 1:
                return cases[0]
        if name in _NEUTRAL and _NEUTRAL[name] in known:
            left, right = cells
            return right if known[0] == _NEUTRAL[name] else left
        if (name in ("mul", "and") and 0 in known) or (name == "div" and known[0] == 0):
            return cells[known.index(0)]
        if (name == "sub" and known[1] == 0) or (name == "convert_element_type" and cells[0].node.dtype == dtype):
            return cells[0]
        return None


def reachable(outputs: Sequence[Node], stops: Callable[[Node], bool]) -> list[Node]:
    """Return what the outputs are made from, operands first, as far back as the nodes where it `stops`."""
    seen = set(outputs)
    pending = list(outputs)
    while pending:
        node = pending.pop()
        if stops(node):
            continue
        for operand in node.operands:
            if operand not in seen:
                seen.add(operand)
                pending.append(operand)
    return sorted(seen, key=lambda node: node.serial)
