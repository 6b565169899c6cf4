"""The size of the robust test beside that of w on data that are not normal, and its power on data that are."""

import sys
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np

import eqjax
from benchmarks import designs
from benchmarks.tables import heading, row

REPLICATES = 5_000
DISTRIBUTIONS = ("normal", "uniform", "t", "exponential", "lognormal")
SIZES = ([5] * 3, [10] * 3, [30] * 3, [5, 10, 20])
ALIKE = {"variance": 1, "correlation": 0.5}
NULLS: dict[str, tuple[str, dict[str, Any]]] = {
    "equal_correlation, variances 1, 4, 9": ("equal_correlation", {"variance": [1, 4, 9], "correlation": 0.5}),
    "equal_covariance": ("equal_covariance", ALIKE),
    "equal_variance": ("equal_variance", ALIKE),
    "equal_variance, correlations .1, .5, .8": ("equal_variance", {"variance": 1, "correlation": [0.1, 0.5, 0.8]}),
}
THIRTY: dict[str, Any] = {"n": [30] * 3, "p": 4, "truth": ALIKE}
ALTERNATIVES = (
    ("equal_correlation", 10, 1, [0.2, 0.5, 0.8]),
    ("equal_correlation", 30, 1, [0.3, 0.5, 0.7]),
    ("equal_covariance", 10, [1, 1, 3], 0.5),
    ("equal_covariance", 10, 1, [0.2, 0.5, 0.8]),
    ("equal_covariance", 30, [1, 1.7, 1.7], 0.5),
    ("equal_variance", 10, [1, 3, 3], 0.5),
    ("equal_variance", 30, [1, 1, 1.8], 0.5),
)
POWERS = "calibrated", "robust", "Loss (s.e.)"


def cell(seeds: Iterator[int], hypothesis: str, **setting: Any) -> str:
    """With 59 resamples a p-value can be .05 exactly, which is all that a size needs."""
    options: dict[str, Any] = {
        "tests": ["robust", "w"],
        "resamples": 59,
        "replicates": REPLICATES,
        "seed": next(seeds),
    }
    found = eqjax.simulate(hypothesis, **setting, **options)
    rates, lost = found.rejection_rate(), found.undefined["robust"]
    return f"{rates['robust']:.3f} ({rates['w']:.2f})" + f" [{lost} undefined]" * bool(lost)


def grid() -> None:
    seeds = count()
    heading(
        f"Size at .05 of robust (and of w); {REPLICATES:,} replicates", "Null", "n", *DISTRIBUTIONS, "t in one group"
    )
    for name, (hypothesis, truth) in NULLS.items():
        for n in SIZES:
            kinds = (*DISTRIBUTIONS, ["t", "normal", "normal"])
            row(name, n, *(cell(seeds, hypothesis, n=n, p=4, truth=truth, distribution=each) for each in kinds))


def others() -> None:
    seeds = count()
    heading("The same at 30 subjects a group", "Null", *DISTRIBUTIONS)
    cases: dict[str, tuple[str, dict[str, Any]]] = {
        "AR(1), shared correlation": ("equal_correlation", {**THIRTY, "structure": "ar1"}),
        "equal_correlation, 15% of values lost to dropout": (
            "equal_correlation",
            {"design": designs.with_dropout(30), "truth": ALIKE},
        ),
        "equal_correlation, two covariates": (
            "equal_correlation",
            {"design": designs.with_covariates(30), "truth": ALIKE, "mean": "~ arm + baseline + dose"},
        ),
        "equal_matrices": ("equal_matrices", THIRTY),
        "sphericity": ("sphericity", THIRTY),
        "equal_precision, one group, 2 readings each": (
            "equal_precision",
            {"n": 30, "p": 2, "truth": {"subject_variance": 1, "error_variance": 1}},
        ),
    }
    for name, (hypothesis, setting) in cases.items():
        row(name, *(cell(seeds, hypothesis, **setting, distribution=each) for each in DISTRIBUTIONS))


def _powers(hypothesis: str, **setting: Any) -> tuple[str, ...]:
    found = eqjax.simulate(hypothesis, **setting, tests=["calibrated", "robust"], resamples=199, replicates=2_000)
    calibrated, robust = (1.0 * (each <= 0.05) for each in found.pvalues.values())
    loss = f"{np.mean(calibrated - robust):.3f} ({np.std(calibrated - robust) / np.sqrt(len(robust)):.3f})"
    return f"{calibrated.mean():.3f}", f"{robust.mean():.3f}", loss


def power() -> None:
    heading("Power on normal data; 2,000 replicates, 199 resamples", "Null", "n", "Variances", "Correlations", *POWERS)
    for hypothesis, n, variance, correlation in ALTERNATIVES:
        truth = {"variance": variance, "correlation": correlation}
        row(hypothesis, n, variance, correlation, *_powers(hypothesis, n=[n] * 3, p=4, truth=truth))


def bootstrapped() -> None:
    heading("The same where subjects are drawn with replacement", "Null", "Truth", *POWERS)
    raters = {"subject_covariance": 0.8 + 0.2 * np.eye(3), "error_variance": [0.3, 0.3, 0.9]}
    row("equal_repeatability", "errors 1, 1, 3", *_powers("equal_repeatability", n=25, p=2, truth=raters))
    decaying = {"covariance": 0.7 ** np.abs(np.subtract.outer(range(4), range(4)))}
    row("sphericity", "AR(1) at .7", *_powers("sphericity", n=[15, 15], p=4, truth=decaying))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["grid", "others", "power", "bootstrapped"]:
        {"grid": grid, "others": others, "power": power, "bootstrapped": bootstrapped}[part]()
