"""Time reading and testing large tables: python -m benchmarks.large_input

Each case runs in a fresh process, so its total includes imports and compilation and its peak memory
is its own. The target for 10 million rows is 30 s and 4 GB. Needs Linux or macOS.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

GROUPS = 4
CASES = {
    "Long CSV, 1 million rows": ("long", 200_000, 5),
    "Long CSV, 10 million rows": ("long", 2_000_000, 5),
    "Wide CSV, p = 5,000": ("wide", 200, 5_000),
}


def write_table(path: str, shape: str, subjects: int, p: int) -> None:
    """Write equicorrelated values (correlation 0.5) to four decimals."""
    import numpy as np
    import pyarrow as pa
    from pyarrow import csv

    rng = np.random.default_rng(0)
    values = (50 + rng.normal(size=(subjects, 1)) + rng.normal(size=(subjects, p))).round(4)
    if shape == "wide":
        columns = {"group": np.arange(subjects) % GROUPS} | {str(j): values[:, j] for j in range(p)}
    else:
        subject, occasion = np.divmod(np.arange(values.size), p)
        columns = {"group": subject % GROUPS, "subject": subject, "time": occasion, "value": values.ravel()}
    csv.write_csv(pa.table(columns), path)


def measure(path: str, shape: str, subjects: int, p: int) -> None:
    """Read and test one table, and print the two times in seconds and the peak memory in GB."""
    started = time.perf_counter()
    import eqjax

    if shape == "wide":
        data = eqjax.read(path, group="group", value=[str(j) for j in range(p)])
    else:
        data = eqjax.read(path, group="group", subject="subject", occasion="time", value="value")
    read = time.perf_counter()
    result = eqjax.hypotest(data, "equal_correlation", tests=["w", "w_star"])
    tested = time.perf_counter()
    if (sum(data.n), data.p) != (subjects, p) or not result.pvalue:
        sys.exit(f"Wrong result for {data.describe()}:\n{result}")
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps([read - started, tested - read, peak_bytes / 1e9]))


STEPS = {"write": write_table, "measure": measure}


def run_step(step: str, *arguments: object) -> str:
    """Run a step in its own process. Even writing does, since a child inherits its parent's peak memory."""
    command = [sys.executable, __file__, step, json.dumps(arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def main() -> None:
    """Print a Markdown table with one row a case."""
    print("| Input | File (MB) | Read (s) | Test (s) | Total (s) | Peak memory (GB) |")
    print("|---|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, case in CASES.items():
            run_step("write", str(path), *case)
            read, test, peak = json.loads(run_step("measure", str(path), *case))
            size = path.stat().st_size / 1e6
            print(f"| {name} | {size:.0f} | {read:.1f} | {test:.1f} | {read + test:.1f} | {peak:.2f} |")


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        STEPS[sys.argv[1]](*json.loads(sys.argv[2]))
