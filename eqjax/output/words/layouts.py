"""What a result shows: at a glance, in full, and beside other results on the same data."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

from eqjax.fitting.estimates import Fit
from eqjax.inference.findings import Findings
from eqjax.output.words import sphericity
from eqjax.output.words.estimates import estimate_tables, function_table, reliability_table
from eqjax.output.words.phrases import circumstances, pvalue_cell
from eqjax.output.words.tests import remarks, table_of_tests
from eqjax.output.words.verdict import verdict
from eqjax.output.words.warnings import warnings_of_test
from eqjax.procedures.battery import offered
from eqjax.report.document import Document, Table, number

Item = TypeVar("Item")


class Hints(NamedTuple):
    """How the reader asks for more."""

    everything: str = "result.summary()"
    pairs: str | None = "result.pairwise()"

    def on_pairs(self, findings: Findings) -> list[str]:
        if not (self.pairs and findings.invites_pairs):
            return []
        return [f"To see which {findings.compares} differ, use {self.pairs}."]

    @property
    def on_the_rest(self) -> str:
        return f"{self.everything} has the other tests and estimates."


def setting_line(findings: Findings, lead: str | None = None) -> str:
    question, lead = findings.question, lead or f"Hypothesis: {findings.hypothesis}"
    if findings.margin is not None:
        lead += f", with the margin {findings.margin.value:g}"
    return circumstances(lead, question.written or question.means, question.estimator, findings.data)


def _under_test(findings: Findings) -> Fit:
    """Return the null's fit, with only the parameters that tell it from the alternative's."""
    null, alternative = findings.question.models
    if null.structure is not alternative.structure or null.functions:
        return findings.null
    names = {*null.shared, *null.equal, *(null.fixed or ())} - {*alternative.shared, *alternative.equal}
    return replace(findings.null, params={name: value for name, value in findings.null.params.items() if name in names})


def estimates(findings: Findings, null: Fit | None, *, brief: bool) -> Iterator[str | Table]:
    if findings.question.key in sphericity.KEYS:
        yield from sphericity.lead(findings)
        if brief:
            return
        null = None  # its parameters are only a way to write that null
    fits = {"alternative": findings.alternative}
    if null is not None:
        fits["null" if findings.margin is None else "pooled"] = null
    yield from estimate_tables(findings.observed.data, fits, brief=brief)
    yield from function_table(findings)
    yield from reliability_table(findings, brief=brief)


def cautions(several: Sequence[Findings]) -> Iterator[str]:
    """Yield each note and warning once. A warning that only some hypotheses draw names those."""
    warnings = {findings: warnings_of_test(findings) for findings in several}
    notes = (note for findings in several for note in findings.data.notes if note not in warnings[findings])
    yield from dict.fromkeys(f"Note: {note}" for note in notes)
    for warning in dict.fromkeys(warning for own in warnings.values() for warning in own):
        among = [findings.hypothesis for findings in several if warning in warnings[findings]]
        yield f"Warning: {warning}" if len(among) == len(several) else f"Warning ({', '.join(among)}): {warning}"


def main_tests(findings: Findings, by_test: Mapping[str, Item]) -> dict[str, Item]:
    """Return the entries of the tests that a brief report shows: all that were asked for, or else the main ones."""
    if findings.battery.by_name:
        return dict(by_test)
    tests = offered(findings.battery.setting)
    return {name: item for name, item in by_test.items() if tests[name].is_main or name == findings.recommended}


def document(findings: Findings, hints: Hints, *, brief: bool) -> Document:
    tests, omitted = findings.tests, findings.battery.omitted
    if brief:
        tests, omitted = main_tests(findings, tests), main_tests(findings, omitted)
    parts = [
        verdict(findings),
        setting_line(findings),
        *estimates(findings, _under_test(findings) if brief else findings.null, brief=brief),
        table_of_tests(findings, tests),
        *remarks(tests, omitted, brief=brief),
        *cautions([findings]),
    ]
    closing = hints.on_pairs(findings)
    if len(tests) < len(findings.tests):
        closing.append(hints.on_the_rest)
    return [*parts, " ".join(closing)] if closing else parts


def are_alike(several: Sequence[Findings]) -> bool:
    """Say whether several findings have one alternative and the usual tests, so that one table can hold them."""

    def setting(findings: Findings) -> tuple[str, ...]:
        question, shown = findings.question, main_tests(findings, findings.tests)
        mean = (question.written or question.means)[1]
        return findings.alternative.model, mean, question.estimator, findings.recommended, *shown

    if several[0].battery.by_name or any(own.question.key in sphericity.KEYS for own in several):
        return False
    return len(several) > 1 and len(set(map(setting, several))) == 1


def _table_of_hypotheses(several: Sequence[Findings]) -> Table:
    first = several[0]
    names = list(main_tests(first, first.tests))
    with_statistic = [name for name in names if first.battery.tests[name].rests_on_chi_square]
    rows = [
        [
            findings.hypothesis,
            number(findings.observed.sides[0].problem.df),
            *(number(findings.tests[name].statistic, 7) for name in with_statistic),
            *(pvalue_cell(findings.tests[name]) for name in names),
        ]
        for findings in several
    ]
    header = ["hypothesis", "df", *with_statistic, *(f"p: {name}" for name in names)]
    return Table("Tests (all but robust assume normal data)", header, rows)


def side_by_side(several: Sequence[Findings], hints: Hints) -> Document:
    first, all_remarks = several[0], []
    for findings in several:
        tests, omitted = main_tests(findings, findings.tests), main_tests(findings, findings.battery.omitted)
        all_remarks += list(remarks(tests, omitted, brief=True))
    on_pairs = dict.fromkeys(hint for findings in several for hint in hints.on_pairs(findings))
    return [
        *map(verdict, several),
        setting_line(first, f"Model: {first.question.hypothesis.alternative}"),
        *estimates(first, None, brief=True),
        _table_of_hypotheses(several),
        *dict.fromkeys(all_remarks),
        *cautions(several),
        " ".join([*on_pairs, hints.on_the_rest]),
    ]
