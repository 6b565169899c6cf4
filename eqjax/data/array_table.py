"""The columns that a formula finds in data from arrays: group, subject, occasion, and time or instrument."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from eqjax.data.arrays import Floats, Integers
from eqjax.data.factors import Factors
from eqjax.data.long_table import LongTable, Lookup, Roles, Variable
from eqjax.data.readings import Readings
from eqjax.errors import DataError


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


def with_factors(table: LongTable, readings: Readings, factors: Factors) -> LongTable:
    """Add each factor as a category. `time` becomes that of the second."""
    if taken := {own.name for own in factors} & {"group", "subject", "occasion"}:
        raise DataError(f"The name {min(taken)!r} is kept for another column. Give the factor another.")
    levels = [np.take(own.of_occasion, readings.occasion) for own in factors]
    columns = {own.name: Lookup(categories(own.labels), index) for own, index in zip(factors, levels, strict=True)}
    time = Lookup(Variable(np.array(factors[1].times)), levels[1])
    return LongTable(table.roles, {**table.columns, "time": time, **columns})


def _subjects(readings: Readings, groups: Sequence[str]) -> Variable:
    return categories([f"{groups[group]} {name}" for group, name in zip(readings.group, readings.names, strict=True)])
