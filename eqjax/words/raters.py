"""The report of a study of raters."""

from collections.abc import Iterator

from eqjax.raters.figures import GroupFigures, Row
from eqjax.raters.study import RaterStudy
from eqjax.report.document import Document, Table, number

_MOST_GROUPS = 6
_FEW_RATERS = 10

_MEANINGS = {
    "ICC(1,1)": "one rating; raters ignored",
    "ICC(2,1)": "one rating; absolute agreement",
    "ICC(3,1)": "one rating; consistency",
    "ICC(1,k)": "the mean of {k}",
    "ICC(2,k)": "the mean of {k}",
    "ICC(3,k)": "the mean of {k}{alpha}",
    "SEM": "standard error of measurement",
    "SEM (consistency)": "without the raters' biases",
    "SDC": "smallest detectable change",
    "within-rater reliability": "two ratings by one rater",
    "between-rater reliability": "ICC(2,1)",
    "repeatability SD": "of one rater's replicates",
    "%GRR": "SEM as % of the total SD",
    "bias": "{first} - {second}",
}
_BY_MCGRAW_AND_WONG = {"ICC(1,1)": "ICC(1)", "ICC(1,k)": "ICC(k)"} | {
    f"ICC({case},{count})": f"ICC({letter},{count})" for case, letter in ((2, "A"), (3, "C")) for count in "1k"
}


def _limits(row: Row) -> str:
    return f"{_shown(row, row.figure.limits.lower)} to {_shown(row, row.figure.limits.upper)}"


def _shown(row: Row, value: float) -> str:
    is_correlation = row.form.startswith("ICC") or row.form.endswith("reliability")
    return f"{value:.3f}" if is_correlation and abs(value) < 100 else number(value)


def headline(study: RaterStudy) -> str:
    """Say which figure to report, with its value if there is one group."""
    form = "ICC(1,1)" if any(own.ratings.rater is None for own in study.groups.values()) else "ICC(2,1)"
    value = ""
    if len(study.rows) == 1:
        (row,) = (row for rows in study.rows.values() for row in rows if row.form == form)
        value = f"{form} is {row.figure.estimate:.3f} ({study.confidence.level * 100:g}% interval {_limits(row)}). "
    if form == "ICC(1,1)":
        return (
            f"{value}Report ICC(1,1), since no rater is known to have rated several subjects; or ICC(1,k) for a mean."
        )
    return (
        f"{value}Report ICC(2,1) if other raters will give the scores, and ICC(3,1) if only these will and their "
        "biases do not matter. If a score will be the mean of k ratings, report the form for k."
    )


def _table_of_group(study: RaterStudy, label: str) -> Table:
    ratings = study.groups[label].ratings
    first, second, *_ = [*ratings.rater_labels, "", ""]
    fields = {"first": first, "second": second, "alpha": "" if ratings.table is None else "; alpha"}
    cells = [
        [
            " = ".join(filter(None, [row.form, _BY_MCGRAW_AND_WONG.get(row.form)])),
            _shown(row, row.figure.estimate),
            _limits(row),
            _MEANINGS.get(row.form, "").format(k=number(row.readings, 3), **fields),
            row.figure.limits.method,
        ]
        for row in study.rows[label]
    ]
    title = f"Reliability{f' in {label}' if len(study.groups) > 1 else ''}"
    return Table(title, ["form", "estimate", _interval_heading(study), "is", "method"], cells, (0, 3, 4))


def _interval_heading(study: RaterStudy) -> str:
    return f"{study.confidence.level * 100:g}% interval"


def _table_of_differences(study: RaterStudy) -> Table:
    cells = [
        [pair, row.form, _shown(row, row.figure.estimate), _limits(row), row.figure.limits.method]
        for pair, rows in study.differences.items()
        for row in rows
    ]
    return Table("Differences", ["groups", "form", "estimate", _interval_heading(study), "method"], cells, (0, 1, 4))


def usual_table(study: RaterStudy) -> Iterator[Table]:
    cells = [
        [label, row.form, _shown(row, row.figure.estimate), _limits(row)]
        for label, figures in study.groups.items()
        for row in figures.usual_rows()
    ]
    if cells:
        title = "Shrout and Fleiss's interval, as in psych and pingouin (often too high)"
        yield Table(title, ["group", "form", "estimate", _interval_heading(study)], cells, (0, 1))


def _on_few_raters(groups: list[GroupFigures]) -> Iterator[str]:
    counts = [len(figures.ratings.rater_labels) for figures in groups if figures.ratings.rater is not None]
    if counts and min(counts) < _FEW_RATERS:
        yield (
            f"{min(counts)} raters say little of how much raters differ, so the lower limit of ICC(2,1) and the upper "
            "limit of the SEM are far out. More raters, and not more subjects, will narrow them."
        )


def document(study: RaterStudy, usual_hint: str | None) -> Document:
    """Return the report. `usual_hint` says how to ask for the usual interval; without one, that is shown."""
    data, shown = study.data, list(study.groups)[:_MOST_GROUPS]
    parts: list[str | Table] = [headline(study), f"Data: {data.describe()}."]
    parts += [_table_of_group(study, label) for label in shown]
    if len(shown) < len(study.groups):
        parts.append(f"The first {len(shown)} of {len(study.groups):,} groups are shown.")
    if study.differences:
        parts.append(_table_of_differences(study))
    closing, usual = list(_on_few_raters(list(study.groups.values()))), list(usual_table(study))
    if any(row.form.endswith("variance") and row.figure.estimate < 0 for rows in study.rows.values() for row in rows):
        closing.append("The negative variance is kept, so software that sets it to 0 gives a slightly larger SEM.")
    if usual and usual_hint:
        closing.append(
            f"{usual_hint} gives Shrout and Fleiss's interval, as other software does; it is often too high."
        )
    return [
        *parts,
        *([] if usual_hint else usual),
        *([" ".join(closing)] if closing else []),
        *(f"Note: {note}" for note in data.notes if note not in study.warnings),
        *(f"Warning: {warning}" for warning in study.warnings),
    ]
