"""What a result shows: at a glance, in full, and beside other results on the same data."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from eqjax.inference import wording
from eqjax.inference.estimates import Fit
from eqjax.problem.battery import CALIBRATED, LIKELIHOOD_TESTS, ROBUST
from eqjax.report.document import Document, Table, number

if TYPE_CHECKING:
    from eqjax.inference.result import Result

AT_A_GLANCE = (CALIBRATED, ROBUST, "w", "w_star")


class Hints(NamedTuple):
    """How the reader asks for more."""

    everything: str = "result.summary()"
    pairs: str | None = "result.pairwise()"


def verdict(result: "Result") -> str:
    problem = result._observed.problem
    claim = problem.question.claim + " in every group" * (
        problem.question.key == "given_correlation" and len(problem.groups) > 1
    )
    if problem.direction and result.recommended in (CALIBRATED, ROBUST, *LIKELIHOOD_TESTS, "F", "bartlett"):
        claim += f", against the alternative that {problem.direction}"
    return wording.verdict(claim, result.recommended, result.tests, result._observed.disowned_tests)


def _under_test(result: "Result") -> Fit:
    """The null's fit, with only the parameters that tell it from the alternative's."""
    null, alternative = result._observed.problem.question.models
    names = {*null.shared, *null.equal, *(null.fixed or ())} - {*alternative.shared, *alternative.equal}
    kept = {
        name: value
        for name, value in result.null.params.items()
        if name in names or null.structure is not alternative.structure
    }
    return replace(result.null, params=kept)


def estimates(result: "Result", null: Fit | None, *, brief: bool) -> Iterator[str | Table]:
    observed, fits = result._observed, {"alternative": result.alternative} | ({"null": null} if null else {})
    yield from wording.estimate_tables(observed.data, fits, brief=brief)
    yield from wording.reliability_table(observed, result._exact_reliability, brief=brief)


def cautions(results: Sequence["Result"]) -> Iterator[str]:
    notes = (note for result in results for note in result.data.notes if note not in result.warnings)
    yield from dict.fromkeys(f"Note: {note}" for note in notes)
    for warning in dict.fromkeys(each for result in results for each in result.warnings):
        among = [result.hypothesis for result in results if warning in result.warnings]
        yield "Warning" + f" ({', '.join(among)})" * (len(among) < len(results)) + f": {warning}"


def _pairs(result: "Result", hints: Hints) -> list[str]:
    compared = "instruments" if result._observed.problem.question.of_instruments else "groups"
    return [f"To see which {compared} differ, use {hints.pairs}."] * bool(hints.pairs and result._invites_pairs)


def _shown(result: "Result", of: Mapping[str, object]) -> dict:
    return {name: each for name, each in of.items() if name in (*AT_A_GLANCE, result.recommended)}


def document(result: "Result", hints: Hints, *, brief: bool) -> Document:
    question, tests, omitted = result._observed.problem.question, result.tests, result.omitted
    if brief and not result._observed.battery.by_name:
        tests, omitted = _shown(result, tests), _shown(result, omitted)
    further = [f"{hints.everything} has the other tests and estimates."] * (len(tests) < len(result.tests))
    closing = " ".join([*_pairs(result, hints), *further])
    return [
        verdict(result),
        wording.setting(result.data, result.hypothesis, question),
        *estimates(result, _under_test(result) if brief else result.null, brief=brief),
        wording.test_table(tests, result.recommended, question.mean),
        *wording.remarks(tests, omitted, brief=brief),
        *cautions([result]),
        *[closing] * bool(closing),
    ]


def are_alike(results: Sequence["Result"]) -> bool:
    """Whether several results have one alternative and the usual tests, so that one table can hold them."""
    settings = {
        (result.alternative.model, result.mean, result.estimator, result.recommended, *_shown(result, result.tests))
        for result in results
    }
    return len(results) > 1 and len(settings) == 1 and not results[0]._observed.battery.by_name


def side_by_side(results: Sequence["Result"], hints: Hints) -> Document:
    first, rows = results[0], []
    names = list(_shown(first, first.tests))
    for result in results:
        tests = result.tests
        statistics = (number(tests[name].statistic, 7) for name in names if name in LIKELIHOOD_TESTS)
        rows.append(
            [
                result.hypothesis,
                number(result._observed.problem.df),
                *statistics,
                *(wording.pvalue_cell(tests[name]) for name in names),
            ]
        )
    header = [
        "hypothesis",
        "df",
        *(name for name in names if name in LIKELIHOOD_TESTS),
        *(f"p: {name}" for name in names),
    ]
    remarks = (wording.remarks(_shown(each, each.tests), _shown(each, each.omitted), brief=True) for each in results)
    return [
        *map(verdict, results),
        wording.setting(first.data, None, first._observed.problem.question),
        *estimates(first, None, brief=True),
        Table("Tests (all but robust assume normal data)", header, rows),
        *dict.fromkeys(remark for each in remarks for remark in each),
        *cautions(results),
        " ".join(
            [
                *dict.fromkeys(hint for result in results for hint in _pairs(result, hints)),
                f"{hints.everything} has the other tests and estimates.",
            ]
        ),
    ]
