"""The default test of equal correlation on cluster trials, where the ML likelihood often has no maximum."""

import numpy as np

import eqjax
from benchmarks.tables import heading, row

SIZES = ((8, 12, 15, 20, 22, 25, 31, 40, 55, 90), (6, 10, 14, 18, 21, 27, 33, 38, 60, 75))
CORRELATION = 0.02
TRIALS = 1_000


def trial(seed: int) -> list[np.ndarray]:
    """Two arms of ten clusters, each cluster a row."""
    generator, arms = np.random.default_rng(seed), []
    for sizes in SIZES:
        clusters, members = generator.normal(size=(len(sizes), 1)), generator.normal(size=(len(sizes), max(sizes)))
        values = np.sqrt(CORRELATION) * clusters + np.sqrt(1 - CORRELATION) * members
        arms.append(np.where(np.arange(max(sizes)) < np.array(sizes)[:, None], values, np.nan))
    return arms


def main() -> None:
    results = [
        eqjax.hypotest(trial(seed), "equal_correlation", tests="calibrated", resamples=999, seed=seed)
        for seed in range(TRIALS)
    ]
    lost = np.array([result.tests["calibrated"].details["failures"] for result in results]) / 999
    pvalues = np.array([result.pvalue for result in results], float)
    columns = "By REML", "No p-value", "Resamples lost", "Most in a trial", "Size (s.e.)"
    heading(f"{TRIALS:,} cluster trials, 999 resamples each", *columns)
    row(
        sum(result.estimator == "reml" for result in results),
        np.isnan(pvalues).sum(),
        f"{lost.mean():.3%}",
        f"{lost.max():.1%}",
        f"{np.mean(pvalues <= 0.05):.3f} ({np.sqrt(0.05 * 0.95 / TRIALS):.3f})",
    )


if __name__ == "__main__":
    main()
