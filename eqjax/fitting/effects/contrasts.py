"""A linear hypothesis as the user writes it, turned into a matrix of weights on the coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from eqjax.data.phrases import listed
from eqjax.errors import DataError, require_choice


def weights_of(rows: Any, names: Sequence[str], dropped: Sequence[str]) -> Float[np.ndarray, "rows parts"]:
    """Return the weights of one row or of several. A row is a mapping from names, or a weight for each name.

    The columns that were `dropped` come last, and have a weight of 0 unless a row gives them one.
    """
    import pandas as pd

    def in_order(row: Any) -> Any:
        if isinstance(row, pd.Series) and not isinstance(row.index, pd.RangeIndex):
            row = row.to_dict()
        if not isinstance(row, Mapping):
            return row
        for name in row:
            require_choice("coefficient", name, [*names, *dropped])
        return [row.get(name, 0.0) for name in (*names, *dropped)]

    def in_full(row: Any) -> np.ndarray | None:
        weights = _finite(in_order(row))
        if weights is None or weights.ndim != 1 or len(weights) not in (len(names), len(names) + len(dropped)):
            return None
        return np.pad(weights, (0, len(names) + len(dropped) - len(weights)))

    if isinstance(rows, pd.DataFrame):
        rows = [row for _, row in rows.iterrows()]
    is_sequence = isinstance(rows, list | tuple) or getattr(rows, "ndim", 0) == 2
    is_several = is_sequence and any(np.iterable(row) and not isinstance(row, str) for row in rows)
    each = [in_full(row) for row in (rows if is_several else [rows])]
    if any(row is None for row in each):
        raise DataError(
            f"Each row of a contrast needs a finite weight for each of the {len(names)} coefficients "
            f"({listed(names)}), or is a dict from some of their names to weights."
        )
    if not (weights := np.array(each)).any(-1).all():
        raise DataError("A row of the contrast has only zeros, so it asks nothing.")
    return weights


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
