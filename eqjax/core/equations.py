"""Equations in a model's parameters, as the core takes them. The functions are compiled in, and the rest is data."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from eqjax.backend import linalg
from eqjax.backend.aliases import Tensor
from eqjax.models.functions import Computation


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Equations:
    """Each says that a weighted sum of the functions' values equals its target."""

    functions: tuple[Computation, ...] = field(metadata={"static": True})
    weights: Float[Tensor, "equations values"]
    targets: Float[Tensor, " equations"]
    units: Float[Tensor, " rows"]  # each row's unit in the data's own, which is what the functions take
    anchor: Float[Tensor, "groups rows"]  # a point where the functions are defined, to start from if all else fails

    def __len__(self) -> int:
        return len(self.targets)

    def reads(self, parameter: str) -> bool:
        return any(parameter in function.reads for function in self.functions)

    def gaps(self, params: Mapping[str, Tensor]) -> Float[Array, " equations"]:
        """Return by how much each sum exceeds its target. A value that no equation uses need not be defined."""
        values = jnp.concatenate([jnp.ravel(function.values(dict(params))) for function in self.functions])
        return linalg.dot(self.weights, jnp.where(self.weights != 0, values, 0.0)) - self.targets
