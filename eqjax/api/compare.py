"""`compare`: covariance models side by side."""

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

from eqjax.inference.ranking import rank
from eqjax.models.model import Model
from eqjax.models.structure import Structure
from eqjax.problem.from_data import DataLike, as_data

if TYPE_CHECKING:
    import pandas as pd


def compare(
    data: DataLike,
    models: Iterable[Model | Structure | str] | None = None,
    *,
    mean: str | None = None,
    estimator: str | None = None,
) -> "pd.DataFrame":
    """Fit several covariance models to the same rows, and rank them by AIC.

    Returns one row a model: its `structure`, what is `shared` by the groups, `loglik`, `parameters`, `aic`, `bic`,
    `delta_aic`, and any parameters on a `boundary`. One that cannot be fitted comes last, with the `reason`.
    The assumptions of the best model are checked as in `fit`, and any doubt gives a Python warning.

    Args:
        models: As in `fit`. By default the structures that suit the data, each shared and by group.
        mean: As in `fit`.
        estimator: "ml" (the default) or "reml".

    Example:
        >>> import eqjax
        >>> table = eqjax.compare(eqjax.example(), ["spherical", "compound_symmetry"])
        >>> table["structure"].tolist()
        ['compound_symmetry', 'spherical']
    """
    data = as_data(data)
    table, notes, doubts = rank(data, models, mean, "ml" if estimator is None else estimator)
    for text in (*notes[len(data.notes) :], *doubts):
        warnings.warn(text, stacklevel=2)
    return table
