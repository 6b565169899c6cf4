"""A result in sentences and tables."""

import re
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np

from eqjax.core.analysis import SURPASSED
from eqjax.data.container import Data
from eqjax.data.phrases import listed
from eqjax.design.means import is_formula
from eqjax.inference import reliability
from eqjax.inference.estimates import Fit
from eqjax.inference.maximised import Maximised
from eqjax.inference.observed import Observed
from eqjax.inference.pvalues import TestResult, is_reliable, share_lost
from eqjax.models.question import Question
from eqjax.problem.direction import why_two_sided
from eqjax.report.document import LEVEL, Table, number, p_is, probability

_MOST_GROUPS = 30
_MOST_ENTRIES = 12
_AT_A_GLANCE = 6  # groups, or entries of one parameter


def pvalue_cell(test: TestResult) -> str:
    return f"<= {probability(test.pvalue)}" if test.is_bound else probability(test.pvalue)


def _evidence(name: str, test: TestResult) -> str:
    if not test.is_bound:
        return f"{name} {p_is(test.pvalue)}"
    return f"{name} p {pvalue_cell(test)}" + "".join(
        f"; {each} gives {p_is(value)}" for each, value in test.approximations.items()
    )


def _way_to_calibrate(tests: Mapping[str, TestResult]) -> str:
    if "calibrated" not in tests:
        return "Ask for tests='calibrated', with resamples=199 if the model is slow."
    if is_reliable(tests["calibrated"]):
        return "Prefer the calibrated p-value."
    return "The calibrated test lost too many resamples to take its place, so try a simpler model."


def verdict(claim: str, name: str, tests: Mapping[str, TestResult], disowned: Collection[str]) -> str:
    """Say what a test shows, with the robust p-value beside one for normal data, or the reverse.

    The laws of the `disowned` tests do not hold, so none of them rejects.
    """
    test = tests[name]
    if test.pvalue is None:
        return f"No verdict on whether {claim}: {test.reason}."
    if name in disowned and test.pvalue <= LEVEL:
        return (
            f"No verdict on whether {claim}. The chi-square law gives {_evidence(name, test)}, but an estimate lies "
            f"on a boundary, where that law can be far off. {_way_to_calibrate(tests)}"
        )
    rivals = ("calibrated", "bartlett", "w_star", "w") if name == "robust" else ("robust",)
    other = next((each for each in rivals if each in tests and is_reliable(tests[each]) and each not in disowned), None)
    rejects, evidence, further = test.pvalue <= LEVEL, _evidence(name, test), ""
    if other is not None and ((tests[other].pvalue or 0) <= LEVEL) == rejects:
        evidence += f"; {_evidence(other, tests[other])}"
    elif other is not None:
        lead = (
            "That conclusion rests on normality: without it" if other == "robust" else "If they are taken for normal,"
        )
        further = f" {lead} the data {'do not reject' if rejects else 'reject'} ({_evidence(other, tests[other])})."
    decision, caution = ("reject", "") if rejects else ("do not reject", " That does not prove it.")
    return f"At the 5% level, the data {decision} the hypothesis that {claim} ({evidence}).{further or caution}"


def for_normal_data(method: str) -> str:
    return re.sub(
        r"exact (law of \w+)|exact( by simulation)?",
        lambda found: "exact for normal data" + f" ({found[1]})" * bool(found[1]),
        method,
    )


def described(data: Data) -> dict[str, Any]:
    named = {name: getattr(data, name) for name in ("groups", "n", "occasions", "instruments", "notes")}
    return {"description": data.describe(), **named}


def mean_words(means: Iterable[str]) -> str:
    distinct = " against ".join(dict.fromkeys(means))
    return f"mean {distinct}" if is_formula(distinct) else f"{distinct} mean"


def setting(data: Data, hypothesis: str | None, question: Question) -> str:
    means = mean_words(question.written or question.means)
    lead = f"Hypothesis: {hypothesis}" if hypothesis else f"Model: {question.hypothesis.alternative}"
    return f"{lead}; {means}, {question.estimator.upper()}. Data: {data.describe()}."


def _entries(data: Data, fit: Fit, most: int) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """A label, with estimates and errors by group, for each scalar; vectors and matrices if they are short."""
    for name, values in fit.params.items():
        if name == "variance" and not data.has_scale:
            continue
        shape, errors = values.shape[1:], fit.standard_errors[name]
        indices = [index for index in np.ndindex(shape) if len(index) < 2 or index[0] >= index[1]]
        is_under_test = bool(data.instruments) and name in ("error_variance", "reliability")
        for index in indices if len(indices) <= most or is_under_test else []:
            axis = data.occasions if shape and shape[0] == data.p else None
            labels = data.instruments if data.instruments and shape[:1] == (len(data.instruments),) else axis
            if name == "subject_correlation" and data.instruments:
                pairs = zip(*np.tril_indices(len(data.instruments), -1), strict=True)
                labels = tuple(f"{data.instruments[j]}, {data.instruments[i]}" for i, j in pairs)
            labels = ("intercept", "slope") if name == "coefficient_covariance" and shape == (2, 2) else labels
            place = ", ".join(labels[i] if labels else str(i + 1) for i in index)
            yield f"{name}[{place}]" if index else name, values[:, *index], errors[:, *index]


def _with_error(value: float, error: float) -> str:
    if np.isnan(value):
        return "not estimable"
    return f"{number(value)} ({'fixed' if error == 0 else 'boundary' if np.isnan(error) else number(error, 2)})"


def estimate_tables(data: Data, fits: Mapping[str, Fit], *, brief: bool = False) -> Iterator[str | Table]:
    """By role, such as "null". A fit on its own has none."""
    groups, rows, long = data.groups[: _AT_A_GLANCE if brief else _MOST_GROUPS], [], []
    for role, fit in fits.items():
        entries = list(_entries(data, fit, _AT_A_GLANCE if brief else _MOST_ENTRIES))
        rows += [[role, label, *map(_with_error, values[: len(groups)], errors)] for label, values, errors in entries]
        printed = {label.partition("[")[0] for label, _, _ in entries}
        long += [
            f"{f'result.{role}' if role else 'fit'}.params[{name!r}]"
            for name in fit.params
            if name not in printed and data.has_scale
        ]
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


def reliability_table(observed: Observed, rows: list[dict[str, Any]], *, brief: bool) -> Iterator[str | Table]:
    """The exact rows of `reliability_rows`, which come in pairs; or failing those, the correlation's name."""
    if not (targets := reliability.targets(observed)):
        return
    single, average = reliability.forms(observed.problem.question.means[1])
    average += " = alpha" * (average == "ICC(3,k)")
    if len(rows) < 2 * len(targets) or len(targets) > (_AT_A_GLANCE if brief else _MOST_GROUPS):
        yield f"The correlation is the {single}. result.reliability() gives its interval, and the {average}."
        return

    def cell(row: dict[str, Any]) -> str:
        return f"{row['estimate']:.3f} ({row['lower']:.3f} to {row['upper']:.3f})"

    labels = [name for name in ("group", "instrument") if name in rows[0]]
    labels = labels[-1:] if len(observed.data.groups) == 1 else labels
    yield Table(
        "Intraclass correlations by ANOVA (95% intervals, exact for normal data)",
        [*labels, single, "k", average],
        [
            [*(one[name] for name in labels), cell(one), number(many["readings"]), cell(many)]
            for one, many in zip(rows[::2], rows[1::2], strict=True)
        ],
        range(len(labels)),
    )


def stayed_two_sided(observed: Observed, tests: Mapping[str, TestResult]) -> str | None:
    battery, problem = observed.battery, observed.problem
    names = [name for name in tests if name not in battery.procedures or name == "bartlett"]
    if battery.options.alternative == "two-sided" or problem.direction or not names:
        return None
    side = battery.options.alternative
    return f"Despite alternative={side!r}, {', '.join(names)} stayed two-sided: {why_two_sided(problem)}."


def _df(df: float | tuple[float, ...] | None) -> str:
    return ", ".join(map(number, df)) if isinstance(df, tuple) else number(df)


def test_table(tests: Mapping[str, TestResult], recommended: str, mean: str) -> Table:
    def method(test: TestResult) -> str:
        if test.pvalue is None:
            return "see below"
        text = for_normal_data(test.method) + (f", {test.mean} mean" if test.mean != mean else "")
        lost = f", {test.details['failures']:,} more failed" if test.details.get("failures") else ""
        return text + (
            f" ({test.resamples:,} resamples{lost}, s.e. {test.standard_error:.4f})" if test.resamples else ""
        )

    rows = [
        [
            name + " *" * (name == recommended and len(tests) > 1),
            number(test.statistic, 7),
            _df(test.df),
            pvalue_cell(test),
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
    if name == "w_star_star" and (test.statistic or 0) < 0:
        yield "w_star_star is negative because the correction exceeds w, so its p-value is 1. Read w_star instead."


def remarks(tests: Mapping[str, TestResult], omitted: Mapping[str, str], *, brief: bool) -> Iterator[str]:
    yield from dict.fromkeys(each for name, test in tests.items() for each in _extras(name, test))
    if not brief and any(test.details.get("stopped_early") for test in tests.values()):
        yield "Resampling stopped once the p-value was clear of .01, .05 and .10. Set `resamples` for more digits."
    invalid = {name: f"{test.reason}." for name, test in tests.items() if test.reason}
    for lead, reasons in (("No p-value for", invalid), ("Left out", omitted)):
        for reason in dict.fromkeys(reasons.values()):
            yield f"{lead} {', '.join(name for name in reasons if reasons[name] == reason)}: {reason}"


def on_the_boundary(found: Maximised) -> str:
    singular = (found.at_edge & found.parameterization.folded).any()
    return f"{' and '.join(found.boundary)} is estimated on the boundary of its range" + " (a singular matrix)" * bool(
        singular
    )


def not_estimable(data: Data, fit: Fit, terms: list[str]) -> str:
    """Name the entries of a fit that the data leave open, and the terms of the mean that depend on them."""
    entries = [label for label, values, _ in _entries(data, fit, sys.maxsize) if np.isnan(values).any()]
    affected = f" Nor is there a standard error for {listed(terms)}." if terms else ""
    return (
        f"The data do not identify {listed(entries)}, so it is not estimable: the mean fits the readings that would "
        f"tell of it exactly.{affected} The other estimates are not affected."
    )


def unbounded(*, allows_reml: bool) -> str:
    return (
        "The likelihood rises higher towards a singular covariance, as ML can with unequal clusters. "
        "The estimates are the interior maximum." + " REML does not have this fault." * allows_reml
    )


def fit_warnings(observed: Observed, fits: tuple[Fit, Fit], tests: Mapping[str, TestResult]) -> Iterator[str]:
    question, advice = observed.problem.question, _way_to_calibrate(tests)
    if "bartlett" in tests and not ("calibrated" in tests and is_reliable(tests["calibrated"])):
        advice = "The test bartlett is exact all the same."
    for role, found in zip(("null", "alternative"), observed.maxima, strict=True):
        if found.boundary:
            yield f"Under the {role}, {on_the_boundary(found)}, where chi-square laws are a poor guide. {advice}"
    sizes = np.concatenate([np.abs(value).ravel() for fit in fits for value in fit.params.values()])
    if np.isinf(sizes).any() or ((sizes > 0) & (sizes < sys.float_info.min)).any():
        yield "Some estimates are beyond the range of a float, though the tests are not affected. Rescale the data."
    if observed.analysis.status & SURPASSED:
        yield unbounded(allows_reml=question.allows_reml)
    for name, test in tests.items():
        if test.details.get("failures") and (name == "calibrated" or share_lost(test) >= 0.01):
            yield (
                f"{test.details['failures']:,} resamples could not be fitted, and the {name} p-value "
                f"rests on the other {test.resamples:,}."
                + " That is too many lost for it to be recommended." * (not is_reliable(test))
                + " Try estimator='reml'." * (not is_reliable(test) and question.allows_reml and name == "calibrated")
            )
