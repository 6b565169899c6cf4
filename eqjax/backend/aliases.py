"""The names of the types that all the numerical code shares."""

from typing import Any, TypeAlias

import numpy as np
from jax import Array

PyTree: TypeAlias = Any  # any nest of containers whose leaves are arrays
Tensor: TypeAlias = Array | np.ndarray  # NumPy on the host, JAX within a program
SameKind: TypeAlias = Any  # a result that is a NumPy array if all the arguments are, and otherwise a JAX one
