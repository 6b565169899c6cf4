"""A user's function of the parameters, such as a heritability: checked, and held to what it computes now."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from eqjax.backend import lapack
from eqjax.backend.aliases import Tensor
from eqjax.backend.disk_cache import UNCACHED
from eqjax.errors import DataError, unknown
from eqjax.models.identity import fingerprint_of_trace
from eqjax.models.structure import Structure

Function = Callable[[Mapping[str, Array]], ArrayLike]
Shapes = dict[str, tuple[int, ...]]


@dataclass(frozen=True, repr=False)
class Computation:
    """What a function computes. Two that are equal share their compiled programs."""

    fingerprint: str
    owner: Function | None  # set if the function has rules for its derivatives, which a fingerprint does not show
    reads: frozenset[str] = field(compare=False)  # the parameters that it uses
    values: Callable[[Mapping[str, Tensor]], Array] = field(compare=False)

    def __repr__(self) -> str:
        return f"<function {self.fingerprint}{'' if self.owner is None else f' {UNCACHED}'}>"


@dataclass(frozen=True, eq=False)
class CheckedFunction:
    name: str
    as_given: Function
    takes: Shapes
    shape: tuple[int, ...]  # of its result
    computation: Computation

    def __call__(self, params: Mapping[str, Tensor]) -> Array:
        return self.computation.values(dict(params))

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def is_by_group(self, groups: int) -> bool:
        return self.shape[:1] == (groups,)

    def label(self, position: int, groups: tuple[str, ...]) -> tuple[str, str | None]:
        """Return the name of one of its values, and that value's group if it has one."""
        index, group = [int(place) for place in np.unravel_index(position, self.shape)], None
        if self.is_by_group(len(groups)):
            group = groups[index.pop(0)]
        return (f"{self.name}{index}" if index else self.name), group


def name_of(parameter: str | Function) -> str:
    """Return what to call a parameter or a function. A lambda takes the name of a global variable that holds it."""
    if isinstance(parameter, str):
        return parameter
    if isinstance(parameter, CheckedFunction):
        return parameter.name
    if (name := getattr(parameter, "__name__", "<lambda>")) != "<lambda>":
        return name
    variables = list(getattr(parameter, "__globals__", {}).items())
    return next((name for name, value in variables if value is parameter and name[0] != "_"), "function")


def _values(function: Function, params: Mapping[str, Array]) -> Array:
    return jnp.asarray(function(dict(params)))


def _unbatched(function: Callable[..., Array], params: Mapping[str, Array]) -> Array:
    vector, unravel = ravel_pytree(dict(params))
    return lapack.unbatched(lambda _, flat: function(unravel(flat)))((), vector)


def not_differentiable(name: str, why: str) -> DataError:
    return DataError(f"{_quoted(name)} is not differentiable: {why}.")


def _quoted(name: str) -> str:
    return "The function" if name == "function" else f"The function {name}"


def _require_usable(name: str, function: Callable[..., Array], params: dict[str, jax.ShapeDtypeStruct]) -> None:
    try:
        result = jax.eval_shape(function, params)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        advice = "write it with jax.numpy rather than numpy or math, and with jnp.where rather than `if`"
        raise not_differentiable(name, advice) from error
    except KeyError as error:
        raise unknown("parameter", error.args[0], params) from error
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        takes = ", ".join(f"{key!r} of shape {value.shape}" for key, value in params.items())
        raise DataError(
            f"{_quoted(name)} takes one dict, with {takes}, and returns numbers. It failed: {error}"
        ) from error
    if result.dtype.kind != "f" or result.size == 0:
        raise not_differentiable(name, f"it returns {result.size} of the type {result.dtype}, and not real numbers")
    try:
        jax.eval_shape(jax.jacfwd(jax.grad(lambda at: function(at).sum())), params)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise not_differentiable(name, f"JAX cannot take its second derivatives ({error})") from error


def checked_function(function: Function, structure: Structure, p: int, groups: int) -> CheckedFunction:
    """Return the function as it computes now, for this structure in so many groups."""
    takes = {name: (groups, *domain.shape(p)) for name, domain in structure.domains.items()}
    name = name_of(function)
    if isinstance(function, CheckedFunction):
        if function.takes == takes:
            return function
        function = function.as_given
    params = {key: jax.ShapeDtypeStruct(shape, float) for key, shape in takes.items()}
    frozen = jax.jit(partial(_values, function))  # it keeps its first trace, whatever changes later
    _require_usable(name, frozen, params)

    traced = frozen.trace(params).jaxpr
    if "callback" in str(traced):
        raise not_differentiable(name, "it calls back into Python. Write it with jax.numpy")
    atoms = [*traced.jaxpr.outvars, *(atom for equation in traced.eqns for atom in equation.invars)]
    inputs = zip(sorted(params), traced.jaxpr.invars, strict=True)
    computation = Computation(
        fingerprint=fingerprint_of_trace(traced, sorted(takes.items())),
        owner=function if "custom_" in str(traced) else None,
        reads=frozenset(key for key, variable in inputs if any(atom is variable for atom in atoms)),
        values=partial(_unbatched, frozen) if lapack.is_called_by(traced) else frozen,
    )
    return CheckedFunction(name, function, takes, traced.out_avals[0].shape, computation)


def named_parameter(name: str, structure: Structure, p: int, groups: int) -> CheckedFunction:
    """Return one parameter as a function of them all."""
    return replace(checked_function(itemgetter(name), structure, p, groups), name=name)
