"""`reliability`: from a table of ratings to its ICC forms, and the `Reliability` that holds them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from eqjax.arguments import true_or_false
from eqjax.backend.precision import float64
from eqjax.data.container import Data
from eqjax.data.phrases import quoted
from eqjax.errors import DataError, require_choice, unknown
from eqjax.intervals.jackknife import confidence_for
from eqjax.output.page import page_of_outcomes, page_of_raters
from eqjax.output.words import raters as words
from eqjax.output.words.phrases import described
from eqjax.problem.from_data import DataLike, as_data
from eqjax.raters.figures import GroupFigures, Row
from eqjax.raters.study import Choices, RaterStudy, study_raters
from eqjax.report import files
from eqjax.report.document import Document, Printable, as_frame
from eqjax.report.progress import waiting

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
_COLUMNS = ["group", "form", "readings", "estimate", "lower", "upper", "method", "level"]

Record: TypeAlias = dict[str, object]
Tolerance: TypeAlias = float | Sequence[float] | None


def _of_rows(rows: Iterable[Row]) -> Iterator[Record]:
    return ({"form": form, "readings": float(readings), **estimate.columns} for form, estimate, readings in rows)


def _of_components(figures: GroupFigures) -> Iterator[Record]:
    for own, estimate in zip(figures.components, figures.limits_of_components, strict=True):
        _, *limits = estimate.columns.items()
        yield {"component": own.name, "variance": own.variance, "sd": own.sd, "share": own.share, **dict(limits)}


def _of_raters(figures: GroupFigures) -> Iterator[Record]:
    for label, subjects, mean, bias, repeatability, icc in figures.by_rater:
        _, *limits = icc.columns.items()
        own = {"mean": mean, "bias": bias, "repeatability_sd": repeatability, "icc": icc.value}
        yield {"rater": label, "subjects": subjects, **own, **dict(limits)}


class Reliability(Printable):
    """The reliability of some ratings. Printing it gives every figure with its interval.

    Of several outcomes it prints one table, its frames have the column `outcome`, and `report[name]` is one's report.

    Attributes:
        data: The ratings, with notes on how they were read; of several outcomes, the first one's.
        outcomes: The outcomes' names, if it has several.
        warnings: Doubtful assumptions, in plain words.
        study, studies: What eqjax makes its reports and figures from. Their members may change between releases.

    Example:
        >>> import eqjax
        >>> report = eqjax.reliability(eqjax.example().select(["Female"]))
        >>> report.to_frame()["form"].tolist()[:3]
        ['ICC(1,1)', 'ICC(2,1)', 'ICC(3,1)']
    """

    def __init__(self, study: RaterStudy | Mapping[str, RaterStudy]) -> None:
        self.studies = dict(study) if isinstance(study, Mapping) else {"": study}
        self.outcomes = tuple(study) if isinstance(study, Mapping) else ()
        self.study = next(iter(self.studies.values()))
        self.data = self.study.data
        self.warnings = tuple(
            f"{name}: {warning}" if self.outcomes else warning
            for name, own in self.studies.items()
            for warning in own.warnings
        )

    def __getitem__(self, outcome: str) -> "Reliability":
        if outcome not in self.outcomes:
            raise unknown("outcome", outcome, self.outcomes)
        return Reliability(self.studies[outcome])

    def _records(self, by_label: Callable[[RaterStudy], Mapping[str, Iterable[Record]]]) -> list[Record]:
        with float64(), waiting("Finding intervals"):
            return [
                {
                    **({"outcome": name} if self.outcomes else {}),
                    "group": label,
                    **record,
                    "level": own.confidence.level,
                }
                for name, own in self.studies.items()
                for label, records in by_label(own).items()
                for record in records
            ]

    def _of_groups(self, records: Callable[[GroupFigures], Iterable[Record]]) -> list[Record]:
        return self._records(lambda study: {label: records(figures) for label, figures in study.groups.items()})

    def _rows(self) -> list[Record]:
        return self._records(
            lambda own: {label: _of_rows(rows) for label, rows in (own.rows | own.differences).items()}
        )

    def _usual_rows(self) -> list[Record]:
        return self._of_groups(lambda figures: _of_rows(figures.usual_rows()))

    def to_frame(self) -> "pd.DataFrame":
        """Return one row for each group and form. A difference has a `group` such as "A - B"."""
        return as_frame(self._rows())

    def components(self) -> "pd.DataFrame":
        """Return one row for each variance component, with its `sd`, its `share` of their sum, and its limits.

        Without replicates a variance may be negative, as in the analysis of variance. It then has no `sd`.
        """
        return as_frame(self._of_groups(_of_components))

    def by_rater(self) -> "pd.DataFrame":
        """Return one row a rater: the mean, the bias against the others, and with replicates the rater's own figures.

        Those are `repeatability_sd` and `icc`, whose limits follow it. They use no other rater's ratings.

        Raises:
            DataError: The data do not say who gave each rating.
        """
        if not (records := self._of_groups(_of_raters)):
            raise DataError("by_rater needs to know who gave each rating. Name the raters' column with `instrument`.")
        return as_frame(records)

    def shrout_fleiss(self) -> "pd.DataFrame":
        """Return ICC(2,1) and ICC(2,k) with the limits of Shrout and Fleiss (1979), for each complete table.

        They match psych and pingouin. With few raters they lie above the truth far more often than they should.
        """
        return as_frame(self._usual_rows()).reindex(columns=["outcome", *_COLUMNS] if self.outcomes else _COLUMNS)

    def to_dict(self) -> dict[str, Any]:
        """Return everything that prints, as plain values fit for strict JSON."""
        outcomes = {
            name: {"data": described(own.data), "design": words.design(own)} for name, own in self.studies.items()
        }
        return files.plain(
            {
                "format": "eqjax.reliability",
                "format_version": FORMAT_VERSION,
                **next(iter(outcomes.values())),
                **({"outcomes": outcomes} if self.outcomes else {}),
                "normal": self.study.confidence.normal,
                "raters": "fixed" if self.study.choices.are_fixed else "random",
                "rows": self._rows(),
                "if_fixed": self._of_groups(lambda own: _of_rows(own.if_fixed)),
                "components": self._of_groups(lambda own: _of_components(own) if own.ratings.is_replicated else ()),
                "by_rater": self._of_groups(lambda own: _of_raters(own) if words.prints_each_rater(own) else ()),
                "shrout_fleiss": self._usual_rows(),
                "warnings": self.warnings,
            }
        )

    def save(self, path: files.PathLike) -> None:
        """Write `to_dict` to a .json file, `to_frame` to a .csv file, or a report to an .html file, atomically."""
        files.save(path, self.to_dict, self.to_frame, self.page)

    def page(self) -> str:
        """Return the HTML page that `save` writes."""
        with float64():
            return page_of_outcomes(self.studies) if self.outcomes else page_of_raters(self.study)

    def document(self, usual_hint: str | None = "report.shrout_fleiss()") -> Document:
        with float64(), waiting("Finding intervals"):
            return words.document_of_outcomes(self.studies) if self.outcomes else words.document(self.study, usual_hint)


def _width_of(tolerance: object) -> float | None:
    if tolerance is None:
        return None
    ends: list[Any] = list(tolerance) if isinstance(tolerance, list | tuple) else [0, tolerance]
    are_numbers = len(ends) == 2 and all(isinstance(end, Real) and not isinstance(end, bool) for end in ends)
    if not (are_numbers and 0 < ends[1] - ends[0] < np.inf):
        raise DataError(
            f"tolerance is a specification's width, above 0, or its (lower, upper) limits; not {tolerance!r}."
        )
    return float(ends[1] - ends[0])


def reliability(
    data: DataLike | Mapping[str, Data],
    level: float = 0.95,
    normal: bool = True,
    *,
    raters: str = "random",
    sessions: bool | None = None,
    tolerance: Tolerance | Mapping[str, Tolerance] = None,
) -> Reliability:
    """Estimate every intraclass correlation that the ratings support, and the error of measurement, with intervals.

    The raters are the instruments, or else the occasions, such as a wide table's columns. Ratings may be missing.
    The table's design decides the variance components, and the report says which it took. Replicates add the figures
    of a gauge study, two raters add the limits of agreement, and groups add differences.
    Where a fit fails, only the figures that need it are affected, and their `method` says how.

    Args:
        data: A `Data`; a list with one subjects x raters array for each group; or each outcome's `Data` by its name.
        level: The confidence level.
        normal: Whether the limits may assume normal subjects and errors. If not, a jackknife sets their width.
        raters: "random" if they stand for others, or "fixed" if these raters, devices or sessions are the only ones.
        sessions: Whether the occasions are moments that the raters share, and not plain replicates. By default the
            checks for practice and for correlated errors decide, and a note says so.
        tolerance: The width of a specification, or its two limits, for "%tolerance". Outcomes take one each, by name.

    Raises:
        DataError: The ratings cannot be used.

    Example:
        >>> import eqjax
        >>> print(eqjax.reliability(eqjax.example().select(["Female"])))
        ICC(2,1) is 0.668 (95% interval ...
    """
    require_choice("kind of raters", raters, ("random", "fixed"))
    choices = Choices(raters == "fixed", None if sessions is None else true_or_false("sessions", sessions))

    def study(given: Any, own_tolerance: object) -> RaterStudy:
        ratings, chosen = as_data(given), choices._replace(tolerance=_width_of(own_tolerance))
        with float64(), waiting("Finding intervals"):
            return study_raters(ratings, confidence_for(ratings, level, normal), chosen)

    if not (isinstance(data, Mapping) and any(isinstance(each, Data) for each in data.values())):
        return Reliability(study(data, tolerance))
    tolerances = tolerance if isinstance(tolerance, Mapping) else dict.fromkeys(data, tolerance)
    if strangers := tolerances.keys() - data.keys():
        raise unknown("outcome in tolerance", strangers.pop(), map(str, data))
    studies = {}
    for name, given in data.items():
        try:
            studies[str(name)] = study(given, tolerances.get(name))
        except DataError as error:
            raise DataError(f"Outcome {quoted(name)}: {error}") from None
    return Reliability(studies)
