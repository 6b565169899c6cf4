"""`read`: a long or wide table, from a file or a frame, as `Data`."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

import pyarrow as pa

from eqjax.data.assembly import assemble
from eqjax.data.container import Data
from eqjax.data.layout import layout_of
from eqjax.data.options import Spelling, as_texts, decimal_mark, delimiter_character, times_by_label
from eqjax.data.sources import load
from eqjax.data.table import cell_text
from eqjax.errors import DataError

_Label = TypeVar("_Label")


def read(
    source: object,
    *,
    group: str | None = None,
    subject: str | Iterable[str] | None = None,
    occasion: str | list[str] | None = None,
    value: str | Iterable[object],
    instrument: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    date_format: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    case_sensitive: bool = False,
    occasion_times: Mapping[_Label, float] | None = None,
    time: str | None = None,
    covariates: str | Iterable[str] | None = None,
) -> Data:
    """Read repeated measurements from a long or wide table.

    Groups keep their order of first appearance. So do occasions, unless they are ordered categories or
    have times: numbers, dates, durations, or labels such as "Week 12".
    Whatever is skipped or decided on the way is in `Data.notes`.

    Example:
        >>> import eqjax
        >>> import pandas as pd
        >>> long = pd.DataFrame({"id": [1, 1, 2, 2], "week": [0, 4, 0, 4], "score": [5.1, 6.0, 4.7, 5.2]})
        >>> eqjax.read(long, subject="id", occasion="week", value="score")
        <Data: 1 group, 2 subjects, 2 occasions, no gaps>
        >>> wide = pd.DataFrame({"arm": ["a", "a", "b"], "Week 0": [5.1, 4.7, 5.5], "Week 4": [6.0, 5.2, 6.9]})
        >>> eqjax.read(wide, group="arm", value=["Week 0", "Week 4"]).times.tolist()
        [0.0, 4.0]

    Args:
        source: The path of a CSV, TSV, xlsx, ods or Parquet file, or with the extra `formats` an SPSS, Stata, SAS
            or xls file; "-" for standard input; an open file; or a pandas or Polars frame.
        group: The column of groups. Without it there is one group, "all".
        subject: The column of subject ids, which may restart in each group; or several columns that together name a
            subject, such as ["site", "id"]. A wide table can do without: each row is then a subject.
        occasion: The column of occasions in a long table, or of replicate numbers with `instrument`.
            Without it, a subject's rows are exchangeable members of a cluster. In a wide table it names the rows'
            replicates, and the value columns are then instruments. A list of two columns, such as ["side", "visit"],
            names crossed factors; `occasion_times` is then the second one's.
        value: The column of values (long), or a list with one column an occasion (wide).
        instrument: The column that says which instrument, rater or condition took a reading.
        sheet: The name of a workbook's sheet, or its position from 0. Needed if several have the columns.
        encoding: The encoding of a text file that is neither Unicode nor Windows-1252.
        delimiter: The character between cells, if not a comma, semicolon, tab, bar or space.
        decimal: "." or ",", for numbers such as 1,234 that leave the decimal mark open.
        thousands: The thousands separator. "," implies a decimal point and "." a decimal comma.
        date_format: The `strptime` format of dates such as 01/02/2024 that leave it open.
        missing: Further values that mark a gap, such as -999.
        case_sensitive: Keep labels apart that differ only in case, such as the genotypes Aa and aa.
        occasion_times: Each occasion's time, such as {"Baseline": 0, "Week 2": 2}. It sets their order too,
            and with `time` only that.
        time: The column of each row's own position: numbers, dates or durations, which may repeat within a subject.
            Structures receive it as their times. `occasion` is then optional, and only a label.
        covariates: Further columns for a formula in `mean`: numbers, dates or categories, which may have gaps.

    Raises:
        DataError: The table cannot be read, or can be read in two ways.
    """
    if isinstance(subject, tuple) and subject in list(getattr(source, "columns", ())):
        subject = cell_text(subject)  # the name of one column under a pandas header of several levels
    layout = layout_of(value, subject, covariates, group=group, occasion=occasion, time=time, instrument=instrument)
    spelling = Spelling(
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter_character(delimiter),
        decimal=decimal_mark(decimal, thousands),
        date_format=date_format,
        missing=as_texts(missing),
        case_sensitive=case_sensitive,
        occasion_times=times_by_label(occasion_times),
    )
    if occasion_times is not None and not layout.is_wide and occasion is None:
        raise DataError("occasion_times needs occasions. Name their column with occasion.")
    if occasion_times is not None and time is not None and layout.roles.occasion is None:
        raise DataError("occasion_times and time both give the times of one column. Leave one out.")
    notes: list[str] = []
    data = assemble(load(source, layout.wanted, spelling, notes), layout, spelling, notes)
    pa.default_memory_pool().release_unused()  # Arrow would keep the cells' memory, which NumPy cannot use
    return data
