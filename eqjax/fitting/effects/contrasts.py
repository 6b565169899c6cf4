"""A linear hypothesis as the user writes it, turned into a matrix of weights on the coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from eqjax.data.phrases import listed
from eqjax.design.formula import Formula
from eqjax.design.means.columns import Columns
from eqjax.errors import DataError, require_choice
from eqjax.fitting.effects.terms import hypotheses_of_terms
from eqjax.fitting.precision import Rows

_INDEPENDENT = 1e-9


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


def estimable_part(columns: Columns, weights: Float[np.ndarray, "rows parts"]) -> Rows:
    """Return those combinations of some rows that the data tell, as rows of the basis."""
    rows, missed = columns.rows_in_basis(weights)
    if not missed.any():
        return rows
    missed = missed[:, missed.any(0)]
    return scipy.linalg.null_space((missed / np.abs(missed).max(0)).T, rcond=_INDEPENDENT).T @ rows


def independent(rows: Rows) -> np.ndarray:
    """Return the positions of some rows from which the others follow."""
    _, triangle, order = scipy.linalg.qr(
        (rows / np.linalg.norm(rows, axis=1)[:, None]).T, mode="economic", pivoting=True
    )
    return np.sort(order[: np.count_nonzero(np.abs(np.diag(triangle)) > _INDEPENDENT)])


def rows_of_effect(contrast: Any, formula: Formula, columns: Columns) -> Rows:
    """Return the independent rows of a contrast, or of a term by its name. The design must tell them all."""
    if isinstance(contrast, str):
        terms = {own.label: own.rows for own in hypotheses_of_terms(formula, columns.parts)}
        require_choice("term", contrast, terms)
        weights = terms[contrast]
    else:
        weights = weights_of(contrast, columns.names, columns.aliased)
    rows, missed = columns.rows_in_basis(weights / np.abs(weights).max(1)[:, None])
    if missed.any():
        raise DataError(f"This design cannot estimate the contrast: it has no readings for {listed(columns.aliased)}.")
    return rows[independent(rows)]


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
