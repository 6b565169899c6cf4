"""Where a command's results go."""

from collections.abc import Callable
from importlib import import_module
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eqjax.errors import DataError, import_extra, require_choice
from eqjax.report.document import as_text, frame_table

if TYPE_CHECKING:
    import pandas as pd

TABLE_FORMAT_VERSION = 1


def check_destinations(output: Path | None, plot: Path | None = None, *, page: bool = False) -> None:
    """Before the work, so that none of it is lost to a wrong name."""
    for path, endings in ((output, (".json", ".csv", *[".html"] * page)), (plot, (".png", ".pdf", ".svg"))):
        if path is not None:
            require_choice("file ending", path.suffix.lower(), endings)
            if not path.parent.is_dir():
                raise DataError(f"Cannot write {str(path)!r}: there is no such folder. Make it first.")
    if plot is not None:
        import_extra("matplotlib", "plot")


def emit(
    content: Any,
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


def table_content(kind: str, frame: "pd.DataFrame") -> dict[str, Any]:
    return {
        "format": f"eqjax.{kind}",
        "format_version": TABLE_FORMAT_VERSION,
        "rows": frame.to_dict("records"),
    }


def emit_table(kind: str, title: str, frame: "pd.DataFrame", as_json: bool, output: Path | None) -> None:
    emit(table_content(kind, frame), lambda: frame, as_text([frame_table(title, frame)]), as_json, output)


def draw(path: Path, panels: list[list[tuple[str, Any]]]) -> None:
    """Rows of panels, each the name of a function in `eqjax.plot` with its argument."""
    from eqjax.report.files import write_atomically

    plot, columns = import_module("eqjax.plot"), max(map(len, panels))
    figure = import_extra("matplotlib.figure", "plot").Figure((5.6 * columns, 4.2 * len(panels)), layout="constrained")
    for row, each in enumerate(panels):
        for column, (name, argument) in enumerate(each):
            getattr(plot, name)(argument, ax=figure.add_subplot(len(panels), columns, row * columns + column + 1))
    image = BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=150)
    write_atomically(path, image.getvalue())
