"""A result in sentences and tables."""

import sys
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np

from eqjax.core.analysis import SURPASSED
from eqjax.data.container import Data
from eqjax.design.means import is_formula
from eqjax.inference.estimates import Fit
from eqjax.inference.maximised import Maximised
from eqjax.inference.observed import Observed
from eqjax.inference.pvalues import TestResult, is_reliable
from eqjax.models.question import Question
from eqjax.report.document import Table, number, p_is, probability

LEVEL = 0.05
_MOST_GROUPS = 30
_MOST_ENTRIES = 12


def _pvalue(test: TestResult) -> str:
    return f"<= {probability(test.pvalue)}" if test.is_bound else probability(test.pvalue)


def verdict(claim: str, name: str, tests: Mapping[str, TestResult]) -> str:
    test = tests[name]
    if test.pvalue is None:
        return f"No verdict on whether {claim}: {test.reason}."
    evidence = f"{name} p {_pvalue(test)}" if test.is_bound else f"{name} {p_is(test.pvalue)}"
    if test.is_bound:
        evidence += "".join(f"; {each} gives {p_is(pvalue)}" for each, pvalue in test.approximations.items())
    decision, caution = ("reject", "") if test.pvalue <= LEVEL else ("do not reject", " That does not prove it.")
    return f"At the 5% level, the data {decision} the hypothesis that {claim} ({evidence}).{caution}"


def described(data: Data) -> dict[str, Any]:
    named = {name: getattr(data, name) for name in ("groups", "n", "occasions", "instruments", "notes")}
    return {"description": data.describe(), **named}


def mean_words(means: Iterable[str]) -> str:
    distinct = " against ".join(dict.fromkeys(means))
    return f"mean {distinct}" if is_formula(distinct) else f"{distinct} mean"


def setting(data: Data, hypothesis: str, question: Question) -> str:
    means = mean_words(question.written or question.means)
    return f"Hypothesis: {hypothesis}; {means}, {question.estimator.upper()}. Data: {data.describe()}."


def _entries(data: Data, fit: Fit) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """A label, with estimates and errors by group, for each scalar; vectors and matrices if they are short."""
    for name, values in fit.params.items():
        shape, errors = values.shape[1:], fit.standard_errors[name]
        indices = [index for index in np.ndindex(shape) if len(index) < 2 or index[0] >= index[1]]
        for index in indices if len(indices) <= _MOST_ENTRIES else []:
            axis = data.occasions if shape and shape[0] == data.p else None
            labels = data.instruments if data.instruments and shape == (2,) else axis
            labels = ("intercept", "slope") if name == "coefficient_covariance" and shape == (2, 2) else labels
            place = ", ".join(labels[i] if labels else str(i + 1) for i in index)
            yield f"{name}[{place}]" if index else name, values[:, *index], errors[:, *index]


def _with_error(value: float, error: float) -> str:
    return f"{number(value)} ({'fixed' if error == 0 else 'boundary' if np.isnan(error) else number(error, 2)})"


def estimate_tables(data: Data, fits: Mapping[str, Fit]) -> Iterator[str | Table]:
    """By role, such as "null". A fit on its own has none."""
    groups, rows, long = data.groups[:_MOST_GROUPS], [], []
    for role, fit in fits.items():
        entries = list(_entries(data, fit))
        rows += [[role, label, *map(_with_error, values[: len(groups)], errors)] for label, values, errors in entries]
        listed = {label.partition("[")[0] for label, _, _ in entries}
        long += [f"{f'result.{role}' if role else 'fit'}.params[{name!r}]" for name in fit.params if name not in listed]
    title, first = "Estimates (standard errors)", int(len(fits) == 1)
    if rows and len(groups) <= 4:
        yield Table(title, ["model", "parameter", *groups][first:], [row[first:] for row in rows], (0, 1 - first))
    elif rows:
        for role, own in groupby(rows, itemgetter(0)):
            _, header, *columns = zip(*own, strict=True)
            yield Table(
                title + f" under the {role}" * bool(role),
                ["group", *header],
                [[label, *cells] for label, cells in zip(groups, columns, strict=True)],
            )
    if len(data.groups) > len(groups):
        yield f"The first {len(groups)} of {len(data.groups):,} groups are shown."
    if long:
        yield f"Too long to print: {', '.join(long)}."


def _df(df: float | tuple[float, ...] | None) -> str:
    return ", ".join(map(number, df)) if isinstance(df, tuple) else number(df)


def test_table(tests: Mapping[str, TestResult], recommended: str, mean: str) -> Table:
    def method(test: TestResult) -> str:
        if test.pvalue is None:
            return "see below"
        text = test.method + (f", {test.mean} mean" if test.mean != mean else "")
        return text + (f" ({test.resamples:,} resamples, s.e. {test.standard_error:.4f})" if test.resamples else "")

    rows = [
        [
            name + " *" * (name == recommended and len(tests) > 1),
            number(test.statistic, 7),
            _df(test.df),
            _pvalue(test),
            method(test),
        ]
        for name, test in tests.items()
    ]
    return Table(
        "Tests" + " (* recommended)" * (len(tests) > 1),
        ["test", "statistic", "df", "p-value", "from"],
        rows,
        (0, 4),
    )


def _extras(name: str, test: TestResult) -> Iterator[str]:
    details = test.details
    if "greenhouse_geisser" in details:
        yield "Epsilons: Greenhouse-Geisser {greenhouse_geisser:.4f}, Huynh-Feldt {huynh_feldt:.4f}.".format(**details)
    if name == "modified":
        estimates = (f"{each} {number(details[each])}" for each in ("subject_variance", "error_variance"))
        yield f"Unbiased estimates: {', '.join(estimates)}."
    if (
        name == "union_intersection"
        and (pairs := details.get("pairs_differing_at_5_percent"))
        and len(details["pairs"]) > 1
    ):
        yield f"By {name}, these pairs differ: {'; '.join(' and '.join(pair) for pair in pairs[:20])}."
    if details.get("stopped_early"):
        yield "Resampling stopped once the p-value was clear of .01, .05 and .10. Set `resamples` for more digits."


def remarks(tests: Mapping[str, TestResult], omitted: Mapping[str, str]) -> Iterator[str]:
    for name, test in tests.items():
        yield from _extras(name, test)
    invalid = {name: f"{test.reason}." for name, test in tests.items() if test.reason}
    for lead, reasons in (("No p-value for", invalid), ("Left out", omitted)):
        for reason in dict.fromkeys(reasons.values()):
            yield f"{lead} {', '.join(name for name in reasons if reasons[name] == reason)}: {reason}"


def on_the_boundary(found: Maximised) -> str:
    singular = (found.at_edge & found.parameterization.folded).any()
    return f"{' and '.join(found.boundary)} is estimated on the boundary of its range" + " (a singular matrix)" * bool(
        singular
    )


def unbounded(*, allows_reml: bool) -> str:
    return (
        "The likelihood rises higher towards a singular covariance, as ML can with unequal clusters. "
        "The estimates are the interior maximum." + " REML does not have this fault." * allows_reml
    )


def fit_warnings(observed: Observed, fits: tuple[Fit, Fit], calibrated: TestResult | None) -> Iterator[str]:
    doubtful, question = calibrated is not None and not is_reliable(calibrated), observed.problem.question
    for role, found in zip(("null", "alternative"), observed.maxima, strict=True):
        if found.boundary:
            yield (
                f"Under the {role}, {on_the_boundary(found)}, where chi-square laws are a poor guide."
                + " Prefer the calibrated p-value." * (not doubtful)
            )
    sizes = np.concatenate([np.abs(value).ravel() for fit in fits for value in fit.params.values()])
    if np.isinf(sizes).any() or ((sizes > 0) & (sizes < sys.float_info.min)).any():
        yield "Some estimates are beyond the range of a float, though the tests are not affected. Rescale the data."
    if observed.analysis.status & SURPASSED:
        yield unbounded(allows_reml=question.allows_reml)
    if calibrated is not None and calibrated.details.get("failures"):
        yield (
            f"{calibrated.details['failures']:,} resamples could not be fitted, and the calibrated p-value "
            f"rests on the other {calibrated.resamples:,}."
            + " That is too many lost for it to be recommended." * doubtful
            + " Try estimator='reml'." * (doubtful and question.allows_reml)
        )
