"""How a user's parameters scale with the data.

Where multiplying the data by c multiplies each parameter by a power of c, the fit runs on data near one,
whatever their unit. Other structures are fitted to the data as they are.
"""

from collections.abc import Callable

import numpy as np

from eqjax.errors import DataError
from eqjax.models.domains import Interval
from eqjax.models.matrix_domains import CorrelationMatrix
from eqjax.models.structure import Structure

Values = dict[str, np.ndarray]


def has_units(structure: Structure) -> bool:
    return all(domain.power is not None for domain in structure.domains.values())


def powers_of_the_unit(
    structure: Structure, matrix: Callable[[Values], np.ndarray], params: Values
) -> dict[str, float]:
    """Return the power of the data's unit that each parameter carries, found near `params`; or {} if there are none."""
    base = matrix(params)
    size = np.abs(base).max()
    if not np.isfinite(size) or size == 0:
        return {}
    if np.abs(base - base.T).max() > 1e-10 * size:
        raise DataError(f"{structure.name} returns no valid covariance: its matrix is not symmetric.")

    def scaled(powers: np.ndarray, factor: float) -> np.ndarray:
        pairs = zip(params.items(), powers, strict=True)
        return matrix({name: value * factor**power for (name, value), power in pairs})

    # Euler's theorem: the powers weight the derivatives in log parameters so that they sum to twice the matrix.
    unbounded = np.diag(
        [float(not isinstance(domain, Interval | CorrelationMatrix)) for domain in structure.domains.values()]
    )
    slopes = np.array([(scaled(row, 1 + 1e-5) - scaled(row, 1 - 1e-5)).ravel() / 2e-5 for row in unbounded])
    if not np.isfinite(slopes).all():
        return {}
    estimates = np.linalg.lstsq(slopes.T, 2 * base.ravel(), rcond=1e-7)[0]
    powers = np.round(2 * estimates) / 2 + 0.0  # adding zero turns a negative zero into a plain one
    holds = all(np.allclose(scaled(powers, c) / c**2, base, rtol=1e-10, atol=1e-14 * size) for c in (1e-3, 1e3))
    return dict(zip(params, powers.tolist(), strict=True)) if holds else {}
