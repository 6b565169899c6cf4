"""Size and coverage for functions of the parameters, size at a margin, and coverage without normality."""

import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import eqjax
from benchmarks.parallel import in_processes
from benchmarks.tables import heading, row
from eqjax import Hypothesis, Model, structures

N = [10, 10]
SEARCHED = 500
WITHOUT_NORMALITY = 4_000


def heritability(p: Mapping[str, Any]) -> Any:
    return 2 * (p["correlation"][0] - p["correlation"][1])


def half_life_ratio(p: Mapping[str, Any]) -> Any:
    return jnp.log(p["correlation"][1]) / jnp.log(p["correlation"][0])


def error_variance(p: Mapping[str, Any]) -> Any:
    return p["variance"] * (1 - p["correlation"])


def error_ratio(p: Mapping[str, Any]) -> Any:
    return error_variance(p)[0] / error_variance(p)[1]


def correlation(p: Mapping[str, Any]) -> Any:
    return p["correlation"][0]


class Case(NamedTuple):
    name: str
    function: Callable[..., Any]
    structure: Any
    p: int
    truth: dict[str, Any]
    missing: float = 0.0  # the share of the readings


SYMMETRIC, SERIAL = structures.compound_symmetry, structures.ar1
TWINS = {"variance": [1, 1], "correlation": [0.7, 0.45]}
DECAYS = {"variance": [1, 2], "correlation": [0.8, 0.65]}
ONE_ERROR = {"variance": [1, 2], "correlation": [0.4, 0.7]}
CASES = (
    Case("Heritability", heritability, SYMMETRIC, 2, TWINS),
    Case("Ratio of AR(1) half-lives", half_life_ratio, SERIAL, 5, DECAYS),
    Case("Ratio of error variances", error_ratio, SYMMETRIC, 4, ONE_ERROR),
    Case("Ratio of error variances, gaps", error_ratio, SYMMETRIC, 4, ONE_ERROR, 0.2),
    Case("Intraclass correlation, gaps", correlation, SYMMETRIC, 4, ONE_ERROR, 0.2),
    Case("AR(1) correlation", correlation, SERIAL, 5, DECAYS),
    Case("AR(1) correlation, gaps", correlation, SERIAL, 5, DECAYS, 0.2),
)


def _true_value(case: Case) -> float:
    return float(case.function({name: np.array(values, float) for name, values in case.truth.items()}))


def _observed(case: Case) -> np.ndarray:
    """Return which readings every replicate has. Each subject keeps its first."""
    is_kept = np.random.default_rng(0).random((len(N), N[0], case.p)) >= case.missing * case.p / (case.p - 1)
    return is_kept | (np.arange(case.p) == 0)


def _design(case: Case) -> eqjax.Data:
    return eqjax.Data.from_arrays(list(np.where(_observed(case), 0.0, np.nan)))


def sizes() -> None:
    heading(
        "Size at .05, ten subjects a group; 10,000 replicates (s.e. .0022), 99 resamples",
        "Null",
        "calibrated",
        "w*",
        "w",
        "Failed",
    )
    for seed, case in enumerate(CASES[:3]):
        constraint: dict[str, Any] = {"fixed": {case.function: _true_value(case)}}
        if case.function is error_ratio:
            case, constraint = case._replace(name="Equal error variances"), {"shared": [error_variance]}
        hypothesis = Hypothesis(Model(case.structure, **constraint), Model(case.structure))
        _size(case.name, hypothesis, seed, n=N, p=case.p, truth=case.truth)


def _size(name: str, hypothesis: str | Hypothesis, seed: int, **setting: Any) -> None:
    found = eqjax.simulate(hypothesis, tests=["calibrated", "w_star", "w"], resamples=99, seed=seed, **setting)
    row(name, *(f"{rate:.4f}" for rate in found.rejection_rate().values()), found.failures)


def margins() -> None:
    heading(
        "Size at the margin, ten subjects a group; 10,000 replicates, 99 resamples",
        "Null",
        "calibrated",
        "w*",
        "w",
        "Failed",
    )
    for seed, (hypothesis, margin, n, truth) in enumerate(
        (
            ("equal_correlation", 0.2, N, {"variance": 1, "correlation": [0.95, 0.75]}),
            ("equal_correlation", 0.6, N, {"variance": 1, "correlation": [0.8, 0.2]}),
            ("equal_variance", 4, N, {"variance": [4, 1], "correlation": 0.3}),
            ("equal_repeatability", 3, 10, {"subject_covariance": [[9, 5], [5, 9]], "error_variance": [3, 1]}),
        )
    ):
        _size(f"{hypothesis}, margin {margin}", hypothesis, seed, n=n, p=4, truth=truth, margin=margin)


def _limits(task: tuple[int, int]) -> tuple[float, float]:
    case, generator = CASES[task[0]], np.random.default_rng(task)
    groups = [
        generator.multivariate_normal(np.zeros(case.p), case.structure(np.arange(case.p), variance, rho), size)
        for size, variance, rho in zip(N, *case.truth.values(), strict=True)
    ]
    fit = eqjax.fit(
        list(np.where(_observed(case), groups, np.nan)), Model(case.structure), mean="constant", estimator="reml"
    )
    lower, upper = fit.interval(case.function)[["lower", "upper"]].iloc[0]
    return lower, upper


def coverage() -> None:
    """An interval covers when r* at the truth is within the quantiles, which needs no search for its limits."""
    heading("Coverage of 95% intervals, ten subjects a group", "Interval", "By r* at the truth, 100,000", "Undefined")
    for seed, case in enumerate(CASES):
        hypothesis = Hypothesis(Model(case.structure, fixed={case.function: _true_value(case)}), Model(case.structure))
        setting: dict[str, Any] = {"design": _design(case), "truth": case.truth, "estimator": "reml", "seed": seed}
        found = eqjax.simulate(hypothesis, tests="w_star", replicates=100_000, **setting)
        row(case.name, f"{1 - found.rejection_rate()['w_star']:.4f}", found.undefined["w_star"])


def searched_coverage() -> None:
    heading(
        f"Coverage by fit.interval; {SEARCHED:,} replicates (s.e. .01)",
        "Interval",
        "Covers",
        "Above",
        "Below",
        "No limits",
    )
    by_case = np.array(
        list(in_processes(_limits, [(index, seed) for index in range(3) for seed in range(SEARCHED)], 50))
    )
    for case, limits in zip(CASES, np.split(by_case, 3), strict=False):
        (lower, upper), truth = limits.T, _true_value(case)
        shares = (lower <= truth) & (truth <= upper), lower > truth, upper < truth
        row(case.name, *(f"{share.mean():.4f}" for share in shares), np.isnan(lower).sum())


def _standardised(name: str, generator: np.random.Generator, *shape: int) -> np.ndarray:
    law = {
        "normal": stats.norm(),
        "t, 5 df": stats.t(5),
        "exponential": stats.expon(),
        "lognormal": stats.lognorm(0.75),
    }[name]
    return (law.rvs(shape, generator) - law.mean()) / law.std()


def _jackknife_of_log_f(table: np.ndarray) -> np.ndarray:
    n, k = table.shape
    between, within = (table.mean(1) - table.mean()) ** 2, table.var(1, ddof=1)
    whole = np.log(k * between.sum() / (n - 1) / within.mean())
    left = np.log(k * (between.sum() - n / (n - 1) * between) / (n - 2) / ((within.sum() - within) / (n - 1)))
    ratios = np.exp(
        n * whole - (n - 1) * left.mean() + stats.t.ppf([0.025, 0.975], n - 1) * np.sqrt((n - 1) * left.var())
    )
    return (ratios - 1) / (ratios + k - 1)


def _three_intervals(task: tuple[str, int, int]) -> np.ndarray:
    """Return the limits of 100 tables, as [tables, methods, 2]. They are the groups of one data set."""
    name, n, seed = task
    generator = np.random.default_rng([n, seed])
    tables = 0.6**0.5 * _standardised(name, generator, 100, n, 1) + 0.4**0.5 * _standardised(name, generator, 100, n, 4)
    result = eqjax.hypotest(list(tables), "zero_correlation", mean="constant", tests="w")
    of_eqjax = (result.reliability(normal=normal)[["lower", "upper"]][::2].to_numpy() for normal in (True, False))
    return np.stack([*of_eqjax, np.array(list(map(_jackknife_of_log_f, tables)))], 1)


def _cells() -> Iterator[tuple[str, int]]:
    return ((name, n) for name in ("normal", "t, 5 df", "exponential", "lognormal") for n in (10, 30, 100))


def without_normality() -> None:
    title = f"Coverage (median width) at ICC .6 with four readings; {WITHOUT_NORMALITY:,} replicates (s.e. .004)"
    heading(title, "Effects and errors", "n", "F pivot", "normal=False", "Jackknife of log F")
    for name, n in _cells():
        limits = np.vstack([_three_intervals((name, n, seed)) for seed in range(WITHOUT_NORMALITY // 100)])
        covers, widths = (
            ((limits[..., 0] <= 0.6) & (limits[..., 1] >= 0.6)).mean(0),
            np.median(np.diff(limits)[..., 0], 0),
        )
        row(name, n, *(f"{share:.3f} ({width:.2f})" for share, width in zip(covers, widths, strict=True)))


def main() -> None:
    parts = {part.__name__: part for part in (sizes, margins, coverage, searched_coverage, without_normality)}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
