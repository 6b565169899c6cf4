"""Size and power of the calibrated test, and the comparison behind the choice of its statistic."""

import sys
from typing import Any

import numpy as np

import eqjax
from benchmarks import designs
from benchmarks.tables import heading, row

GROUPS = [5] * 5
UNEQUAL = [3, 5, 12]
CORRELATIONS = (0.0, 0.25, 0.5, 0.75, 0.95)
ALTERNATIVES = (
    ("equal_correlation", GROUPS, 1, [0.1, 0.3, 0.5, 0.7, 0.9]),
    ("equal_correlation", GROUPS, 1, [0.3, 0.3, 0.3, 0.3, 0.85]),
    ("equal_correlation", GROUPS, 1, [0.85, 0.85, 0.85, 0.85, 0.3]),
    ("equal_correlation", UNEQUAL, 1, [0.3, 0.85, 0.85]),
    ("equal_correlation", UNEQUAL, 1, [0.85, 0.3, 0.3]),
    ("equal_correlation", UNEQUAL, 1, [0.3, 0.3, 0.8]),
    ("equal_correlation", UNEQUAL, 1, [0.5, 0.3, 0.3]),
    ("equal_correlation", UNEQUAL, 1, [0.1, 0.3, 0.3]),
    ("equal_covariance", GROUPS, [1, 1.5, 2, 2.5, 3], 0.5),
    ("equal_covariance", UNEQUAL, [3, 1, 1], 0.5),
    ("equal_covariance", UNEQUAL, [1, 3, 3], 0.5),
    ("equal_covariance", UNEQUAL, 1, [0.3, 0.3, 0.7]),
    ("equal_variance", GROUPS, [1, 1, 1, 1, 4], 0.0),
    ("equal_variance", GROUPS, [1, 2, 3, 4, 5], 0.5),
    ("equal_variance", UNEQUAL, [4, 1, 1], 0.25),
)


def _size(hypothesis: str, seed: int, **setting: Any) -> str:
    found = eqjax.simulate(hypothesis, tests="calibrated", resamples=199, replicates=20_000, seed=seed, **setting)
    return f"{found.rejection_rate()['calibrated']:.4f}" + (f" ({found.failures} failed)" if found.failures else "")


def sizes() -> None:
    seeds = iter(range(100))
    heading("Size at .05; 20,000 replicates (s.e. .0015), 199 resamples", "Hypothesis", "n", "p = 5", "p = 10")
    for hypothesis in ("equal_correlation", "equal_covariance"):
        for n in (GROUPS, UNEQUAL):
            truth = {"variance": 1, "correlation": 0.5}
            row(hypothesis, n, *(_size(hypothesis, next(seeds), n=n, p=p, truth=truth) for p in (5, 10)))
    for rho in CORRELATIONS:
        truth = {"variance": 1, "correlation": rho}
        row(
            f"equal_variance, rho = {rho}",
            GROUPS,
            *(_size("equal_variance", next(seeds), n=GROUPS, p=p, truth=truth) for p in (5, 10)),
        )


def studies() -> None:
    heading(
        "Other designs; 10,000 replicates (s.e. .0022), 59 resamples", "Null", "Design", "calibrated", "w", "Failed"
    )
    alike = {"variance": 1, "correlation": 0.5}
    covariates = {"design": designs.with_covariates(8), "mean": "~ arm + baseline + dose", "truth": alike}
    raters = {"n": 10, "p": 2, "truth": {"subject_covariance": 0.8 + 0.2 * np.eye(3), "error_variance": [0.5] * 3}}
    unbiased = {**raters, "truth": {"subject_covariance": np.ones((3, 3)), "error_variance": [0.5] * 3}}
    cases: list[tuple[str, str, dict[str, Any]]] = [
        *((name, "3 x 8 subjects, two covariates", covariates) for name in ("equal_correlation", "equal_covariance")),
        *(
            (name, f"10 subjects, 3 instruments, 2 readings; {words}", setting)
            for name in ("equal_repeatability", "equal_reliability")
            for words, setting in (("effects correlated .8", raters), ("one effect", unbiased))
        ),
        *(
            (
                "equal_correlation",
                f"2 x 5 subjects, p = 4, {side}",
                {"n": [5, 5], "p": 4, "truth": alike, "alternative": side},
            )
            for side in ("greater", "less")
        ),
    ]
    for seed, (name, words, setting) in enumerate(cases, 200):
        found = eqjax.simulate(name, **setting, tests=["calibrated", "w"], resamples=59, seed=seed)
        row(
            name,
            words,
            *(f"{rate:.4f}" for rate in found.rejection_rate().values()),
            f"{found.failures} ({found.to_dict()['resample_failures']} resamples)",
        )


def soap() -> None:
    seeds = iter(range(100, 200))
    heading("random_effects at the soap design, n = (6, 6), p = 4", "Mean", "subject_variance 0", "1", "100")
    for mean in ("parallel", "free"):
        truths = [{"subject_variance": each, "error_variance": 1} for each in (0, 1, 100)]
        row(
            mean,
            *(_size("random_effects", next(seeds), n=[6, 6], p=4, truth=truth, mean=mean) for truth in truths),
        )


def powers() -> None:
    names = ["w", "w_star", "w_star_star", "score", "wald"]
    heading(
        "Power at .05, p = 5: size-corrected (200,000 replicates), and the calibrated test's loss against w_star",
        *("Hypothesis", "n", "Variance", "Correlation", *names, "Loss (s.e.)"),
    )
    for hypothesis, n, variance, correlation in ALTERNATIVES:
        setting: dict[str, Any] = {"n": n, "p": 5, "truth": {"variance": variance, "correlation": correlation}}
        corrected = eqjax.power(hypothesis, tests=names, replicates=200_000, **setting).set_index("test")
        # On the same replicates, the difference is known far more closely than either power.
        found = eqjax.simulate(hypothesis, tests="calibrated", resamples=999, replicates=4_000, **setting)
        by_w_star = found.statistics["calibrated"] > corrected["critical_value"]["w_star"]
        loss = by_w_star.astype(float) - (found.pvalues["calibrated"] <= 0.05)
        powers = (f"{each:.3f}" for each in corrected["power"])
        row(
            hypothesis,
            n,
            variance,
            correlation,
            *powers,
            f"{loss.mean():.4f} ({loss.std() / np.sqrt(len(loss)):.4f})",
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["sizes", "studies", "soap", "powers"]:
        {"sizes": sizes, "studies": studies, "soap": soap, "powers": powers}[part]()
