"""One attempt to test a question on some data: its tests chosen, and then run."""

from dataclasses import dataclass

from eqjax.data.container import Data
from eqjax.errors import DataError
from eqjax.inference.findings import Findings
from eqjax.inference.request import Request
from eqjax.models.question import Question
from eqjax.problem.differences import observe_or_difference
from eqjax.procedures.answer import TestResult
from eqjax.procedures.battery import Battery, offered, select
from eqjax.procedures.calibrated import CALIBRATED
from eqjax.procedures.observed import Observed
from eqjax.procedures.robust import ROBUST
from eqjax.procedures.setting import setting_of


@dataclass(frozen=True, eq=False)
class Trial:
    data: Data
    request: Request
    observed: Observed
    battery: Battery
    detours: tuple[str, ...]  # why the data or the estimator are not those that were asked for

    def run(self) -> Findings:
        battery, observed = self.battery, self.observed
        results: dict[str, TestResult] = {}
        for name, test in self.battery.tests.items():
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
        return Findings(self.data, self.request, observed, battery, results, self.detours)


def prepare(data: Data, question: Question, request: Request) -> Trial:
    tested, problem, sample, detours = observe_or_difference(data, question)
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
    return Trial(data, request, Observed(tested, sample, setting, battery.workload), battery, detours)
