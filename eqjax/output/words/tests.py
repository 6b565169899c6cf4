"""The table of tests, and the remarks below it."""

from collections.abc import Iterator, Mapping

from eqjax.inference.findings import Findings
from eqjax.output.words.phrases import pvalue_cell
from eqjax.procedures.answer import TestResult
from eqjax.report.document import LEVEL, Table, number

_MOST_PAIRS = 20


def _df(df: float | tuple[float, ...] | None) -> str:
    return ", ".join(map(number, df)) if isinstance(df, tuple) else number(df)


def _source(test: TestResult, usual_mean: str) -> str:
    if test.pvalue is None:
        return "see below"
    text = test.source if test.mean == usual_mean else f"{test.source}, {test.mean} mean"
    if not test.resamples:
        return text
    lost = f", {test.failures:,} more failed" if test.failures else ""
    return f"{text} ({test.resamples:,} resamples{lost}, s.e. {test.standard_error:.4f})"


def table_of_tests(findings: Findings, tests: Mapping[str, TestResult]) -> Table:
    has_choice = len(tests) > 1
    rows = [
        [
            f"{name} *" if has_choice and name == findings.recommended else name,
            number(test.statistic, 7),
            _df(test.df),
            pvalue_cell(test),
            _source(test, findings.question.mean),
        ]
        for name, test in tests.items()
    ]
    title = "Tests (* recommended)" if has_choice else "Tests"
    return Table(title, ["test", "statistic", "df", "p-value", "from"], rows, (0, 4))


def _on_details(name: str, test: TestResult) -> Iterator[str]:
    details = test.details
    if "subject_variance" in details and "error_variance" in details:
        estimates = (f"{key} {number(details[key])}" for key in ("subject_variance", "error_variance"))
        yield f"Unbiased estimates: {', '.join(estimates)}."
    pairs = details.get("pairs", ())
    differing = [" and ".join(pair["groups"]) for pair in pairs[:_MOST_PAIRS] if pair["pvalue"] <= LEVEL]
    if differing and len(pairs) > 1:
        others = details["pairs_differing_at_5_percent"] - len(differing)
        yield f"By {name}, these pairs differ: {'; '.join(differing)}" + (f"; and {others:,} more." if others else ".")
    if "log_delta" in details and (test.statistic or 0) < 0:
        yield f"{name} is negative because the correction exceeds w, so its p-value is 1. Read w_star instead."


def remarks(tests: Mapping[str, TestResult], omitted: Mapping[str, str], *, brief: bool) -> Iterator[str]:
    yield from dict.fromkeys(remark for name, test in tests.items() for remark in _on_details(name, test))
    if not brief and any(test.details.get("stopped_early") for test in tests.values()):
        yield "Resampling stopped once the p-value was clear of .01, .05 and .10. Set `resamples` for more digits."
    sides = {name: test.details["least_clear"] for name, test in tests.items() if "least_clear" in test.details}
    for side in dict.fromkeys(sides.values()):
        names = ", ".join(name for name in sides if sides[name] == side)
        yield f"For {names}, the largest one-sided p-value is that of whether {side}."
    invalid = {name: f"{test.reason}." for name, test in tests.items() if test.reason}
    for lead, reasons in (("No p-value for", invalid), ("Left out", omitted)):
        for reason in dict.fromkeys(reasons.values()):
            yield f"{lead} {', '.join(name for name in reasons if reasons[name] == reason)}: {reason}"
