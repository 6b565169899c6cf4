"""Keeps the BLAS library to one thread while eqjax's own threads fill the cores.

Its threads wait for each other by spinning. On cores that are busy, a small fit then takes several times as long.
"""

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache

import scipy.special  # noqa: F401  # it loads the BLAS that JAX borrows from SciPy, and only loaded ones are found
from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)


def one_thread() -> AbstractContextManager[object]:
    """Return a context with that limit. It may hold for the whole process, so only the main thread sets it."""
    if threading.current_thread() is not threading.main_thread():
        return nullcontext()
    return _libraries().limit(limits=1, user_api="blas")


def one_thread_here() -> AbstractContextManager[object]:
    """Return that limit for the libraries that keep one for each thread: MKL, and any that runs on OpenMP."""
    by_thread = [
        library.filepath
        for library in _libraries().select(user_api="blas").lib_controllers
        if library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"
    ]
    return _libraries().select(filepath=by_thread).limit(limits=1) if by_thread else nullcontext()
