"""`read`: a long or wide table, from a file or a frame, as `Data`."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from eqjax.data.assembly import Layout, assemble
from eqjax.data.container import Data
from eqjax.data.header import folded
from eqjax.data.long_table import Roles
from eqjax.data.options import Spelling, as_texts, decimal_mark, delimiter_character, times_by_label
from eqjax.data.phrases import quoted
from eqjax.data.sources import load
from eqjax.data.table import cell_text
from eqjax.errors import DataError


def read(
    source: Any,
    *,
    group: str | None = None,
    subject: str | Iterable[str] | None = None,
    occasion: str | None = None,
    value: str | Iterable[Any],
    instrument: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    date_format: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    case_sensitive: bool = False,
    occasion_times: Mapping[Any, float] | None = None,
    time: str | None = None,
    covariates: str | Iterable[str] | None = None,
) -> Data:
    """Read repeated measurements from a long or wide table.

    Groups keep their order of first appearance. So do occasions, unless they are ordered categories or
    have times: numbers, dates, durations, or labels such as "Week 12".
    Whatever is skipped or decided on the way is in `Data.notes`.

    Args:
        source: The path of a CSV, TSV, xlsx, ods or Parquet file, or with the extra `formats` an SPSS, Stata, SAS
            or xls file; "-" for standard input; an open file; or a pandas or Polars frame.
        group: The column of groups. Without it there is one group, "all".
        subject: The column of subject ids, which may restart in each group; or several columns that together name a
            subject, such as ["site", "id"]. A wide table can do without: each row is then a subject.
        occasion: The column of occasions in a long table, or of replicate numbers with `instrument`.
            Without it, a subject's rows are exchangeable members of a cluster.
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
    layout = _layout(value, subject, covariates, group=group, occasion=occasion, time=time, instrument=instrument)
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
    if occasion_times is not None and not (layout.is_wide or occasion is not None):
        raise DataError("occasion_times needs occasions. Name their column with occasion.")
    if occasion_times is not None and time is not None and layout.roles.occasion is None:
        raise DataError("occasion_times and time both give the times of one column. Leave one out.")
    notes: list[str] = []
    return assemble(load(source, layout.wanted, spelling, notes), layout, spelling, notes)


def _layout(value: object, subject: object, covariates: object, **given: object) -> Layout:
    for role, name in given.items():
        if isinstance(name, list | set):
            raise DataError(f"{role} takes the name of one column. Combine several into one first.")
    names = {role: cell_text(name) for role, name in given.items() if name is not None}
    ids, values = as_texts(subject), as_texts(value)
    if not any(values):
        raise DataError("value names no column. Give one (long table), or one an occasion (wide table).")
    by_row = sorted(names.keys() & {"occasion", "time"})
    is_wide = len(values) > 1 or not (isinstance(value, str) or ids or by_row)
    if is_wide and by_row:
        raise DataError(
            "Several value columns make a wide table, whose columns are its occasions. "
            f"Leave {by_row[0]} out, or give one value column."
        )
    if not ids and "instrument" in names:
        raise DataError("Readings of several instruments are matched by subject. Set subject to the column of ids.")
    if not ids and not is_wide:
        raise DataError("A long table needs subject, the column of ids. A wide one needs a list of value columns.")
    if {"time", "instrument"} <= names.keys():
        raise DataError(
            "The instruments' structures take no times. To use that column in a formula, list it in covariates."
        )
    if "time" in names and folded(names["time"]) == folded(names.get("occasion", "")):
        del names["occasion"]
    if len(ids) > 1 and "group" in names:  # ids restart in each group anyway
        ids = tuple(name for name in ids if folded(name) != folded(names["group"])) or ids
    with_role = [*ids, *names.values(), *values]
    if repeated := [name for name, uses in Counter(with_role).items() if uses > 1]:
        raise DataError(f"Column {quoted(repeated[0])} is named twice. Give each column one role.")
    taken = set(map(folded, with_role))
    further = {folded(name): name for name in as_texts(covariates) if folded(name) not in taken}
    roles = Roles(value="value" if is_wide else values[0], subject=ids, covariates=tuple(further.values()), **names)
    return Layout(roles, values, is_wide)
