"""Tables of estimates, and of intraclass correlations."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from eqjax.backend.precision import float64
from eqjax.data.container import Data
from eqjax.fitting.estimates import Fit
from eqjax.inference.findings import Findings
from eqjax.intervals.reliability import forms, intraclass_correlations
from eqjax.intervals.targets import ALTERNATIVE, label_of, targets_of_functions
from eqjax.report.document import Table, number

_MOST_GROUPS = 30
_MOST_ENTRIES = 12
_AT_A_GLANCE = 6  # groups, or entries of one parameter
_MOST_GROUPS_AS_COLUMNS = 4
_TITLE = "Estimates (standard errors)"


class Scalar(NamedTuple):
    """One entry of a parameter, in every group."""

    parameter: str
    label: str
    estimates: np.ndarray
    errors: np.ndarray


def _axis_labels(data: Data, parameter: str, shape: tuple[int, ...]) -> Sequence[str]:
    instruments = data.instruments or ()
    if parameter == "coefficient_covariance" and shape == (2, 2):
        return "intercept", "slope"
    if parameter == "subject_correlation" and instruments:
        pairs = zip(*np.tril_indices(len(instruments), -1), strict=True)
        return [f"{instruments[column]}, {instruments[row]}" for row, column in pairs]
    for side, factor in zip(("first_", "second_"), data.factors or (), strict=False):
        if parameter.startswith(side) and shape[0] == len(factor.labels):
            return factor.labels
    if shape[0] == len(instruments):
        return instruments
    return data.occasions if shape[0] == data.p else [str(index + 1) for index in range(shape[0])]


def scalars(data: Data, fit: Fit, most: float = np.inf) -> Iterator[Scalar]:
    """Yield every scalar parameter, and the entries of the vectors and matrices that have at `most` so many."""
    for name, values in fit.params.items():
        if name == "variance" and not data.has_scale:
            continue
        shape, errors = values.shape[1:], fit.standard_errors[name]
        indices = [index for index in np.ndindex(shape) if len(index) < 2 or index[0] >= index[1]]
        is_under_test = bool(data.instruments) and name in ("error_variance", "reliability")
        if len(indices) > most and not is_under_test:
            continue
        labels = _axis_labels(data, name, shape) if shape else ()
        for index in indices:
            label = f"{name}[{', '.join(labels[position] for position in index)}]" if index else name
            yield Scalar(name, label, values[:, *index], errors[:, *index])


def _cell(scalar: Scalar, group: int) -> str:
    value, error = scalar.estimates[group], scalar.errors[group]
    if np.isnan(value):
        return "not estimable"
    return f"{number(value)} ({'fixed' if error == 0 else 'boundary' if np.isnan(error) else number(error, 2)})"


def _with_groups_as_columns(groups: Sequence[str], by_role: Mapping[str, list[Scalar]]) -> Table:
    rows = [
        [role, scalar.label, *(_cell(scalar, group) for group in range(len(groups)))]
        for role, shown in by_role.items()
        for scalar in shown
    ]
    if len(by_role) == 1:
        return Table(_TITLE, ["parameter", *groups], [row[1:] for row in rows])
    return Table(_TITLE, ["model", "parameter", *groups], rows, (0, 1))


def _with_groups_as_rows(groups: Sequence[str], role: str, shown: list[Scalar]) -> Table:
    rows = [[label, *(_cell(scalar, group) for scalar in shown)] for group, label in enumerate(groups)]
    title = f"{_TITLE} under the {role}" if role else _TITLE
    return Table(title, ["group", *(scalar.label for scalar in shown)], rows)


def estimate_tables(data: Data, fits: Mapping[str, Fit], *, brief: bool = False) -> Iterator[str | Table]:
    """Yield the tables of some fits, which are given by role, such as "null". A fit on its own has the role ""."""
    groups = data.groups[: _AT_A_GLANCE if brief else _MOST_GROUPS]
    by_role = {role: list(scalars(data, fit, _AT_A_GLANCE if brief else _MOST_ENTRIES)) for role, fit in fits.items()}
    if len(groups) > _MOST_GROUPS_AS_COLUMNS:
        yield from (_with_groups_as_rows(groups, role, shown) for role, shown in by_role.items() if shown)
    elif any(by_role.values()):
        yield _with_groups_as_columns(groups, by_role)
    if len(data.groups) > len(groups):
        yield f"The first {len(groups)} of {len(data.groups):,} groups are shown."
    holders = {"": "fit", "pooled": "result.null"}
    unprinted = [
        f"{holders.get(role, f'result.{role}')}.params[{name!r}]"
        for role, fit in fits.items()
        for name in fit.params
        if all(scalar.parameter != name for scalar in by_role[role])
    ]
    if unprinted and data.has_scale:
        yield f"Too long to print: {', '.join(unprinted)}."


def tables_of_one_fit(data: Data, fit: Fit, shared: Sequence[str]) -> Iterator[str | Table]:
    """Yield the parameters that all groups share, each once, and then the others by group."""
    common = [scalar for scalar in scalars(data, fit, _MOST_ENTRIES) if scalar.parameter in shared]
    if common:
        rows = [[scalar.label, _cell(scalar, 0)] for scalar in common]
        yield Table(f"{_TITLE} that the groups share", ["parameter", "estimate"], rows)
    rest = {name: values for name, values in fit.params.items() if all(name != shown.parameter for shown in common)}
    if rest:
        yield from estimate_tables(data, {"": replace(fit, params=rest)})


def on_estimates_of_intervals(estimator: str, *, of_errors: bool = False) -> Iterator[str]:
    """Yield why a table of intervals may have other estimates than the fit, if it may."""
    if estimator == "ml" or of_errors:
        yield (
            "Each estimate belongs to its limits. It is REML's, or for an exact interval that of the analysis of "
            f"variance, so it may differ from the {estimator.upper()} fit's."
        )


@float64()
def function_table(findings: Findings) -> Iterator[Table]:
    """Yield the values under the alternative of the functions that the null constrains."""
    groups, params = findings.problem.groups, findings.alternative.params
    rows = [
        [quantity.parameter, label_of(findings.observed, quantity), number(float(quantity.value(params, groups)))]
        for which, quantity in targets_of_functions(findings.observed)
        if which == ALTERNATIVE
    ]
    if rows:
        yield Table("Functions under the alternative", ["function", "groups", "estimate"], rows[:_MOST_GROUPS], (0, 1))


def reliability_table(findings: Findings, *, brief: bool) -> Iterator[str | Table]:
    """Yield the intraclass correlations with their exact intervals; or failing those, the correlation's name."""
    count = len(intraclass_correlations(findings.observed))
    if not count:
        return
    mean, rows = findings.question.mean_kinds[1], findings.exact_reliability
    single, average = forms(mean)
    if mean.by_occasion:
        average += " = alpha"
    if len(rows) < 2 * count or count > (_AT_A_GLANCE if brief else _MOST_GROUPS):
        call = f"result.reliability({'normal=False' if findings.doubts_normality else ''})"
        yield f"The correlation is the {single}. {call} gives its interval, and the {average}."
        return

    def limits(row: dict[str, Any]) -> str:
        return f"{row['lower']:.3f} to {row['upper']:.3f}"

    def cell(row: dict[str, Any]) -> str:
        return f"{row['estimate']:.3f} ({limits(row)})"

    labels = [name for name in ("group", "instrument") if name in rows[0]]
    if len(findings.problem.groups) == 1:
        labels = labels[-1:]
    header = [*labels, single, "k", average]
    cells = [
        [*(of_one[name] for name in labels), cell(of_one), number(of_mean["readings"]), cell(of_mean)]
        for of_one, of_mean in zip(rows[::2], rows[1::2], strict=True)
    ]
    if robust := findings.robust_reliability:
        header.insert(len(labels) + 1, "without normality")
        header.append("without normality")
        for own, of_one, of_mean in zip(cells, robust[::2], robust[1::2], strict=True):
            own.insert(len(labels) + 1, limits(of_one))
            own.append(limits(of_mean))
    title = "Intraclass correlations by ANOVA (95% intervals, exact for normal data)"
    yield Table(title, header, cells, range(len(labels)))
