"""The sentence that opens a report, and the sentences that a paper's methods section needs."""

from eqjax import __version__
from eqjax.inference.findings import Findings
from eqjax.output.words.phrases import mean_words, pvalue_cell
from eqjax.problem.margins import Margin
from eqjax.procedures.base import Precedence
from eqjax.procedures.calibrated import CALIBRATED
from eqjax.procedures.robust import ROBUST
from eqjax.report.document import LEVEL, p_is

_ESTIMATORS = {"ml": "maximum likelihood", "reml": "restricted maximum likelihood"}


def _evidence(findings: Findings, name: str) -> str:
    test = findings.tests[name]
    if not test.is_bound:
        return f"{name} {p_is(test.pvalue)}"
    asymptotic = (f"{other} gives {p_is(pvalue)}" for other, pvalue in test.approximations.items())
    return "; ".join([f"{name} p {pvalue_cell(test)}", *asymptotic])


def way_to_calibrate(findings: Findings) -> str:
    if CALIBRATED not in findings.tests:
        return "Ask for tests='calibrated', with resamples=199 if the model is slow."
    if findings.tests[CALIBRATED].is_reliable:
        return "Prefer the calibrated p-value."
    return "The calibrated test lost too many resamples to take its place, so try a simpler model."


def _equivalence(findings: Findings, margin: Margin) -> str:
    """Return what a rejection at the margin shows."""
    within = f"a factor of {margin.value:g}" if margin.is_ratio else f"{margin.value:g}"
    return f"{findings.question.claim.replace('have the same', 'are equivalent in their')}, to within {within}"


def _claim(findings: Findings) -> str:
    if findings.margin is not None:
        return _equivalence(findings, findings.margin)
    claim = findings.question.claim
    if findings.question.given_correlation is not None and len(findings.problem.groups) > 1:
        claim += " in every group"
    if direction := findings.battery.tests[findings.recommended].direction:
        claim += f", against the alternative that {direction}"
    return claim


def _counterpart(findings: Findings) -> str | None:
    """Return the test to quote beside the recommended one: robust beside one for normal data, or the reverse."""
    tests = findings.battery.tests
    for name in findings.reliable:
        assumes_otherwise = tests[name].assumes_normality != tests[findings.recommended].assumes_normality
        if assumes_otherwise and tests[name].precedence != Precedence.OTHER and not findings.is_disowned(name):
            return name
    return None


def verdict(findings: Findings) -> str:
    name, claim, pvalue = findings.recommended, _claim(findings), findings.pvalue
    if pvalue is None:
        return f"No verdict on whether {claim}: {findings.tests[name].reason}."
    evidence, rejects = _evidence(findings, name), pvalue <= LEVEL
    if rejects and findings.is_disowned(name):
        return (
            f"No verdict on whether {claim}. The chi-square law gives {evidence}, but an estimate lies "
            f"on a boundary, where that law can be far off. {way_to_calibrate(findings)}"
        )

    decision, opposite = ("reject", "do not reject") if rejects else ("do not reject", "reject")
    of_what, caution = "the hypothesis that", "" if rejects else " That does not prove it."
    if findings.margin is not None:
        decision, opposite = ("show", "do not show it") if rejects else ("do not show", "show it")
        of_what, caution = "that", "" if rejects else " That does not prove that they differ."
    if (other := _counterpart(findings)) is not None:
        if ((findings.tests[other].pvalue or 0) <= LEVEL) == rejects:
            evidence += f"; {_evidence(findings, other)}"
        elif findings.battery.tests[other].assumes_normality:
            caution = f" If they are taken for normal, the data {opposite} ({_evidence(findings, other)})."
        else:
            caution = (
                f" That conclusion rests on normality: without it the data {opposite} ({_evidence(findings, other)})."
            )
    return f"At the 5% level, the data {decision} {of_what} {claim} ({evidence}).{caution}"


def methods(findings: Findings) -> str:
    """Return a few sentences for a paper."""
    question, direction = findings.question, findings.problem.direction
    names = (name for name in dict.fromkeys([findings.recommended, CALIBRATED, ROBUST]) if name in findings.tests)
    results = {name: findings.tests[name] for name in names if findings.tests[name].pvalue is not None}
    tests = ", and by ".join(findings.battery.tests[name].in_words(result) for name, result in results.items())
    side = f", against the alternative that {direction}," if direction else ""
    tested = (
        f"the hypothesis that {question.claim}{side}" if findings.margin is None else f"whether {_claim(findings)},"
    )
    return (
        f"We tested {tested} by {tests or 'the likelihood ratio'}. "
        f"The model ({question.hypothesis.alternative}; {mean_words(question.written or question.means)}) was fitted "
        f"by {_ESTIMATORS[question.estimator]} in eqjax {__version__}."
    )
