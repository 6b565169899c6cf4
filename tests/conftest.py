import os
from pathlib import Path

import pytest

# The tests run in parallel, and their small matrices only lose by BLAS threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_runtest_setup(item):
    if item.get_closest_marker("shared") and not SHARED.is_dir():
        pytest.skip("the reference folder ../shared is absent")


@pytest.fixture(scope="session")
def shared():
    return SHARED
