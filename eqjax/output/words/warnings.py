"""The warnings of a test or of a fit: those of the checks, and those on how the fits and the resamples went."""

import sys
from collections.abc import Iterator, Sequence

import numpy as np

from eqjax.core.analysis import SURPASSED
from eqjax.data.phrases import listed
from eqjax.fitting.solution import Solution
from eqjax.inference.estimation import Estimation, assumption_warnings
from eqjax.inference.findings import Findings
from eqjax.output.words.estimates import scalars
from eqjax.output.words.verdict import way_to_calibrate
from eqjax.problem.direction import why_two_sided
from eqjax.procedures.base import Precedence
from eqjax.procedures.calibrated import CALIBRATED

_NOTABLE_LOSS = 0.01


def _on_the_boundary(solution: Solution) -> str:
    text = f"{' and '.join(solution.boundary)} is estimated on the boundary of its range"
    return f"{text} (a singular matrix)" if solution.is_singular else text


def _unbounded(*, allows_reml: bool) -> str:
    text = (
        "The likelihood rises higher towards a singular covariance, as ML can with unequal clusters. "
        "The estimates are the interior maximum."
    )
    return f"{text} REML does not have this fault." if allows_reml else text


def _on_sides(findings: Findings) -> Iterator[str]:
    side = findings.request.alternative
    names = [name for name, test in findings.battery.tests.items() if test.may_stay_two_sided]
    if side != "two-sided" and not findings.problem.direction and names:
        why = why_two_sided(findings.problem) or "the constraint compares no parameter with a value or with another"
        yield f"Despite alternative={side!r}, {', '.join(names)} stayed two-sided: {why}."


def _on_fits(findings: Findings) -> Iterator[str]:
    advice = way_to_calibrate(findings)
    if findings.reliable and findings.battery.tests[best := findings.reliable[0]].precedence == Precedence.EXACT:
        advice = f"The test {best} is exact all the same."
    on_boundaries = (
        f"Under the {role}, {_on_the_boundary(solution)}, where chi-square laws are a poor guide. {advice}"
        for side in findings.observed.sides
        for role, solution in zip(("null", "alternative"), side.solutions, strict=True)
        if solution.boundary
    )
    yield from dict.fromkeys(on_boundaries)
    values = [*findings.null.params.values(), *findings.alternative.params.values()]
    sizes = np.abs(np.concatenate([value.ravel() for value in values]))
    if np.isinf(sizes).any() or ((sizes > 0) & (sizes < sys.float_info.min)).any():
        yield "Some estimates are beyond the range of a float, though the tests are not affected. Rescale the data."
    if any(side.analysis.status & SURPASSED for side in findings.observed.sides):
        yield _unbounded(allows_reml=findings.question.allows_reml)


def _on_resamples(findings: Findings) -> Iterator[str]:
    for name, test in findings.tests.items():
        if not test.failures or (name != CALIBRATED and test.share_lost < _NOTABLE_LOSS):
            continue
        text = (
            f"{test.failures:,} resamples could not be fitted, and the {name} p-value "
            f"rests on the other {test.resamples:,}."
        )
        if not test.is_reliable:
            text += " That is too many lost for it to be recommended."
        if not test.is_reliable and name == CALIBRATED and findings.question.allows_reml:
            text += " Try estimator='reml'."
        yield text


def warnings_of_test(findings: Findings) -> tuple[str, ...]:
    return (
        *findings.data.cautions,
        *findings.detours,
        *_on_sides(findings),
        *filter(None, findings.checks.values()),
        *_on_fits(findings),
        *_on_resamples(findings),
    )


def _not_estimable(estimation: Estimation, open_terms: Sequence[str]) -> str:
    entries = scalars(estimation.data, estimation.estimates)
    labels = [entry.label for entry in entries if np.isnan(entry.estimates).any()]
    affected = f" Nor is there a standard error for {listed(open_terms)}." if open_terms else ""
    return (
        f"The data do not identify {listed(labels)}, so it is not estimable: the mean fits the readings that would "
        f"tell of it exactly.{affected} The other estimates are not affected."
    )


def warnings_of_fit(estimation: Estimation, open_terms: Sequence[str]) -> Iterator[str]:
    """Yield a fit's warnings. `open_terms` are those of the mean that depend on what the data do not identify."""
    solution = estimation.solution
    yield from assumption_warnings([estimation])
    yield from estimation.detours
    if solution.unidentified:
        yield _not_estimable(estimation, open_terms)
    if solution.boundary:
        yield f"{_on_the_boundary(solution)}. It has no standard error, and the others take it as known."
    if estimation.maximum.surpassed:
        yield _unbounded(allows_reml=solution.estimator == "ml")
