"""The report of a study of raters, and that of several outcomes."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from eqjax.data.phrases import counted, listed
from eqjax.intervals.estimate import Estimate
from eqjax.raters.figures import FEW_RATERS, GroupFigures, Row
from eqjax.raters.ratings import Raters
from eqjax.raters.study import RaterStudy
from eqjax.report.document import Document, Table, number, with_decimals_aligned

MOST_GROUPS = 6
MOST_RATERS = 12  # whose own figures are printed
_MANY_RATERS = 10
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
    "within-rater reliability": "biases count as signal here",
    "between-rater reliability": "{agreement}",
    "repeatability SD": "of the errors alone",
    "%GRR": "SEM as % of the total SD",
    "distinct categories": "rounded down: {whole}",
    "%tolerance": "6 SEM as % of {tolerance}",
    "bias": "{pair}",
}
_BY_MCGRAW_AND_WONG = {"ICC(1,1)": "ICC(1)", "ICC(1,k)": "ICC(k)"} | {
    f"ICC({case},{count})": f"ICC({letter},{count})" for case, letter in ((2, "A"), (3, "C")) for count in "1k"
}


def _shown(form: str, value: float) -> str:
    is_correlation = form.startswith("ICC") or form.endswith("reliability")
    return f"{value:.3f}" if is_correlation and abs(value) < 100 else number(value)


def _cells(form: str, estimate: Estimate) -> tuple[str, str]:
    return _shown(form, estimate.value), f"{_shown(form, estimate.lower)} to {_shown(form, estimate.upper)}"


def _interval(study: RaterStudy) -> str:
    return f"{study.confidence.level * 100:g}% interval"


def _table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: Sequence[int]) -> Table:
    return with_decimals_aligned(Table(title, header, rows, text_columns))


def design_of(figures: GroupFigures) -> str:
    """Say which design was taken, as part of a sentence."""
    ratings = figures.ratings
    raters = f"{len(ratings.rater_labels):,} {'fixed' if figures.are_fixed else 'random'} raters"
    said = {
        Raters.UNKNOWN: "each rating by a rater of its own",
        Raters.CROSSED: f"subjects crossed with {raters}",
        Raters.WITHIN_SUBJECTS: "raters within subjects",
        Raters.WITH_OWN_SUBJECTS: f"subjects within {raters}, as in a destructive gauge study",
    }[ratings.raters]
    if not any(ratings.sessions):
        return f"{said}, with {'plain' if ratings.is_replicated else 'no'} replicates"
    means = ", each with its own mean" if ratings.sessions.has_means else ""
    variance = ", between which the subjects vary" if ratings.sessions.has_variance else ""
    return f"{said}, in {len(ratings.session_labels):,} sessions{means}{variance}"


def _designs(by_label: Mapping[str, GroupFigures]) -> str:
    labels: dict[str, list[str]] = {}
    for label, figures in by_label.items():
        labels.setdefault(design_of(figures), []).append(label)
    each = (design if len(labels) == 1 else f"for {listed(own)}, {design}" for design, own in labels.items())
    return f"Design: {'; '.join(each)}."


def design(study: RaterStudy) -> str:
    return _designs(study.groups)


def _described(study: RaterStudy) -> str:
    """In a nested design most raters never meet most subjects, and those cells are no gaps."""
    data, groups = study.data, [own.ratings for own in study.groups.values()]
    if all(own.raters in (Raters.CROSSED, Raters.UNKNOWN) for own in groups):
        return data.describe()
    return (
        f"{counted(len(groups), 'group')}, {sum(data.n):,} subjects, {sum(len(own.values) for own in groups):,} ratings"
    )


def headline(study: RaterStudy) -> str:
    """Say which figure to report, with its value if there is one group."""
    first, *others = groups = list(study.groups.values())
    value = ""
    if not others:
        form, (shown, limits) = first.agreement.form, _cells(*first.agreement[:2])
        value = f"{form} is {shown} ({_interval(study)} {limits}). "
        if first.if_fixed:
            value = (
                f"{form} is {shown} ({_interval(study)} {_cells(*first.if_fixed[0][:2])[1]} for these very raters, "
                f"devices or sessions: {listed(first.ratings.rater_labels)}; {limits} if they stand for others). "
            )
    if not all(own.ratings.has_shared_raters for own in groups):
        return (
            f"{value}Report ICC(1,1), since no rater is known to have rated several subjects; or ICC(1,k) for a mean."
        )
    of_mean = " If a score will be the mean of k ratings, report the form for k."
    return f"{value}Report ICC(2,1) if the raters' biases count as error, and ICC(3,1) if they do not matter." + (
        of_mean if first.ratings.raters_of_a_subject > 1 else ""
    )


def _meaning(row: Row, figures: GroupFigures) -> str:
    ratings, k = figures.ratings, number(row.readings, 3)
    return _MEANINGS.get(row.form, "").format(
        k=f"{k} in different sessions" if ratings.sessions.has_variance else k,
        alpha="" if ratings.table is None else "; alpha",
        agreement=figures.agreement.form,
        whole=number(float(np.floor(row.estimate.value))),
        tolerance=number(figures.tolerance),
        pair=" - ".join(ratings.rater_labels[:2]),
    )


def _tables_of_group(study: RaterStudy, label: str) -> Iterator[Table]:
    figures, where, interval = study.groups[label], study.where(label), _interval(study)
    cells = [
        [
            " = ".join(filter(None, [row.form, _BY_MCGRAW_AND_WONG.get(row.form)])),
            *_cells(*row[:2]),
            _meaning(row, figures),
            row.estimate.method,
        ]
        for row in study.rows[label]
    ]
    whose = ", if the raters stand for others drawn at random" if figures.if_fixed else ""
    yield _table(f"Reliability{where}{whose}", ["form", "estimate", interval, "is", "method"], cells, (0, 3, 4))
    if figures.if_fixed:
        cells = [[row.form, *_cells(*row[:2]), row.estimate.method] for row in figures.if_fixed]
        title = f"Reliability{where} for these very raters, devices or sessions: raters='fixed' (--raters fixed)"
        yield _table(title, ["form", "estimate", interval, "method"], cells, (0, 3))
    if figures.ratings.is_replicated:
        cells = [[own.name, number(own.variance), number(own.sd), f"{own.share:.1%}"] for own in figures.components]
        yield _table(f"Components{where}", ["component", "variance", "SD", "share"], cells, (0,))
    if prints_each_rater(figures):
        cells = [
            [own.label, number(own.mean), number(own.bias), number(own.repeatability), *_cells("ICC", own.icc)]
            for own in figures.by_rater
        ]
        spread = "SD between sessions" if figures.ratings.sessions.has_variance else "repeatability SD"
        yield _table(f"Each rater{where}", ["rater", "mean", "bias", spread, "own ICC", interval], cells, (0,))


def prints_each_rater(figures: GroupFigures) -> bool:
    ratings = figures.ratings
    return ratings.is_replicated and ratings.has_shared_raters and len(ratings.rater_labels) <= MOST_RATERS


def _table_of_differences(study: RaterStudy) -> Table:
    cells = [
        [pair, row.form, *_cells(*row[:2]), row.estimate.method]
        for pair, rows in study.differences.items()
        for row in rows
    ]
    return _table("Differences", ["groups", "form", "estimate", _interval(study), "method"], cells, (0, 1, 4))


def _on_differences(study: RaterStudy) -> Iterator[str]:
    """Yield why the differences are not those of the groups' own figures, if they are not."""
    own = {(label, row.form): row.estimate.value for label, rows in study.rows.items() for row in rows}
    pairs = zip(combinations(study.groups, 2), study.differences.values(), strict=True)
    apart = [
        f"{_shown(form, own[first, form] - own[second, form])} for the {form} of {first} - {second}"
        for (first, second), rows in pairs
        for form, estimate, _ in rows
        if (first, form) in own and (second, form) in own
        if abs(own[first, form] - own[second, form] - estimate.value) > _PRINTED * abs(own[first, form])
    ]
    if apart:
        yield (
            f"Subtracting the figures above would give {listed(apart)}. Those come from each group's own ratings. "
            "The differences come from one model of all the groups, in which raters whom they share have one bias and "
            "one variance."
        )


def _on_range(study: RaterStudy) -> Iterator[str]:
    for label, figures in study.groups.items():
        squares, shown = figures.ratings.mean_squares, figures.agreement.estimate.value
        if squares is not None and abs(squares.agreement - shown) > _PRINTED:
            yield (
                f"The analysis of variance gives an ICC(2,1) of {squares.agreement:.3f}{study.where(label)}, which "
                "lies beyond the limits. The estimate shown is REML's."
            )


def usual_table(study: RaterStudy) -> Iterator[Table]:
    cells = [
        [label, row.form, *_cells(*row[:2])] for label, figures in study.groups.items() for row in figures.usual_rows()
    ]
    if cells:
        title = f"Shrout and Fleiss's interval, as in psych and pingouin ({_fault_of_usual(study)})"
        yield _table(title, ["group", "form", "estimate", _interval(study)], cells, (0, 1))


def _fault_of_usual(study: RaterStudy) -> str:
    return "often too wide for fixed raters" if study.choices.are_fixed else "often too high"


def _on_few_raters(groups: Iterable[GroupFigures]) -> Iterator[str]:
    counts = [len(own.ratings.rater_labels) for own in groups if own.ratings.has_shared_raters and not own.are_fixed]
    if counts and min(counts) < _MANY_RATERS:
        advice = "More raters, and not more subjects, will narrow them."
        if min(counts) <= FEW_RATERS:
            advice = "For a test and retest, or for the only devices of interest, use the intervals of fixed raters."
        yield (
            f"{min(counts)} raters say little of how much other raters differ, so for random raters the lower limit of "
            f"ICC(2,1) and the upper limit of the SEM may be far out. {advice}"
        )


def _remarks(study: RaterStudy) -> list[str]:
    notes = (f"Note: {note}" for note in study.data.notes if note not in study.warnings)
    return [*notes, *(f"Warning: {warning}" for warning in study.warnings)]


def document(study: RaterStudy, usual_hint: str | None) -> Document:
    """Return the report. `usual_hint` says how to ask for the usual interval; without one, that is shown."""
    shown = list(study.groups)[:MOST_GROUPS]
    parts: list[str | Table] = [headline(study), f"Data: {_described(study)}. {design(study)}"]
    parts += [table for label in shown for table in _tables_of_group(study, label)]
    if len(shown) < len(study.groups):
        parts.append(f"The first {len(shown)} of {len(study.groups):,} groups are shown.")
    if study.differences:
        parts += [_table_of_differences(study), *_on_differences(study)]
    closing, usual = [*_on_range(study), *_on_few_raters(study.groups.values())], list(usual_table(study))
    if usual and usual_hint:
        closing.append(
            f"{usual_hint} gives Shrout and Fleiss's interval, as other software does; it is {_fault_of_usual(study)}."
        )
    return [*parts, *([] if usual_hint else usual), *([" ".join(closing)] if closing else []), *_remarks(study)]


def _table_of_outcomes(title: str, rows: Mapping[tuple[str, str], tuple[int, list[Row]]], interval: str) -> Table:
    has_groups = len({label for _, label in rows}) > 1
    forms = " or ".join(dict.fromkeys(own[0].form for _, own in rows.values()))
    cells = [
        [outcome, *[label] * has_groups, f"{n:,}", *(cell for row in own for cell in _cells(*row[:2]))]
        for (outcome, label), (n, own) in rows.items()
    ]
    header = ["outcome", *["group"] * has_groups, "subjects", forms, interval, "SEM", interval, "SDC", interval]
    return _table(title, header, cells, range(1 + has_groups))


def document_of_outcomes(studies: Mapping[str, RaterStudy]) -> Document:
    """Return one table with a row for each outcome and group, and then what is to be said of each."""
    groups = {(name, label): own for name, study in studies.items() for label, own in study.groups.items()}
    interval, main, if_fixed = _interval(next(iter(studies.values()))), {}, {}
    for (name, label), own in groups.items():
        errors = [row for row in studies[name].rows[label] if row.form in ("SEM", "SDC")]
        main[name, label] = own.ratings.data.n[0], [own.agreement, *errors]
        if own.if_fixed:
            if_fixed[name, label] = own.ratings.data.n[0], own.if_fixed
    whose = ", if the raters stand for others drawn at random" if if_fixed else ""
    parts: list[str | Table] = [_table_of_outcomes(f"Reliability of each outcome{whose}", main, interval)]
    if if_fixed:
        title = "For these very raters, devices or sessions: raters='fixed' (--raters fixed)"
        parts.append(_table_of_outcomes(title, if_fixed, interval))
    parts.append(_designs({f"{name}{studies[name].where(label)}": own for (name, label), own in groups.items()}))
    said: dict[str, list[str]] = {}
    for name, study in studies.items():
        for remark in (*_on_methods(study), *_remarks(study)):
            said.setdefault(remark, []).append(name)
    remarks = (
        remark if len(set(names)) == len(studies) else remark.replace(":", f" on {', '.join(dict.fromkeys(names))}:", 1)
        for remark, names in said.items()
    )
    return [*parts, *remarks, "The frame has every other figure, and one outcome alone gets the full report."]


def _on_methods(study: RaterStudy) -> Iterator[str]:
    """Yield what the table of outcomes, which has no column of methods, must not leave unsaid."""
    for label, own in study.groups.items():
        for form, estimate, _ in (own.agreement, *(row for row in study.rows[label] if row.form == "SEM")):
            if estimate.status:
                yield f"Note: The method of the {form}{study.where(label)} is: {estimate.method}."
