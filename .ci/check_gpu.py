"""Compiles for an A100, with no GPU at hand, every program that these analyses would run there.

eqjax is told that it is on a GPU, so it asks for that policy's programs and batches. Each goes through XLA's GPU
compiler, which needs only the description in a100.txtpb. Nothing can be run that way, so the CPU computes the
answers that lead on to the next program. `make check-gpu` sets up the environment.
"""

import os
import re
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.experimental import topologies

import eqjax
from eqjax import Data, Hypothesis, Model, structures
from eqjax.backend import batches, devices
from eqjax.backend.policy import Batch, CpuPolicy, Policy, one_by_one
from eqjax.backend.precision import float64
from eqjax.backend.programs import Call, Program
from eqjax.core import lbfgs, likelihood

LONGEST_LOOP = 31  # pivots and guesses stay below it, and every batch here is larger
LARGEST_SHARE = 0.4  # of a device's memory, since two workers use each device
ALL_TESTS = ["calibrated", "robust", "w", "w_star", "w_star_star", "score", "wald"]
TRUTH = {"variance": 1, "correlation": 0.5}

DESCRIPTION = Path(__file__).with_name("a100.txtpb").read_text()
A100 = topologies.get_topology_desc("a100", "cuda", target_config=DESCRIPTION, topology="1x1x1").devices[0]


class SoonestCompiled(CpuPolicy):
    """For the answers, which take a few replicates each."""

    map, map_kernel = staticmethod(one_by_one), Policy.map_kernel

    def kernel_options(self, width: int, *, seldom: bool) -> dict[str, Any]:
        return self.options()

    def options(self, **_: Any) -> dict[str, Any]:
        return super().options(batched=False, size=0)


def faults(compiled: str) -> list[str]:
    trips = [int(count) for count in re.findall(r'"known_trip_count":\{"n":"(\d+)"', compiled)]
    loops = [f"a loop of {count:,} trips" for count in trips if count > LONGEST_LOOP]
    # Under vmap a cond runs both branches, which would put the slow one beside the quick one that it stands in for.
    bodies = re.split(r"\n\}\n", compiled)
    always = ["an eigendecomposition in every step"] * any(
        re.search("syev", body) and "potrf" in body for body in bodies
    )
    return loops + always + re.findall(r'custom_call_target="([^"]*(?:callback|lapack)[^"]*)"', compiled)


def check_the_check() -> None:
    batch = jax.ShapeDtypeStruct((64, 4, 4), "float32", sharding=jax.sharding.SingleDeviceSharding(A100))
    one_by_one = jax.jit(lambda x: jax.lax.map(jnp.linalg.cholesky, x)).lower(batch).compile().as_text()
    if not faults(one_by_one):
        sys.exit("A loop over the replicates went unnoticed: XLA's text has changed.")

    def either(matrix: Any) -> Any:
        factor = jnp.linalg.cholesky(matrix)
        return jax.lax.cond(jnp.isfinite(factor).all(), lambda: factor, lambda: jnp.linalg.eigh(matrix)[1])

    if not faults(jax.jit(jax.vmap(either)).lower(batch).compile().as_text()):
        sys.exit("An eigendecomposition in every step went unnoticed: XLA's text has changed.")


def groups(p: int, n: int) -> list[np.ndarray]:
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    return list(np.random.default_rng(0).multivariate_normal(np.zeros(p), 0.3 + 0.7 * 0.5**lags, (2, n)))


@eqjax.structure(variance=eqjax.positive(), decay=eqjax.interval(0, 1))
def exponential(times: Any, variance: Any, decay: Any) -> Any:
    return variance * decay ** jnp.abs(times[:, None] - times[None, :])


def analyse(data: Data, hypothesis: Any, truth: dict[str, Any], **options: Any) -> None:
    result = eqjax.hypotest(data, hypothesis, resamples=19, **options)
    str(result), result.intervals(contrasts=False)
    setting = {"design": data, "truth": truth, "replicates": 4, "keep": False, **options}
    eqjax.simulate(hypothesis, tests=ALL_TESTS, resamples=3, **setting)


def compound_symmetry() -> None:
    analyse(eqjax.example(), "equal_correlation", TRUTH, mean="free")
    result = eqjax.hypotest(eqjax.example(), "equal_variance", resamples=19)
    result.intervals(), result.influence()
    eqjax.hypotest(eqjax.example(), "equal_correlation", alternative="less", resamples=19)
    for population in ({"t_df": 5}, {"distribution": ["t", "lognormal"]}):
        eqjax.simulate("equal_variance", design=eqjax.example(), truth=TRUTH, replicates=4, **population)
    with float64():  # the fallback, which no sound data need
        problem = result.findings.observed.problem
        lbfgs.ascend(problem.null, problem.fitted(result.findings.observed.sample), likelihood.slope)
    eqjax.power("equal_variance", design=eqjax.example(), truth=TRUTH, replicates=200, progress=False)


def autoregressive(p: int) -> None:
    hypothesis = Hypothesis(Model(structures.ar1, shared="correlation"), Model(structures.ar1))
    analyse(Data.from_arrays(groups(p, 10)), hypothesis, TRUTH, mean="free")


def gaps() -> None:
    values = groups(4, 10)
    values[0][0, 3] = values[1][2, 1] = np.nan
    analyse(Data.from_arrays(values), "equal_correlation", TRUTH, mean="free")


def instruments() -> None:
    readings = groups(3, 12)[0]
    data = Data.from_instruments(readings[:, :1], readings[:, 1:])
    analyse(data, "equal_precision", {"subject_variance": 1, "error_variance": 1})


def reliability() -> None:
    readings = groups(6, 12)[0]
    str(eqjax.hypotest(Data.from_instruments(*np.split(readings, 3, axis=1)), "equal_reliability", resamples=19))


def covariates() -> None:
    generator, subject = np.random.default_rng(0), np.repeat(np.arange(16), 4)
    table = pd.DataFrame(generator.normal(size=(64, 3)), columns=["day", "dose", "y"]).assign(
        id=subject, arm=subject % 2
    )
    table["y"] += np.repeat(generator.normal(size=16), 4)
    data = eqjax.read(table, group="arm", subject="id", time="day", value="y", covariates="dose")
    setting = {"structure": "continuous_ar1", "mean": "~ arm + dose", "estimator": "reml", "resamples": 19}
    str(eqjax.hypotest(data, "equal_correlation", **setting))
    fit = eqjax.fit(data, "random_slope", mean="~ arm + dose")
    str(fit), fit.anova()


def users_structure() -> None:
    hypothesis = Hypothesis(Model(exponential, shared="decay"), Model(exponential))
    analyse(eqjax.example(), hypothesis, {"variance": 5, "decay": 0.8}, mean="free")


def functions() -> None:
    def error_variance(params: Any) -> Any:
        return params["variance"] * (1 - params["correlation"])

    free = Model(structures.compound_symmetry)
    hypothesis = Hypothesis(Model(structures.compound_symmetry, shared=[error_variance]), free)
    str(eqjax.hypotest(eqjax.example(), hypothesis, mean="free", resamples=19))
    eqjax.fit(eqjax.example(), free).interval(error_variance, normal=False)
    setting = {"design": eqjax.example(), "truth": TRUTH, "replicates": 4, "keep": False}
    eqjax.simulate("equal_correlation", margin=0.2, tests=["calibrated", "w_star"], resamples=3, **setting)


def crossed() -> None:
    values = groups(3, 12)
    values[0][0, 2] = values[1][2, 1] = np.nan
    data, truth = Data.from_arrays(values), {"agreement": 0.6, "rater_variance": 0.5, "error_variance": 1}
    str(eqjax.hypotest(data, "equal_agreement", resamples=19))
    str(eqjax.fit(data, structures.components("subject", "occasion"), estimator="reml"))
    eqjax.simulate("equal_agreement", design=data, truth=truth, distribution="t", replicates=4, keep=False)


def separable() -> None:
    data = Data.from_arrays(groups(6, 12)[:1], occasions={"side": 2, "visit": 3})
    str(eqjax.hypotest(data, "separable", resamples=19))
    eqjax.simulate("separable", design=data, truth={"covariance": np.eye(6)}, replicates=4, keep=False)


def effects() -> None:
    def competitor(arrays: Any) -> Any:
        return jax.nn.sigmoid(arrays[0][:, 0].mean())

    effect = eqjax.Effect("unstructured", contrast="group:occasion")
    setting = {"n": [10, 10], "p": 3, "truth": TRUTH, "dropout": [0, 0.1, 0.2], "replicates": 4, "keep": False}
    eqjax.simulate(effect, tests=["calibrated", competitor], resamples=3, distribution=jax.random.normal, **setting)
    eqjax.simulate("equal_correlation", tests=[], estimates="variance", **setting)


CASES: dict[str, Callable[[], None]] = {
    "compound_symmetry": compound_symmetry,
    "ar1_4": lambda: autoregressive(4),
    "ar1_13": lambda: autoregressive(13),
    "gaps": gaps,
    "instruments": instruments,
    "reliability": reliability,
    "covariates": covariates,
    "users_structure": users_structure,
    "functions": functions,
    "crossed": crossed,
    "separable": separable,
    "effects": effects,
}


def main(names: list[str]) -> None:
    check_the_check()
    lower_for, retry, pool, checks = Program.lower, batches.retry, ThreadPoolExecutor(1), []
    shares: list[float] = []

    def check(name: str, batch: Batch | None, lowered: Any) -> list[str]:
        small = ["a batch no longer than a loop may be"] * (batch is not None and batch.capacity <= LONGEST_LOOP)
        compiled = lowered.compile()
        needs = compiled.memory_analysis()
        size = needs.temp_size_in_bytes + needs.argument_size_in_bytes + needs.output_size_in_bytes
        shares.append(size / devices.memory())
        large = [f"it takes {shares[-1]:.0%} of the memory"] * (shares[-1] > LARGEST_SHARE)
        return [f"{name}: {fault}" for fault in faults(compiled.as_text()) + small + large]

    def lower(program: Program, call: Call, _: Any) -> Any:
        assert type(call.policy) is Policy
        checks.append(pool.submit(check, program.__name__, call.batch, lower_for(program, call, A100)))
        return lower_for(program, call._replace(policy=SoonestCompiled()), None)

    def always_retry(redo: Any, inputs: Any, results: Any, hard: np.ndarray, batch: Batch) -> Any:
        return retry(redo, inputs, results, np.union1d(hard, [0]) if redo.keywords["trusting"] else hard, batch)

    found = []
    with (
        mock.patch.object(devices, "platform", lambda: "gpu"),
        mock.patch.object(Program, "lower", lower),
        mock.patch.object(Policy, "for_count", lambda _, batch, count: batch),  # as in a long simulation
        mock.patch.dict(os.environ, EQJAX_CACHE_DIR=""),
        mock.patch.object(batches, "retry", always_retry),
    ):
        for name in names or CASES:
            started = time.perf_counter()
            CASES[name]()
            found += [f"{name}, {fault}" for each in checks for fault in each.result()]
            took = (
                f"{time.perf_counter() - started:.0f} s; the largest takes {max(shares, default=0):.0%} of the memory"
            )
            print(f"{name}: {len(checks)} programs compiled in {took}", flush=True)
            checks.clear()
            shares.clear()
    sys.exit("\n".join(found) or None)


if __name__ == "__main__":
    main(sys.argv[1:])
