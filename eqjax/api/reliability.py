"""`reliability`: from a table of ratings to its ICC forms, and the `Reliability` that holds them."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from eqjax.backend.precision import float64
from eqjax.intervals.jackknife import confidence_for
from eqjax.output.page import page_of_raters
from eqjax.output.words import raters
from eqjax.output.words.phrases import described
from eqjax.problem.from_data import DataLike, as_data
from eqjax.raters.figures import Row
from eqjax.raters.study import RaterStudy, study_raters
from eqjax.report import files
from eqjax.report.document import Document, Printable, as_frame
from eqjax.report.progress import waiting

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
_COLUMNS = ["group", "form", "readings", "estimate", "lower", "upper", "method", "level"]


class Reliability(Printable):
    """The reliability of some ratings. Printing it gives every figure with its interval.

    Attributes:
        data: The ratings, with notes on how they were read.
        warnings: Doubtful assumptions, in plain words.
        study: What eqjax makes its reports and figures from. Its members may change between releases.

    Example:
        >>> import eqjax
        >>> report = eqjax.reliability(eqjax.example().select(["Female"]))
        >>> report.to_frame()["form"].tolist()[:3]
        ['ICC(1,1)', 'ICC(2,1)', 'ICC(3,1)']
    """

    def __init__(self, study: RaterStudy) -> None:
        self.study, self.data, self.warnings = study, study.data, study.warnings

    def _records(self, by_label: Iterable[tuple[str, Iterable[Row]]]) -> Iterator[dict[str, object]]:
        for label, rows in by_label:
            for form, estimate, readings in rows:
                named = {"group": label, "form": form, "readings": float(readings)}
                yield {**named, **estimate.columns, "level": self.study.confidence.level}

    def _rows(self) -> list[dict[str, object]]:
        return list(self._records([*self.study.rows.items(), *self.study.differences.items()]))

    def _usual_rows(self) -> list[dict[str, object]]:
        return list(self._records((label, figures.usual_rows()) for label, figures in self.study.groups.items()))

    def to_frame(self) -> "pd.DataFrame":
        """Return one row for each group and form. A difference has a `group` such as "A - B"."""
        return as_frame(self._rows())

    def shrout_fleiss(self) -> "pd.DataFrame":
        """Return ICC(2,1) and ICC(2,k) with the limits of Shrout and Fleiss (1979), for each complete table.

        They match psych and pingouin. With few raters they lie above the truth far more often than they should.
        """
        return as_frame(self._usual_rows()).reindex(columns=_COLUMNS)

    def to_dict(self) -> dict[str, Any]:
        """Return everything that prints, as plain values fit for strict JSON."""
        return files.plain(
            {
                "format": "eqjax.reliability",
                "format_version": FORMAT_VERSION,
                "data": described(self.data),
                "normal": self.study.confidence.normal,
                "rows": self._rows(),
                "shrout_fleiss": self._usual_rows(),
                "warnings": self.warnings,
            }
        )

    def save(self, path: files.PathLike) -> None:
        """Write `to_dict` to a .json file, `to_frame` to a .csv file, or a report to an .html file, atomically."""
        files.save(path, self.to_dict, self.to_frame, lambda: page_of_raters(self.study))

    def document(self) -> Document:
        return raters.document(self.study, "report.shrout_fleiss()")


def reliability(data: DataLike, level: float = 0.95, normal: bool = True) -> Reliability:
    """Estimate every intraclass correlation that the ratings support, and the error of measurement, with intervals.

    The raters are the instruments, or else the occasions, such as a wide table's columns. Ratings may be missing.
    Replicates add the figures of a gauge study, two raters add the limits of agreement, and groups add differences.
    Where a fit fails, only the figures that need it are affected, and their `method` says how.

    Args:
        data: A `Data`, or a list with one subjects x raters array for each group.
        level: The confidence level.
        normal: Whether the limits may assume normal subjects and errors. If not, a jackknife sets their width.

    Raises:
        DataError: The ratings cannot be used.

    Example:
        >>> import eqjax
        >>> print(eqjax.reliability(eqjax.example().select(["Female"])))
        ICC(2,1) is 0.668 (95% interval ...
    """
    data = as_data(data)
    confidence = confidence_for(data, level, normal)
    with float64(), waiting("Finding intervals"):
        return Reliability(study_raters(data, confidence))
