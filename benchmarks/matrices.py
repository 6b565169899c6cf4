"""The sizes of the tests of separable, proportional and equal-correlation matrices."""

from typing import Any

import numpy as np

import eqjax
from benchmarks.tables import heading, row

REPLICATES, RESAMPLES = 10_000, 19  # with 19 resamples a p-value of .05 is attainable
TESTS = "calibrated", "w_star", "w", "score"
DECAYING = 0.6 ** np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
SPREADS = np.array([[1, 1, 1, 1], [1, 2, 3, 4], [3, 1, 2, 1]])
SETTINGS: dict[str, dict[str, Any]] = {
    "separable": {"n": 15, "p": [3, 3], "truth": {"covariance": np.kron(0.5 + 0.5 * np.eye(3), DECAYING[:3, :3])}},
    "proportional_matrices": {"n": [10] * 3, "p": 4, "truth": {"scale": [1, 2, 4], "shape": DECAYING}},
    "equal_correlation_matrices": {"n": [10] * 3, "p": 4, "truth": {"variance": SPREADS, "correlation": DECAYING}},
}

if __name__ == "__main__":
    heading(f"Sizes at .05 in {REPLICATES:,} replicates, with {RESAMPLES} resamples", "Hypothesis", *TESTS, "Failed")
    for name, setting in SETTINGS.items():
        found = eqjax.simulate(name, tests=TESTS, replicates=REPLICATES, resamples=RESAMPLES, **setting)
        row(name, *(f"{rate:.4f}" for rate in found.rejection_rate().values()), found.failures)
