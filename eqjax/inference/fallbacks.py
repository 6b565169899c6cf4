"""What `hypotest` turns to where the test as it was asked has no answer. The result always says so."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from eqjax.data.container import Data
from eqjax.design.sample import Sample
from eqjax.errors import DataError, FitError
from eqjax.inference.observed import Observed
from eqjax.inference.pvalues import TestResult, calibrated_test, share_lost
from eqjax.inference.result import Result
from eqjax.models.named import SPHERICAL_DIFFERENCES, of_errors_alone
from eqjax.models.question import Question
from eqjax.problem.battery import CALIBRATED
from eqjax.problem.differences import differences
from eqjax.problem.from_data import accepts, observe
from eqjax.problem.problem import Problem

_MOST_LOST = 0.01
_PILOT = 199
_MOST_INSTRUMENTS = 32  # the whole model of more has over 560 parameters, and takes minutes


def observe_or_difference(data: Data, question: Question) -> tuple[Data, Problem, Sample, tuple[str, ...]]:
    """The data that are tested, their problem and sample, and a word on it if they are differences."""
    try:
        return data, *observe(data, question), ()
    except DataError as error:
        if question.key != "sphericity" or data.p < 3 or (changes := differences(data)) is None:
            raise
        if question.mean != "free":
            advice = " With mean='free', sphericity is tested on the differences between occasions."
            raise DataError(f"{error}{advice if accepts(changes, SPHERICAL_DIFFERENCES) else ''}") from None
    note = (
        "The covariance of all the occasions cannot be estimated from these data. Sphericity does not need it, "
        f"so the tests and estimates are those of the differences, such as {changes.occasions[0]!r}."
    )
    return changes, *observe(changes, replace(SPHERICAL_DIFFERENCES, estimator=question.estimator)), (note,)


def whole_or_errors_alone(
    data: Data, question: Question, tests: Sequence[str] | None, run: Callable[[Question], Result]
) -> Result:
    """Return the question's result. Bartlett's test needs no covariances of the raters' effects, which may be many.

    So the model does without them if only that test is wanted, or if the whole model is too large or finds no maximum.
    """
    if question.key != "equal_repeatability" or not data.instruments:
        return run(question)
    errors_alone = of_errors_alone(question, len(data.instruments))
    if tests == ["bartlett"] or (tests is None and len(data.instruments) > _MOST_INSTRUMENTS):
        return run(errors_alone)
    try:
        return run(question)
    except FitError:
        if tests is not None:
            raise
    return run(errors_alone)


def ml_or_reml(by_ml: Observed, by_reml: Callable[[], Observed], run: Callable[[Observed], Result]) -> Result:
    """ML's result, unless its likelihood has no sound maximum or loses resamples."""
    result = failure = None
    try:
        if not (fault := _pilot_fault(by_ml)):
            result = run(by_ml)
            fault = _resampling_fault(result.tests.get(CALIBRATED))
    except FitError as error:
        failure, fault = error, "the ML likelihood of these data, or of their resamples, has no sound maximum"
    if result is not None and not fault:
        return result
    try:
        observed = by_reml()
        options: dict[str, Any] = {**observed.options, "estimator": "reml"}
        why = f"These results are by REML, because {fault}. Set estimator='ml' to see what ML gives."
        return run(replace(observed, options=options, detours=(*observed.detours, why)))
    except (DataError, FitError) as error:  # REML is no way out
        if failure is not None:
            raise error if isinstance(error, FitError) else failure from None
        return result or run(by_ml)


def _resampling_fault(test: TestResult | None) -> str | None:
    lost = 0 if test is None else share_lost(test)
    return f"{lost:.0%} of the resamples had no maximum under ML" if lost >= _MOST_LOST else None


def _pilot_fault(observed: Observed) -> str | None:
    """A fit that fails is the slowest kind, so a design that invites them tries a few resamples first."""
    if observed.battery.resamples <= _PILOT or observed.problem.design.aligned:
        return None
    pilot = replace(observed, battery=replace(observed.battery, resamples=_PILOT))
    return _resampling_fault(calibrated_test(pilot, observed.options["seed"], may_stop=False))
