"""The test of a hypothesis on some data: its tests chosen and run, with the fallbacks that the user leaves open."""

from dataclasses import replace
from functools import partial

from eqjax.backend.precision import float64
from eqjax.data.container import Data
from eqjax.errors import DataError, FitError
from eqjax.inference.findings import Findings
from eqjax.inference.request import Request
from eqjax.models.named import ask
from eqjax.models.question import Question
from eqjax.problem.choice import suited
from eqjax.problem.contrasts import of_effect
from eqjax.problem.differences import observe_or_difference
from eqjax.problem.fallbacks import TO_ERRORS_ALONE, TO_NONNEGATIVE, TO_REML, Route, Unsound, with_fallbacks
from eqjax.problem.usable_rows import usable_rows
from eqjax.procedures.answer import TestResult
from eqjax.procedures.battery import Battery, offered, select
from eqjax.procedures.calibrated import CALIBRATED
from eqjax.procedures.observed import Observed
from eqjax.procedures.robust import ROBUST
from eqjax.procedures.setting import setting_of
from eqjax.report.progress import waiting

_MOST_LOST_UNDER_ML = 0.01
_PILOT_RESAMPLES = 199


def put_to_the_test(data: Data, request: Request) -> Findings:
    estimator = "ml" if request.estimator is None else request.estimator
    question = ask(request.hypothesis, request.mean, estimator, request.structure, request.correlation)
    if question.estimator != estimator == request.estimator:
        raise DataError(
            f"{question.hypothesis} is tested by REML, since ML is far off with few raters. Leave estimator out."
        )
    data = usable_rows(data, question.means, question.structures)
    question = suited(data, question)
    if request.effect is not None:
        data, question = of_effect(data, question, request.effect)
    if not request.normal and request.tests is not None:
        request = replace(request, tests=(*request.tests, ROBUST))
    allowed = [TO_NONNEGATIVE, *([TO_REML] if request.estimator is None else [])]
    if request.margin is None and request.tests is None:
        allowed.append(TO_ERRORS_ALONE)
    elif request.margin is None and request.tests == ("bartlett",):  # that test needs no more than the errors
        question = question.of_errors_alone(len(data.instruments or ())) or question
    with float64(), waiting("Testing"):
        findings = with_fallbacks(partial(_attempt, request), Route(data, question), allowed)
    if not request.normal and not (robust := findings.tests[ROBUST]).is_reliable:
        fault = robust.reason or f"{robust.share_lost:.0%} of its resamples could not be fitted"
        raise FitError(f"normal=False needs the test 'robust', but {fault}. Without that option all tests are shown.")
    return findings


def _attempt(request: Request, route: Route[Question]) -> Findings:
    """Run the tests. An ML that was not asked for is unsound if it loses resamples."""
    data, question, detours = route
    if question.estimator == "reml":  # the tests of pairs then start from there
        request = replace(request, estimator="reml")
    tested, problem, sample, notes = observe_or_difference(data, question)
    setting = setting_of(
        problem,
        tested,
        resamples=request.resamples,
        seed=request.seed,
        nuisance=request.nuisance,
        alternative=request.alternative,
        control=request.control,
        margin=request.margin,
    )
    battery = select(setting, request.tests)
    if not request.normal and ROBUST in battery.omitted:
        raise DataError(f"normal=False needs the test 'robust', which does not apply. {battery.omitted[ROBUST]}")
    observed = Observed(tested, sample, setting, battery.workload)

    def findings() -> Findings:
        return Findings(data, request, observed, *_run(battery, observed), (*notes, *detours))

    if request.estimator is not None or not question.allows_reml:
        return findings()
    if fault := _fault_in_pilot(battery, observed):
        raise Unsound(fault, findings)
    by_ml = findings()
    if fault := _fault_in_resamples(by_ml.tests.get(CALIBRATED)):
        raise Unsound(fault, lambda: by_ml)
    return by_ml


def _run(battery: Battery, observed: Observed) -> tuple[Battery, dict[str, TestResult]]:
    """Return the tests that these data allow, and their results."""
    results: dict[str, TestResult] = {}
    for name, test in list(battery.tests.items()):
        try:
            results[name] = test.on_data(observed)
        except DataError as error:
            if test.needs_fits:  # the fault is then the model's, and not the test's
                raise
            battery = battery.without(name, str(error))
    has_answer = any(results[name].is_reliable for name, test in battery.tests.items() if test.assumes_normality)
    if CALIBRATED in results and not has_answer:
        last_resort = offered(battery.setting)["w"]
        battery, results["w"] = battery.with_tests([last_resort]), last_resort.on_data(observed)
    return battery, results


def _fault_in_resamples(test: TestResult | None) -> str | None:
    lost = 0 if test is None else test.share_lost
    return f"{lost:.0%} of the resamples had no maximum under ML" if lost >= _MOST_LOST_UNDER_ML else None


def _fault_in_pilot(battery: Battery, observed: Observed) -> str | None:
    """A fit that fails is the slowest kind, so a design that invites them tries a few resamples first."""
    test = battery.tests.get(CALIBRATED)
    if test is None or test.resamples <= _PILOT_RESAMPLES or test.problem.design.aligned:
        return None
    return _fault_in_resamples(test.with_resamples(_PILOT_RESAMPLES).on_data(observed))
