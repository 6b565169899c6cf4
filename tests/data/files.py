"""Write a frame in every format that eqjax reads."""

import io
import tempfile
import zipfile
from datetime import date, timedelta
from pathlib import Path

import pandas as pd
import polars
import pyreadstat
import xlwt

from tests.data.tables import workbook


def rows_of(frame):
    """The header and the rows, as a spreadsheet holds them."""

    def cell(value):
        if pd.isna(value):
            return None
        if isinstance(value, pd.Timestamp):
            return value.to_pydatetime()
        return value.to_pytimedelta() if isinstance(value, pd.Timedelta) else value

    return [list(frame), *([cell(value) for value in row] for row in frame.astype(object).to_numpy().tolist())]


def xls(rows):
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("data")
    as_date, as_duration = (xlwt.easyxf(num_format_str=each) for each in ("YYYY-MM-DD", "[h]:mm:ss"))
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            if isinstance(cell, str) and cell.startswith("#"):
                sheet.row(i).set_cell_error(j, cell)
            elif isinstance(cell, timedelta):
                sheet.write(i, j, cell / timedelta(days=1), as_duration)
            elif isinstance(cell, date):
                sheet.write(i, j, cell, as_date)
            else:
                sheet.write(i, j, cell)
    book.save(file)
    return file.getvalue()


def ods(rows):
    def cell(value):
        if value is None:
            return "<table:table-cell/>"
        if isinstance(value, str):
            kind = '"string"'
        elif isinstance(value, timedelta):
            kind = f'"time" office:time-value="PT{value.total_seconds():f}S"'
        elif isinstance(value, date):
            kind = f'"date" office:date-value="{value.isoformat()}"'
        else:
            kind = f'"float" office:value="{value}"'
        return f"<table:table-cell office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"

    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
    )
    body = "".join(
        f"<table:table-row>{''.join(map(cell, row)) or '<table:table-cell/>'}</table:table-row>" for row in rows
    )
    sheet = f'<office:spreadsheet><table:table table:name="data">{body}</table:table></office:spreadsheet>'
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body>{sheet}</office:body></office:document-content>",
        )
    return file.getvalue()


def written(writer, frame, **options):
    """The bytes that one of pyreadstat's writers gives."""
    with tempfile.TemporaryDirectory() as folder:
        getattr(pyreadstat, writer)(frame, Path(folder) / "table", **options)
        return (Path(folder) / "table").read_bytes()


def _statistical(writer, origin, a_day, date_format, a_second, time_format):
    def write(frame):
        frame, formats = frame.copy(), {}
        for name, column in frame.items():
            if column.dtype.kind == "M":
                frame[name] = ((column.dt.as_unit("s") - pd.Timestamp(origin)).dt.days * a_day).astype(float)
                formats[name] = date_format
            elif column.dtype.kind == "m":
                frame[name], formats[name] = column.dt.total_seconds() * a_second, time_format
        return io.BytesIO(written(writer, frame, variable_format=formats))

    return write


def _text(frame, **options):
    return io.BytesIO(frame.to_csv(index=False, **options).encode())


TEXT_FORMATS = {"csv": _text, "semicolons": lambda frame: _text(frame, sep=";", decimal=",")}
FORMATS = {
    **TEXT_FORMATS,
    "pandas": lambda frame: frame,
    "polars": polars.from_pandas,
    "parquet": lambda frame: io.BytesIO(frame.to_parquet(index=False)),
    "xlsx": lambda frame: io.BytesIO(workbook(data=rows_of(frame))),
    "xls": lambda frame: io.BytesIO(xls(rows_of(frame))),
    "ods": lambda frame: io.BytesIO(ods(rows_of(frame))),
    "sav": _statistical("write_sav", "1582-10-14", 86_400, "EDATE10", 1, "TIME8"),
    "dta": _statistical("write_dta", "1960-01-01", 1, "%tdDD/NN/CCYY", 1000, "%tcHH:MM"),
    "xpt": _statistical("write_xport", "1960-01-01", 1, "DDMMYY10", 1, "TIME8"),
}
