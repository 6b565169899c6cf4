"""A linear hypothesis as the user writes it, turned into a matrix of weights on the coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from eqjax.data.phrases import listed
from eqjax.errors import DataError, require_choice


def weights_of(rows: Any, names: Sequence[str]) -> Float[np.ndarray, "rows names"]:
    """Return the weights of one row or of several. A row is a mapping from names, or a weight for each name."""
    import pandas as pd

    def in_order(row: Any) -> Any:
        if isinstance(row, pd.Series) and not isinstance(row.index, pd.RangeIndex):
            row = row.to_dict()
        if not isinstance(row, Mapping):
            return row
        for name in row:
            require_choice("coefficient", name, names)
        return [row.get(name, 0.0) for name in names]

    if isinstance(rows, pd.DataFrame):
        rows = [row for _, row in rows.iterrows()]
    weights = _finite([in_order(row) for row in rows] if isinstance(rows, list | tuple) else in_order(rows))
    if weights is None or weights.ndim not in (1, 2) or weights.shape[-1] != len(names) or not weights.size:
        raise DataError(
            f"Each row of a contrast needs a finite weight for each of the {len(names)} coefficients "
            f"({listed(names)}), or is a dict from some of their names to weights."
        )
    if not weights.any(-1).all():
        raise DataError("A row of the contrast has only zeros, so it asks nothing.")
    return np.atleast_2d(weights)


def values_of(value: Any, rows: int) -> Float[np.ndarray, " rows"]:
    values = _finite(value)
    if values is None or values.shape not in ((), (rows,)):
        raise DataError(f"value must be one finite number, or one for each row of the contrast, not {value!r}.")
    return np.broadcast_to(values, rows)


def _finite(given: Any) -> np.ndarray | None:
    try:
        numbers = np.asarray(given, float)
    except (TypeError, ValueError):
        return None
    return numbers if np.isfinite(numbers).all() else None
