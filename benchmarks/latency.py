"""The time and peak memory of whole commands, each in a fresh process. Needs Linux or macOS."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.tables import heading, row

TEST = ["-m", "eqjax", "test", "--example", "--hypothesis", "equal_correlation"]
MANY_REPLICATES = """
import eqjax
found = eqjax.simulate("equal_correlation", n=[5] * 5, p=5, truth={"variance": 1, "correlation": 0.5}, replicates=%d)
print(f"w_star rejects {found.rejection_rate()['w_star']:.5f}; {found.failures} failures")
"""
DROPOUTS = """
import numpy as np, eqjax
generator = np.random.default_rng(0)
lags = np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
values = generator.multivariate_normal(np.zeros(20), 0.5 + 0.5 * 0.7**lags, 200)
leaves = np.where(generator.random(200) < %s, generator.integers(1, 20, 200), 20)
values[np.arange(20) >= leaves[:, None]] = np.nan
result = eqjax.hypotest([values], "compound_symmetry", tests="w")
print(f"{np.isnan(values).mean():.0%%} of values missing; log-likelihood {result.alternative.loglik:.3f}")
"""
FURTHER = """
import timeit, eqjax
data, tests = eqjax.example(), ["w", "w_star", "w_star_star", "score", "wald"]
for name in ("equal_correlation", "equal_variance", "equal_covariance"):
    times = sorted(timeit.repeat(lambda: eqjax.hypotest(data, name, tests=tests), number=1, repeat=101))
    print(f"{name} {1000 * times[50]:.1f} ms", end="; ")
"""


def run(arguments: list[str], cache: str) -> tuple[float, float, str]:
    """Seconds, peak megabytes, and what was printed."""
    started = time.perf_counter()
    environment = {**os.environ, "EQJAX_CACHE_DIR": cache}
    with subprocess.Popen([sys.executable, *arguments], env=environment, stdout=subprocess.PIPE, text=True) as child:
        output = child.stdout.read() if child.stdout else ""
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise SystemExit(f"{arguments} failed.")
    return (
        time.perf_counter() - started,
        usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3),
        output.strip(),
    )


def main() -> None:
    heading("Whole processes, imports and compilation included", "Work", "Seconds", "Peak MB", "Result")
    cold, warm = [], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(run(TEST, cache))
            warm.append(run(TEST, cache))
    for state, runs in (("cold", cold), ("cache warm", warm)):
        seconds, peak, _ = sorted(runs)[1]
        row(f"eqjax test on the example, {state} (median of 3)", f"{seconds:.1f}", f"{peak:.0f}", "")
    for name, arguments in {
        "eqjax reproduce gill, cold": ["-m", "eqjax", "reproduce", "gill"],
        "A further hypotest, five statistics (median of 101)": ["-c", FURTHER],
        "Unstructured, p = 20, n = 200, 15% of subjects drop out": ["-c", DROPOUTS % 0.15],
        "The same with 30% dropping out": ["-c", DROPOUTS % 0.3],
        "10^7 replicates": ["-c", MANY_REPLICATES % 10**7],
        "10^8 replicates": ["-c", MANY_REPLICATES % 10**8],
    }.items():
        seconds, peak, output = run(arguments, "")
        row(name, f"{seconds:.1f}", f"{peak:.0f}", output.splitlines()[-1])


if __name__ == "__main__":
    main()
