"""An array for each of many cases, such as resamples or starts, that is used as if it were that of one."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

_SMALL_PRODUCT = 400  # multiplications in one product of matrices; beyond it, a call of BLAS for each case is faster


class Cases:
    """The cases that are being worked on. Each is a copy of one of its `parent`'s, which `index` names."""

    __slots__ = ("count", "depth", "index", "parent")

    def __init__(self, index: np.ndarray, parent: "Cases | None") -> None:
        self.index, self.parent, self.count = index, parent, len(index)
        self.depth: int = 0 if parent is None else parent.depth + 1

    def index_in(self, ancestor: "Cases") -> np.ndarray:
        assert self.parent is not None
        return self.index if self.parent is ancestor else self.parent.index_in(ancestor)[self.index]


def cases_of(arrays: Iterable[object]) -> Cases | None:
    """Return the cases of a result that depends on these arrays, or None if it is the same in every case."""
    latest = None
    for array in arrays:
        if type(array) is Many and (latest is None or array.cases.depth > latest.depth):
            latest = array.cases
    return latest


def for_cases(array: Any, cases: Cases) -> Any:
    """Return an array with a last axis that broadcasts to the cases."""
    if type(array) is Many:
        return array.values if array.cases is cases else array.narrowed(cases)
    return array[..., None] if isinstance(array, np.ndarray) else array


def filled(array: Any, cases: Cases) -> np.ndarray:
    """Return an array with a last axis of the cases."""
    if type(array) is Many:
        return for_cases(array, cases)
    return np.asarray(array)[..., None].repeat(cases.count, -1)


def elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*arrays: Any) -> Any:
        if (cases := cases_of(arrays)) is None:
            return function(*arrays)
        return Many(function(*[for_cases(array, cases) for array in arrays]), cases)

    return apply


def _binary(function: Callable[[Any, Any], Any]) -> Callable[["Many", Any], "Many"]:
    """Return an operator. It is `elementwise`, with short cuts for the usual operands."""
    in_general = elementwise(function)

    def apply(many: "Many", other: Any) -> "Many":
        if type(other) is Many:
            if other.cases is not many.cases:
                return in_general(many, other)
            other = other.values
        elif type(other) is np.ndarray:
            other = other[..., None]
        return Many(function(many.values, other), many.cases)

    return apply


def _reflected(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda right, left: function(left, right)


def _operators(function: Callable[[Any, Any], Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return _binary(function), _binary(_reflected(function))


def axis_of_values(axis: int) -> int:
    """Return where an axis of one case is among the values of all."""
    return axis - 1 if axis < 0 else axis


def _reduction(function: Callable[..., np.ndarray]) -> Callable[..., "Many"]:
    def reduce(array: "Many", axis: int | tuple[int, ...] | None = None, keepdims: bool = False) -> "Many":
        axes = tuple(range(array.ndim)) if axis is None else axis
        of_values = tuple(map(axis_of_values, axes)) if isinstance(axes, tuple) else axis_of_values(axes)
        return Many(function(array.values, of_values, keepdims=keepdims), array.cases)

    return reduce


def matmul(left: Any, right: Any) -> Any:
    if (cases := cases_of((left, right))) is None:
        return left @ right
    if left.ndim == 1:
        return matmul(left[None], right)[..., 0, :] if right.ndim > 1 else (left * right).sum()
    if right.ndim == 1:
        return matmul(left, right[:, None])[..., 0]
    if left.shape[-1] == 1:
        return left * right
    if type(right) is not Many:
        return Many(right.mT[..., None, :, :] @ left.values, cases)
    if type(left) is not Many:
        product = left @ right.values.reshape(*right.shape[:-1], right.shape[-1] * cases.count)
        return Many(product.reshape(*product.shape[:-1], right.shape[-1], cases.count), cases)
    first, second = for_cases(left, cases), for_cases(right, cases)
    if math.prod(left.shape[-2:]) * right.shape[-1] <= _SMALL_PRODUCT:
        return Many(np.einsum("...ikn,...kjn->...ijn", first, second), cases)
    first, second = (np.ascontiguousarray(values.swapaxes(-1, -2).swapaxes(-2, -3)) for values in (first, second))
    return Many(np.ascontiguousarray((first @ second).swapaxes(-3, -2).swapaxes(-2, -1)), cases)


class Many:
    """The cases are the last axis of `values`, so that NumPy's inner loops are long however small a matrix is.

    An array from before a loop or a map may meet one from within it. It then follows that one's cases.
    """

    __slots__ = ("_narrowed", "cases", "values")
    __array_ufunc__ = None  # NumPy's operators then leave the work to the reflected ones here

    def __init__(self, values: np.ndarray, cases: Cases) -> None:
        self.values, self.cases = values, cases
        self._narrowed: Many | None = None

    def narrowed(self, cases: Cases) -> np.ndarray:
        """Return the values of some later cases. A loop asks for the same ones many times."""
        if self._narrowed is None or self._narrowed.cases is not cases:
            self._narrowed = Many(self.values.take(cases.index_in(self.cases), -1), cases)
        return self._narrowed.values

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[:-1]

    @property
    def ndim(self) -> int:
        return self.values.ndim - 1

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def mT(self) -> "Many":
        return Many(self.values.swapaxes(-2, -3), self.cases)

    @property
    def T(self) -> "Many":
        return Many(self.values.transpose(*reversed(range(self.ndim)), self.ndim), self.cases)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Many"]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        raise TypeError("The cases may differ. Use xp.where, or a loop of backend.control.")

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        raise TypeError("NumPy's own functions do not know the cases. Use those of xp.")

    def __getitem__(self, index: Any) -> "Many":
        return Many(
            self.values[(*index, slice(None)) if isinstance(index, tuple) else (index, slice(None))], self.cases
        )

    def reshape(self, *shape: Any) -> "Many":
        sizes = shape[0] if isinstance(shape[0], tuple) else shape
        return Many(self.values.reshape(*sizes, self.cases.count), self.cases)

    def ravel(self) -> "Many":
        return self.reshape(self.size)

    def astype(self, dtype: Any) -> "Many":
        return Many(self.values.astype(dtype, copy=False), self.cases)

    sum, mean = _reduction(np.add.reduce), _reduction(np.mean)
    max, min = _reduction(np.maximum.reduce), _reduction(np.minimum.reduce)
    any, all = _reduction(np.logical_or.reduce), _reduction(np.logical_and.reduce)

    __add__, __radd__ = _operators(np.add)
    __sub__, __rsub__ = _operators(np.subtract)
    __mul__, __rmul__ = _operators(np.multiply)
    __truediv__, __rtruediv__ = _operators(np.divide)
    __pow__, __rpow__ = _operators(pow)
    __and__, __rand__ = _operators(np.bitwise_and)
    __or__, __ror__ = _operators(np.bitwise_or)
    __xor__, __rxor__ = _operators(np.bitwise_xor)
    __lshift__, __rshift__ = elementwise(np.left_shift), elementwise(np.right_shift)
    __lt__, __gt__ = _operators(np.less)
    __le__, __ge__ = _operators(np.less_equal)
    __eq__, __ne__ = elementwise(np.equal), elementwise(np.not_equal)
    __neg__, __invert__ = elementwise(np.negative), elementwise(np.invert)
    __matmul__, __rmatmul__ = matmul, _reflected(matmul)
