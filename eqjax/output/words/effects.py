"""The tables of inference on the mean, with notes on what they rest on and on what they cannot tell."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from eqjax import __version__
from eqjax.classical.multiplicity import holm
from eqjax.data.phrases import counted, listed, quoted
from eqjax.design.formula import Formula
from eqjax.fitting.effects.analysis import Estimated, Pairs, TermTest
from eqjax.fitting.effects.dependence import Nest, empty_cells
from eqjax.fitting.effects.grid import Axis, ReferenceGrid
from eqjax.fitting.effects.methods import SATTERTHWAITE, FTest
from eqjax.inference.estimation import Estimation
from eqjax.procedures.calibrated import CALIBRATED
from eqjax.report.document import Document, Table, as_frame, frame_table, number

if TYPE_CHECKING:
    import pandas as pd

_FEW_DF = 100
_LARGE_SHARE = 0.05  # of the readings that the coefficients use up
_WEIGHTS = {"equal": "equal weights", "proportional": "weights proportional to the numbers of readings"}
_NUMBERS = ("minus", "estimate", "standard_error", "df", "lower", "upper", "pvalue", "adjusted")


class EffectTable(NamedTuple):
    title: str
    columns: Mapping[str, Sequence[object] | np.ndarray]
    notes: tuple[str, ...]

    def frame(self, warnings: Sequence[str] = ()) -> "pd.DataFrame":
        """Return the table on its own, where it needs the `warnings` of its fit."""
        from eqjax.report.noted_frame import noted

        frame = noted(self.columns, (*self.notes, *(f"Warning: {warning}" for warning in warnings)))
        frame.attrs["title"] = self.title
        return frame

    def content(self) -> dict[str, object]:
        return {"rows": as_frame(self.columns).to_dict("records"), "notes": self.notes}


def document_of(tables: Sequence[EffectTable]) -> Document:
    """Return the tables in turn. A note that several share stands under the first."""
    parts, said = list[str | Table](), set[str]()
    for table in tables:
        parts.append(frame_table(table.title, as_frame(table.columns)))
        if new := [note for note in table.notes if note not in said]:
            parts.append(" ".join(new))
        said.update(table.notes)
    return parts


def caution_on_coefficients(estimation: Estimation, df: np.ndarray) -> Iterator[str]:
    """Yield the note under a small sample's coefficients."""
    is_ml = estimation.solution.estimator == "ml"
    uses_up_much = len(df) > _LARGE_SHARE * estimation.solution.design.observations
    if (df < _FEW_DF).any() or (is_ml and uses_up_much):
        verdict = "are liberal: ML's standard errors are too small" if is_ml else "can be liberal"
        yield (
            f"In a sample this small, the coefficients' p-values {verdict}. For tests that hold their level, use "
            "fit.anova(), fit.differences() or fit.contrast(); on the command line, --anova or --differences."
        )


def _on_refitting(estimation: Estimation) -> Iterator[str]:
    if estimation.solution.estimator == "ml":
        yield "The fit is by ML, so the model was refitted by REML for this."


def _authors(method: str) -> str:
    return "Satterthwaite" if method == SATTERTHWAITE else "Kenward and Roger"


def _basis(estimation: Estimation, method: str) -> Iterator[str]:
    solution = estimation.by_reml.solution
    yield f"By REML, with the method of {_authors(method)}."
    yield from _on_refitting(estimation)
    if solution.boundary:
        yield f"{' and '.join(solution.boundary)} is estimated on the boundary of its range, and is taken to lie there."


def _left_open(estimation: Estimation, labels: Sequence[str]) -> Iterator[str]:
    if labels:
        parameters = " and ".join(estimation.by_reml.solution.unidentified)
        yield (
            f"Not estimable: the precision of {listed(labels)}. It rests on a part of {parameters} that the data do "
            "not identify."
        )


def _why_not_estimable(estimation: Estimation, nests: Sequence[Nest] = ()) -> str:
    columns, formula = estimation.solution.columns, Formula(estimation.solution.mean, estimation.data)
    assert columns is not None
    if cells := listed(map(quoted, empty_cells(formula, nests))):
        return f"an empty cell has no mean: there is no reading at {cells}"
    return f"other terms are confounded with {listed(columns.aliased)}"


def _on_test(estimation: Estimation, label: str, test: FTest) -> Iterator[str]:
    if test.df and np.isnan(test.law.scale):
        yield f"There is no test of {label}: with so few degrees of freedom, no F law fits. Try a simpler covariance."
    elif test.df and np.isnan(test.f):
        yield from _left_open(estimation, [label])
    elif test.law.is_rough and test.resampled is None:
        yield f"The p-value of {label} is rough: the approximation needs more denominator degrees of freedom."


def _test_columns(tests: Sequence[FTest]) -> dict[str, Sequence[object] | np.ndarray]:
    return {
        "f": np.array([test.f for test in tests]),
        "df": np.array([test.df for test in tests], int),
        "denominator_df": np.array([test.law.df for test in tests]),
        "pvalue": np.array([test.pvalue for test in tests]),
    }


def anova_table(estimation: Estimation, tests: Sequence[TermTest], method: str) -> EffectTable:
    notes = [*_basis(estimation, method), "Each term is tested with equal weights on the levels of the other factors."]
    for (label, rows, at_zero), test in tests:
        if at_zero and test.df:
            notes.append(
                f"{label} is tested at {' and '.join(f'{name} = 0' for name in at_zero)}, since they interact."
            )
        if not test.df:
            notes.append(f"Not estimable: {label}, since {_why_not_estimable(estimation)}.")
        elif test.df < len(rows):
            notes.append(
                f"{label} is tested in only {test.df} of its {len(rows)} degrees of freedom. "
                f"The rest is not estimable, since {_why_not_estimable(estimation)}."
            )
        notes += _on_test(estimation, label, test)
    columns = {"term": [hypothesis.label for hypothesis, _ in tests], **_test_columns([test for _, test in tests])}
    return EffectTable("Type III tests", columns, tuple(notes))


def _estimate_columns(estimated: Estimated, level: float) -> dict[str, np.ndarray]:
    lower, upper = estimated.limits(level)
    return {**estimated.estimates._asdict(), "lower": lower, "upper": upper}


def contrast_table(estimation: Estimation, test: FTest, each: Estimated, method: str, level: float) -> EffectTable:
    columns, notes = _test_columns([test]), [*_basis(estimation, method), *_on_test(estimation, "the contrast", test)]
    count = len(each.is_estimable)
    if count == 1:
        columns = {name: values for name, values in _estimate_columns(each, level).items() if name != "df"} | columns
    if not each.is_estimable.all():
        which = "the contrast" if count == 1 else f"row {listed(map(str, np.flatnonzero(~each.is_estimable) + 1))}"
        notes.append(f"Not estimable: {which}, since {_why_not_estimable(estimation)}.")
    elif test.df < count:
        notes.append(f"Of the {count} rows, {test.df} determine the others.")
    return EffectTable("Contrast", columns, tuple(notes))


def covariance_table(estimation: Estimation, covariance: np.ndarray) -> "pd.DataFrame":
    from eqjax.report.noted_frame import noted

    assert estimation.solution.columns is not None
    names = estimation.solution.columns.names
    left_open = [name for name, row in zip(names, covariance, strict=True) if np.isnan(row).any()]
    notes = *_on_refitting(estimation), *_left_open(estimation, left_open)
    return noted(as_frame(covariance).set_axis(names, axis=0).set_axis(names, axis=1), notes)


def _label(value: str | float) -> str:
    return value if isinstance(value, str) else number(value, 6)


def _values(axis: Axis) -> str:
    return listed(map(_label, axis.labels))


def _on_grid(grid: ReferenceGrid) -> Iterator[str]:
    settled = [outer for inner, outer in grid.nests if inner in grid.shown]
    hidden = {name: axis for name, axis in grid.axes.items() if name not in (*grid.shown, *settled)}
    averaged = [f"{name} ({_values(axis)})" for name, axis in hidden.items() if len(axis.values) > 1]
    held = [
        f"{name} = {_values(axis)}{' (its mean over the readings)' if axis.source == 'mean' else ''}"
        for name, axis in hidden.items()
        if len(axis.values) == 1 and axis.source != "data"
    ]
    if averaged:
        yield f"Averaged, with {_WEIGHTS[grid.weights]}, over {' and '.join(averaged)}."
    for inner, outer in grid.nests:
        if (outer, inner) not in grid.nests:
            yield f"{inner} is nested within {outer}, so only their combinations in the data count."
        elif inner < outer:
            yield f"{inner} and {outer} determine each other, so only their combinations in the data count."
    for name, follower in grid.followers.items():
        yield f"{name} follows {' and '.join(follower.leaders)}, as it does in the data."
    if held:
        yield f"Held at {', '.join(held)}."


def _levels(grid: ReferenceGrid, names: Sequence[str], rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return the shown columns' levels at some rows of the grid, under the names that the user gave."""
    columns = {}
    for given, (name, positions) in zip(names, grid.cells.items(), strict=True):
        labels = np.array(grid.axes[name].labels)
        if labels.dtype == float and (labels % 1 == 0).all() and np.abs(labels).max() < 2**53:
            labels = labels.astype(int)
        columns[f"{given} level" if given in _NUMBERS else given] = labels[positions[rows]]
    return columns


def _on_gaps(
    estimation: Estimation, grid: ReferenceGrid, levels: Mapping[str, np.ndarray], estimated: Estimated
) -> Iterator[str]:
    def labels(is_chosen: np.ndarray) -> list[str]:
        return [
            quoted(", ".join(f"{name} {_label(values[row].item())}" for name, values in levels.items()))
            for row in np.flatnonzero(is_chosen)
        ]

    if not estimated.is_estimable.all():
        assert estimation.solution.columns is not None
        why = _why_not_estimable(estimation, grid.nests)
        if np.isnan(grid.rows(estimation.solution.columns.parts)).any():
            why = f"the data do not show {' and '.join(grid.followers) or 'a reading'} there. Give values with `at`"
        yield f"Not estimable: {listed(labels(~estimated.is_estimable))}, since {why}."
    if fixed := labels(estimated.estimates.standard_error == 0):
        yield f"The formula makes {listed(fixed)} exactly 0, so there is nothing to test."
    yield from _left_open(estimation, labels(estimated.is_estimable & np.isnan(estimated.estimates.standard_error)))


def means_table(
    estimation: Estimation, grid: ReferenceGrid, names: Sequence[str], means: Estimated, method: str, level: float
) -> EffectTable:
    levels = _levels(grid, names, np.arange(len(means.is_estimable)))
    notes = *_basis(estimation, method), *_on_grid(grid), *_on_gaps(estimation, grid, levels, means)
    title = f"Marginal means, with {100 * level:g}% intervals"
    return EffectTable(title, {**levels, **_estimate_columns(means, level)}, notes)


def differences_table(
    estimation: Estimation,
    grid: ReferenceGrid,
    names: Sequence[str],
    pairs: Pairs,
    differences: Estimated,
    method: str,
    level: float,
) -> EffectTable:
    (factor, first), *by = _levels(grid, names, pairs.first).items()
    levels = {factor: first, "minus": _levels(grid, names, pairs.minus)[factor], **dict(by)}
    pvalues = differences.pvalues
    columns = {**levels, **_estimate_columns(differences, level), "pvalue": pvalues, "adjusted": holm(pvalues)}
    tested = counted(int(np.isfinite(pvalues).sum()), "difference")
    notes = (
        *_basis(estimation, method),
        *_on_grid(grid),
        *_on_gaps(estimation, grid, levels, differences),
        f"`adjusted` is Holm's p-value among the table's {tested}. The intervals are not adjusted.",
    )
    return EffectTable(f"Differences, with {100 * level:g}% intervals", columns, notes)


def methods(estimation: Estimation, method: str, weights: str) -> str:
    """Return a few sentences for a paper."""
    solution = estimation.solution
    calibrated = ", and are calibrated by a parametric bootstrap" if method == CALIBRATED else ""
    return (
        f"The model ({solution.model}; mean {solution.mean}) was fitted by restricted maximum likelihood in eqjax "
        f"{__version__}. Tests and intervals of the mean use the method of {_authors(method)}, with the "
        f"observed information{calibrated}. "
        f"Marginal means average over the other factors with {_WEIGHTS[weights]}."
    )
