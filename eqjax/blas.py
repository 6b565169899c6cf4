"""Keeps the BLAS library to one thread while eqjax's own threads fill the cores.

Its threads wait for each other by spinning. On cores that are busy, a small fit then takes several times as long.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_limit = ExitStack()  # closing it restores the user's number of threads
_users = 0


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, so the first thread to enter sets it and the last to leave lifts it."""
    global _users
    if "scipy.linalg" not in sys.modules:  # JAX loads its LAPACK from there, and has not needed it yet
        yield
        return
    with _lock:
        if _users == 0:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()
