"""The columns that a formula finds in data from arrays: group, subject, occasion, and time or instrument."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from eqjax.data.arrays import Floats, Integers
from eqjax.data.long_table import LongTable, Lookup, Roles, Variable
from eqjax.data.readings import Readings


def categories(levels: Sequence[str]) -> Variable:
    """Return a column that has each of these levels once."""
    return Variable(np.arange(len(levels), dtype=float), tuple(levels))


def array_table(readings: Readings, groups: Sequence[str], occasions: Sequence[str], times: Floats) -> LongTable:
    columns = {
        "group": Lookup(categories(groups), readings.group[readings.subject]),
        "subject": Lookup(partial(_subjects, readings, groups), readings.subject),
        "occasion": Lookup(categories(occasions), readings.occasion),
        "time": Lookup(Variable(times), readings.occasion),
    }
    return LongTable(Roles(group="group", subject=("subject",), occasion="occasion"), columns)


def instrument_column(readings: Readings, instruments: Sequence[str], instrument_of: Integers) -> Lookup:
    return Lookup(categories(instruments), instrument_of[readings.occasion])


def _subjects(readings: Readings, groups: Sequence[str]) -> Variable:
    return categories([f"{groups[group]} {name}" for group, name in zip(readings.group, readings.names, strict=True)])
