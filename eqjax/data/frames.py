"""Read sources whose columns have types: pandas and Polars frames, Arrow tables and Parquet."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from eqjax.data import size_limits
from eqjax.data.header import locate
from eqjax.data.phrases import quoted
from eqjax.data.table import Column, SourceTable, cell_text, mixed_column, typed_column, value_type
from eqjax.errors import DataError


def _position(row: int | np.integer) -> str:
    return f"row {row} (counting from 0)"


def read_pandas(frame: pd.DataFrame, wanted: Sequence[str]) -> SourceTable:
    """Return the wanted columns of a pandas frame. Named levels of its index count as columns."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    names = [*frame.columns, *levels]
    positions = locate(names, wanted)
    size_limits.require_cells(len(frame), len(wanted))
    columns = {}
    for name, position in zip(wanted, positions, strict=True):
        in_index = position >= frame.shape[1]
        series = pd.Series(frame.index.get_level_values(names[position])) if in_index else frame.iloc[:, position]
        columns[name] = _pandas_column(cell_text(names[position]), series)
    return SourceTable(columns, [names[position] for position in positions], _position)


def _pandas_column(name: str, series: pd.Series) -> Column:
    # Arrow would coerce mixed objects to the type of the first, a time of day to its date for one.
    if series.dtype == object and pd.api.types.infer_dtype(series) not in ("string", "floating"):
        return mixed_column(name, series.tolist())
    try:
        cells = pa.array(series, from_pandas=True)
    except (pa.ArrowException, TypeError, UnicodeError):
        return mixed_column(name, series.tolist())
    if not isinstance(value_type(cells.type), pa.BaseExtensionType):
        return replace(typed_column(name, cells), is_category=isinstance(series.dtype, pd.CategoricalDtype))
    # Periods and intervals mean something only as pandas prints them.
    if isinstance(series.dtype, pd.CategoricalDtype):
        return _pandas_column(name, series.cat.rename_categories(str))
    return mixed_column(name, series.tolist())


def read_arrow(frame: object, wanted: Sequence[str]) -> SourceTable:
    """Return the wanted columns of a Polars frame, or of anything else that exports an Arrow table."""
    try:
        table = pa.table(frame)
    except (pa.ArrowException, TypeError):
        raise DataError(f"Cannot read this {type(frame).__name__} as a table. Pass a whole frame.") from None
    names = table.column_names
    positions = locate(names, wanted)
    size_limits.require_cells(len(table), len(wanted))
    return SourceTable(
        columns={
            name: typed_column(names[position], table.column(position))
            for name, position in zip(wanted, positions, strict=True)
        },
        header=[names[position] for position in positions],
        place=_position,
    )


def read_parquet(content: bytes, wanted: Sequence[str]) -> SourceTable:
    """Return the wanted columns of a Parquet file, whose size is checked before it is unpacked."""
    from pyarrow import parquet  # Only this format needs it.

    # pandas tells Arrow of its periods and intervals only on their first use.
    pa.array(pd.PeriodIndex([], freq="D").array)
    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        schema = file.schema_arrow
        metadata = file.metadata
        chosen = [schema.field(position).name for position in locate(schema.names, wanted)]
        size_limits.require_cells(metadata.num_rows, len(wanted))
        size_limits.require_within(
            sum(metadata.row_group(index).total_byte_size for index in range(metadata.num_row_groups)),
            size_limits.MAX_UNPACKED_PARQUET_BYTES,
            "bytes in an unpacked Parquet file",
            "Save only the columns in use.",
        )
        # A long label on many rows is small on disk, and stays so in a dictionary.
        # Categories are left alone, since they would lose their order.
        plain = [name for name in chosen if schema.field(name).type in (pa.string(), pa.large_string(), pa.binary())]
        table = parquet.ParquetFile(pa.BufferReader(content), read_dictionary=plain).read(columns=chosen)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise DataError(f"The Parquet file cannot be read ({quoted(error)}). Save it again.") from None
    return read_arrow(table, wanted)
