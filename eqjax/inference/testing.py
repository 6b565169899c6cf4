"""The test of a hypothesis, with what it turns to where that has no answer as it was asked. The findings say so."""

from contextlib import suppress
from dataclasses import replace

from eqjax.backend.precision import float64
from eqjax.data.container import Data
from eqjax.errors import DataError, FitError
from eqjax.inference.findings import Findings
from eqjax.inference.request import Request
from eqjax.inference.trial import Trial, prepare
from eqjax.models.named import ask
from eqjax.models.question import Question
from eqjax.problem.choice import suited
from eqjax.problem.raters import KEPT_NONNEGATIVE, differ_less_than_chance, structure_for
from eqjax.problem.usable_rows import usable_rows
from eqjax.procedures.answer import TestResult
from eqjax.procedures.calibrated import CALIBRATED
from eqjax.procedures.robust import ROBUST
from eqjax.report.progress import waiting

_MOST_LOST_UNDER_ML = 0.01
_PILOT_RESAMPLES = 199
_MOST_INSTRUMENTS = 32  # the whole model of more has over 560 parameters, and takes minutes


def put_to_the_test(data: Data, request: Request) -> Findings:
    estimator = "ml" if request.estimator is None else request.estimator
    question = ask(request.hypothesis, request.mean, estimator, request.structure, request.correlation)
    if question.estimator != estimator == request.estimator:
        raise DataError(
            f"{question.hypothesis} is tested by REML, since ML is far off with few raters. Leave estimator out."
        )
    data = usable_rows(data, question.means, question.structures)
    question = suited(data, question)
    if not request.normal and request.tests is not None:
        request = replace(request, tests=(*request.tests, ROBUST))
    with float64(), waiting("Testing"):
        findings = (_signed_or_not if question.of_agreement else _whole_or_errors_alone)(data, question, request)
    if not request.normal and not (robust := findings.tests[ROBUST]).is_reliable:
        fault = robust.reason or f"{robust.share_lost:.0%} of its resamples could not be fitted"
        raise FitError(f"normal=False needs the test 'robust', but {fault}. Without that option all tests are shown.")
    return findings


def _signed_or_not(data: Data, question: Question, request: Request) -> Findings:
    """The raters' components may be negative, unless that leaves the likelihood without a maximum."""
    if not differ_less_than_chance(data):
        with suppress(FitError):
            return prepare(data, question, request).run()
    structure = structure_for(data, has_group_means=not question.has_formula, is_signed=False)
    noted = replace(data, notes=(*data.notes, KEPT_NONNEGATIVE))
    return prepare(noted, question.on_structure(structure), request).run()


def _whole_or_errors_alone(data: Data, question: Question, request: Request) -> Findings:
    """Bartlett's test needs no covariances of the raters' effects, which may be many.

    So the model does without them if only that test is wanted, or if the whole model is too large or finds no maximum.
    """
    instruments = len(data.instruments or ())
    errors_alone = question.of_errors_alone(instruments)
    if errors_alone is None or request.margin is not None:
        return _ml_or_reml(data, question, request)
    if request.tests == ("bartlett",) or (request.tests is None and instruments > _MOST_INSTRUMENTS):
        return _ml_or_reml(data, errors_alone, request)
    try:
        return _ml_or_reml(data, question, request)
    except FitError:
        if request.tests is not None:
            raise
    return _ml_or_reml(data, errors_alone, request)


def _ml_or_reml(data: Data, question: Question, request: Request) -> Findings:
    """Run the tests. An ML that was not asked for gives way to REML if it has no sound maximum or loses resamples."""
    trial = prepare(data, question, request)
    if request.estimator is not None or not question.allows_reml:
        return trial.run()
    by_ml = failure = None
    try:
        if not (fault := _fault_in_pilot(trial)):
            by_ml = trial.run()
            if not (fault := _fault_in_resamples(by_ml.tests.get(CALIBRATED))):
                return by_ml
    except FitError as error:
        failure, fault = error, "the ML likelihood of these data, or of their resamples, has no sound maximum"
    try:
        by_reml = prepare(data, replace(question, estimator="reml"), replace(request, estimator="reml"))
        why = f"These results are by REML, because {fault}. Set estimator='ml' to see what ML gives."
        return replace(by_reml, detours=(*by_reml.detours, why)).run()
    except (DataError, FitError) as error:  # REML is no way out
        if failure is not None:
            raise error if isinstance(error, FitError) else failure from None
        return by_ml or trial.run()


def _fault_in_resamples(test: TestResult | None) -> str | None:
    lost = 0 if test is None else test.share_lost
    return f"{lost:.0%} of the resamples had no maximum under ML" if lost >= _MOST_LOST_UNDER_ML else None


def _fault_in_pilot(trial: Trial) -> str | None:
    """A fit that fails is the slowest kind, so a design that invites them tries a few resamples first."""
    test = trial.battery.tests.get(CALIBRATED)
    if test is None or test.resamples <= _PILOT_RESAMPLES or test.problem.design.aligned:
        return None
    return _fault_in_resamples(test.with_resamples(_PILOT_RESAMPLES).on_data(trial.observed))
