"""The form that every source takes before it is interpreted: the named columns, in Arrow."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from numbers import Integral, Real

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from eqjax.data.arrays import Floats, Integers, number_label
from eqjax.data.phrases import Place, quoted
from eqjax.errors import DataError


@dataclass(frozen=True)
class Column:
    """A column's cells. Where cells mix types they are text, and `stored` keeps those that were numbers.

    A number stored as such is never read again from its text, so no decimal option can alter it.
    """

    name: str
    cells: pa.ChunkedArray
    stored: Floats | None = None
    is_coded: bool = False  # the text is a file's value labels, and `stored` the codes that they name
    value_labels: Mapping[float, str] = field(default_factory=dict)  # the label of each numeric code
    is_duration: bool = False  # the numbers are days
    precision: type = np.float64  # the type in which the source stored its numbers
    is_category: bool = False  # the source declares it one, with its levels in the order of the cells' dictionary

    @property
    def is_numeric(self) -> bool:
        """Whether the source stores every cell as a number."""
        kind = value_type(self.cells.type)
        return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))

    @property
    def has_stored_numbers(self) -> bool:
        """Whether the source stores some cell as a number."""
        return not np.isnan(self.stored_numbers()).all()

    def stored_numbers(self) -> Floats:
        """Return the cells that the source stores as numbers, and NaN for the others."""
        if self.is_numeric:
            return self.cells.cast(pa.float64(), safe=False).to_numpy()
        return np.full(len(self.cells), np.nan) if self.stored is None else self.stored

    def take(self, rows: Integers) -> "Column":
        return replace(self, cells=self.cells.take(rows), stored=None if self.stored is None else self.stored[rows])


@dataclass(frozen=True)
class SourceTable:
    """The columns asked for, by the names they were asked for.

    `header` holds their header cells in the same order. `place` words a row index as the user would
    find it, such as "line 12". `delimiter` is that of a text file, and `weights` are the case weights that a file
    declares.
    """

    columns: dict[str, Column]
    header: list[object]
    place: Place
    delimiter: str | None = None
    weights: Column | None = None

    def take(self, rows: Integers) -> "SourceTable":
        """Return these rows, which are then weighted no further."""
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return SourceTable(columns, self.header, lambda row: self.place(rows[row]), self.delimiter)


def value_type(kind: pa.DataType) -> pa.DataType:
    """Return the type of the values in Arrow cells, whether or not a dictionary encodes them."""
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def cell_text(cell: object) -> str:
    """Return a cell of any type as text; nothing for an empty one."""
    if isinstance(cell, str):
        return cell
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, Real) and not isinstance(cell, Integral):
        return number_label(float(cell))
    return str(cell)


def mixed_column(name: str, cells: Sequence[object]) -> Column:
    """Return a column from Python objects of any types."""
    try:
        stored = [
            float(cell) if isinstance(cell, Real | Decimal) and not isinstance(cell, bool) else np.nan for cell in cells
        ]
        text = pa.chunked_array([list(map(cell_text, cells))], pa.string())
    except (OverflowError, UnicodeError) as error:
        raise DataError(f"Column {quoted(name)} has a cell that cannot be read: {quoted(error)}.") from None
    return Column(name, text, np.array(stored, dtype=np.float64))


def typed_column(name: str, cells: pa.Array | pa.ChunkedArray) -> Column:
    """Return a column from Arrow cells of one type. Durations become days."""
    chunks = cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])
    kind = chunks.type
    if isinstance(value_type(kind), pa.BaseExtensionType):
        return mixed_column(name, _as_objects(chunks))
    if pa.types.is_interval(kind):
        days = [None if interval is None else _interval_days(interval) for interval in chunks.to_pylist()]
        return Column(name, pa.chunked_array([days], pa.float64()), is_duration=True)
    if pa.types.is_dictionary(kind) and pa.types.is_duration(kind.value_type):
        return typed_column(name, chunks.cast(kind.value_type))
    if pa.types.is_float16(kind):
        return Column(name, chunks.cast(pa.float32()), precision=np.float16)
    if pa.types.is_nested(kind):
        raise DataError(f"Column {quoted(name)} holds lists or records. Give one plain value a cell.")
    if pa.types.is_dictionary(kind) and pa.types.is_string_view(kind.value_type):
        chunks = chunks.cast(pa.dictionary(pa.int32(), pa.large_string(), kind.ordered))
    elif pa.types.is_string_view(kind) or pa.types.is_null(kind):
        chunks = chunks.cast(pa.large_string())
    elif pa.types.is_boolean(kind):
        chunks = pc.if_else(chunks, "True", "False")
    elif pa.types.is_duration(kind):
        return Column(name, pa.chunked_array([chunks.to_numpy() / np.timedelta64(1, "D")]), is_duration=True)
    elif pa.types.is_decimal(kind):
        return mixed_column(name, chunks.to_pylist())
    is_single = pa.types.is_float32(value_type(kind))
    is_ordered = pa.types.is_dictionary(kind) and kind.ordered
    return Column(name, chunks, precision=np.float32 if is_single else np.float64, is_category=is_ordered)


def _interval_days(interval: pa.MonthDayNano) -> float:
    return interval.months * 365.25 / 12 + interval.days + interval.nanoseconds / 864e11


def _as_objects(chunks: pa.ChunkedArray) -> list[object]:
    """Return the cells as objects. Periods, intervals and UUIDs mean something only as Python prints them."""
    if pa.types.is_dictionary(chunks.type):
        chunks = pa.chunked_array([chunk.dictionary_decode() for chunk in chunks.chunks], chunks.type.value_type)
    return chunks.to_pandas().tolist() if chunks.type.extension_name.startswith("pandas.") else chunks.to_pylist()


def as_text(name: str, cells: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Return Arrow cells as trimmed text, with "" for an empty one."""
    if pa.types.is_floating(cells.type):
        cells = pc.if_else(pc.is_nan(cells), None, cells)
    try:
        text = cells if pa.types.is_string(cells.type) else cells.cast(pa.large_string())
    except pa.ArrowException:
        raise DataError(f"Column {quoted(name)} holds neither text nor numbers. Convert it first.") from None
    return pc.utf8_trim_whitespace(text.fill_null(""))


def flags(booleans: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Return Arrow booleans without nulls as a NumPy mask."""
    return np.asarray(booleans, dtype=bool)


def is_one_of(text: pa.Array | pa.ChunkedArray, words: Iterable[str]) -> np.ndarray:
    """Return which cells are among `words`, whatever their case."""
    folded = pa.array([word.strip().lower() for word in words], text.type)
    return flags(pc.is_in(pc.utf8_lower(text), folded))
