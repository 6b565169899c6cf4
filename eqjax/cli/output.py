"""Where a command's results go."""

from collections.abc import Callable, Sequence
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING

from eqjax.errors import DataError, import_extra, require_choice
from eqjax.report.document import as_text, frame_table

if TYPE_CHECKING:
    import pandas as pd

TABLE_FORMAT_VERSION = 1

Panel = Callable[..., object]  # a function of `eqjax.plot` that lacks only its `ax`


def check_destinations(output: Path | None, plot: Path | None = None, *, page: bool = False) -> None:
    """Refuse a wrong name before the work, so that none of that is lost."""
    of_output = (".json", ".csv", ".html") if page else (".json", ".csv")
    for path, endings in ((output, of_output), (plot, (".png", ".pdf", ".svg"))):
        if path is not None:
            require_choice("file ending", path.suffix.lower(), endings)
            if not path.parent.is_dir():
                raise DataError(f"Cannot write {str(path)!r}: there is no such folder. Make it first.")
    if plot is not None:
        import_extra("matplotlib", "plot")


def emit(
    content: object,
    frame: "Callable[[], pd.DataFrame]",
    text: str,
    as_json: bool,
    output: Path | None,
    page: Callable[[], str] | None = None,
) -> None:
    from eqjax.report import files

    print(files.as_json(content) if as_json else text)
    if output is not None:
        files.save(output, lambda: content, frame, page)


def table_content(kind: str, frame: "pd.DataFrame") -> dict[str, object]:
    return {
        "format": f"eqjax.{kind}",
        "format_version": TABLE_FORMAT_VERSION,
        "rows": frame.to_dict("records"),
    }


def emit_table(kind: str, title: str, frame: "pd.DataFrame", as_json: bool, output: Path | None) -> None:
    emit(table_content(kind, frame), lambda: frame, as_text([frame_table(title, frame)]), as_json, output)


def draw(path: Path, rows: Sequence[Sequence[Panel]]) -> None:
    from eqjax.report.files import write_atomically

    columns = max(map(len, rows))
    figure = import_extra("matplotlib.figure", "plot").Figure((5.6 * columns, 4.2 * len(rows)), layout="constrained")
    for row, panels in enumerate(rows):
        for column, panel in enumerate(panels):
            panel(ax=figure.add_subplot(len(rows), columns, row * columns + column + 1))
    image = BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=150)
    write_atomically(path, image.getvalue())


def title_of_intervals(normal: bool) -> str:
    return f"95% confidence intervals, {'for normal data' if normal else 'without normality'}"
