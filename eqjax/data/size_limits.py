"""How much input is accepted. Past these limits, reading stops before memory is spent."""

from eqjax.errors import DataError

MAX_FILE_BYTES = 2**30
MAX_UNPACKED_XLSX_BYTES = 2**29
MAX_UNPACKED_PARQUET_BYTES = 2**31
MAX_CELLS = 60_000_000
MAX_COLUMNS = 100_000
MAX_OCCASIONS = 1_000_000
MAX_SHEET_ROWS = 2**20
HEADER_SEARCH_ROWS = 100


def require_within(amount: int, limit: int, what: str, remedy: str) -> None:
    """Refuse an `amount` past `limit`. `what` names the unit and the thing: "bytes in a file"."""
    if amount > limit:
        raise DataError(f"The input is past the limit of {limit:,} {what}. {remedy}")


def require_columns(count: int) -> None:
    require_within(count, MAX_COLUMNS, "columns", "Save the table in long form.")


def require_cells(rows: int, columns: int) -> None:
    """Refuse a table whose rows times named columns pass `MAX_CELLS`."""
    require_within(
        rows * columns,
        MAX_CELLS,
        "cells (rows times columns in use)",
        "Read a part of the table, or give its means and covariances to Data.from_summary.",
    )
