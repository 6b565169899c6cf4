"""The columns of a `Data` as a formula sees them: its covariates, and those that have a role."""

from collections.abc import Callable
from functools import partial

import numpy as np

from eqjax.data.container import Data
from eqjax.data.readings import Variable
from eqjax.errors import DataError


def role_variable(data: Data, role: str, *, categorical: bool = False) -> Variable:
    readings = data._readings
    assert readings is not None
    is_numeric = role in data._roles.numeric and not categorical
    if role == "time" or (role == "occasion" and is_numeric):
        return Variable(data._reading_times)
    if role == "occasion":
        return Variable(readings.occasion.astype(float), data.occasions)
    if role == "instrument":
        assert data._instrument_of is not None
        return Variable(data._instrument_of[readings.occasion].astype(float), data.instruments)
    if role == "subject":
        names = (f"{data.groups[group]} {name}" for group, name in zip(readings.group, readings.names, strict=True))
        return Variable(readings.subject.astype(float), tuple(names))
    if role == "value":
        raise DataError(f"{data._roles.names[role]!r} holds the measurements, which cannot explain their own mean.")
    group = readings.group[readings.subject]
    if is_numeric:
        return Variable(np.array([_number(label) for label in data.groups])[group])
    order = tuple(label for label in data._roles.group_order if label in data.groups) or data.groups
    return Variable(np.array([order.index(label) for label in data.groups], float)[group], order)


def _number(label: str) -> float:
    try:
        return float(label.replace(",", ".").replace("\u2212", "-"))
    except ValueError:
        raise DataError(f"The group {label!r} is no plain number. Name the groups with words.") from None


def variables(data: Data) -> dict[str, Callable[[], Variable]]:
    """By the table's own names. Each is made only when it is asked for."""
    assert data._readings is not None
    found: dict[str, Callable[[], Variable]] = {
        name: partial(role_variable, data, role) for role, name in data._roles.names.items()
    }
    return found | {name: partial(Variable, *each) for name, each in data._readings.covariates.items()}
