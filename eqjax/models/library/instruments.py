"""The structures of several instruments that read the same subjects."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from eqjax.backend import linalg
from eqjax.design.levels import INSTRUMENTS
from eqjax.design.rotation import Moments
from eqjax.models.domains import Nonnegative
from eqjax.models.library.common import COMPONENT, builtin
from eqjax.models.structure import Params


def _instrument_blocks(sizes: Array, subject_variance: Array, error_variance: Array) -> tuple[Array, ...]:
    shared = jnp.sqrt(linalg.outer(sizes, sizes)) * subject_variance[..., None, None]
    return shared + error_variance[..., None] * np.eye(2), error_variance


def _instrument_starts(moments: Moments, times: Array) -> list[Params]:
    # The likelihood can peak with the subjects' variation credited to either instrument, or to neither.
    errors, subject = linalg.diagonal(moments.matrix), jnp.maximum(moments.covariance, 0.0)
    shares = np.array([0.2, 2.0])
    tilted = [
        {"subject_variance": subject + errors[i] / 2, "error_variance": errors * share}
        for i, share in enumerate((shares, shares[::-1]))
    ]
    return [{"subject_variance": subject, "error_variance": errors}, *tilted]


@builtin(
    {"subject_variance": COMPONENT, "error_variance": Nonnegative(2, power=2)},
    starts=_instrument_starts,
    rotation=INSTRUMENTS,
    blocks=_instrument_blocks,
)
def instruments(times: Array, subject_variance: Array, error_variance: Array) -> Array:
    """Two instruments reading one subject. Here `times` says which instrument (0 or 1) took each reading."""
    return subject_variance + jnp.diag(jnp.where(times == 0, error_variance[0], error_variance[1]))
