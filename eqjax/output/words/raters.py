"""The report of a study of raters."""

from collections.abc import Iterator, Mapping
from itertools import combinations

from eqjax.data.phrases import listed
from eqjax.raters.figures import GroupFigures, Row
from eqjax.raters.study import RaterStudy
from eqjax.report.document import Document, Table, number

_MOST_GROUPS = 6
_FEW_RATERS = 10
_PRINTED = 5e-4  # of a figure, the least change that shows in it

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
    return f"{_shown(row, row.estimate.lower)} to {_shown(row, row.estimate.upper)}"


def _shown(row: Row, value: float) -> str:
    is_correlation = row.form.startswith("ICC") or row.form.endswith("reliability")
    return f"{value:.3f}" if is_correlation and abs(value) < 100 else number(value)


def headline(study: RaterStudy) -> str:
    """Say which figure to report, with its value if there is one group."""
    form = "ICC(1,1)" if any(own.ratings.rater is None for own in study.groups.values()) else "ICC(2,1)"
    value = ""
    if len(study.rows) == 1:
        (row,) = (row for rows in study.rows.values() for row in rows if row.form == form)
        value = f"{form} is {row.estimate.value:.3f} ({study.confidence.level * 100:g}% interval {_limits(row)}). "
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
            _shown(row, row.estimate.value),
            _limits(row),
            _MEANINGS.get(row.form, "").format(k=number(row.readings, 3), **fields),
            row.estimate.method,
        ]
        for row in study.rows[label]
    ]
    title = f"Reliability{f' in {label}' if len(study.groups) > 1 else ''}"
    return Table(title, ["form", "estimate", _interval_heading(study), "is", "method"], cells, (0, 3, 4))


def _interval_heading(study: RaterStudy) -> str:
    return f"{study.confidence.level * 100:g}% interval"


def _table_of_differences(study: RaterStudy) -> Table:
    cells = [
        [pair, row.form, _shown(row, row.estimate.value), _limits(row), row.estimate.method]
        for pair, rows in study.differences.items()
        for row in rows
    ]
    return Table("Differences", ["groups", "form", "estimate", _interval_heading(study), "method"], cells, (0, 1, 4))


def _on_differences(study: RaterStudy) -> Iterator[str]:
    """Yield why the differences are not those of the groups' own figures, if they are not."""
    own = {(label, row.form): row.estimate.value for label, rows in study.rows.items() for row in rows}
    pairs = zip(combinations(study.groups, 2), study.differences.values(), strict=True)
    apart = [
        f"{_shown(row, own[first, row.form] - own[second, row.form])} for the {row.form} of {first} - {second}"
        for (first, second), rows in pairs
        for row in rows
        if (first, row.form) in own and (second, row.form) in own
        if abs(own[first, row.form] - own[second, row.form] - row.estimate.value) > _PRINTED * abs(own[first, row.form])
    ]
    if apart:
        yield (
            f"Subtracting the figures above would give {listed(apart)}. Those come from each group's own ratings. "
            "The differences come from one model of all the groups, in which raters whom they share have one bias and "
            "one variance."
        )


def _on_range(groups: Mapping[str, GroupFigures]) -> Iterator[str]:
    for label, figures in groups.items():
        if (squares := figures.ratings.mean_squares) is not None and squares.agreement != figures.agreement.value:
            yield (
                f"The analysis of variance gives an ICC(2,1) of {squares.agreement:.3f}"
                f"{f' in {label}' if len(groups) > 1 else ''}, which lies beyond the limits. "
                "The estimate shown is REML's."
            )


def usual_table(study: RaterStudy) -> Iterator[Table]:
    cells = [
        [label, row.form, _shown(row, row.estimate.value), _limits(row)]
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
        parts += [_table_of_differences(study), *_on_differences(study)]
    closing, usual = [*_on_range(study.groups), *_on_few_raters(list(study.groups.values()))], list(usual_table(study))
    if any(row.form.endswith("variance") and row.estimate.value < 0 for rows in study.rows.values() for row in rows):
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
