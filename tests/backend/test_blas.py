"""The BLAS library's threads, while eqjax's own are at work."""

import threading

from scipy import linalg
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from eqjax import blas
from eqjax.backend.devices import in_parallel


def blas_threads(_=None):
    linalg.cholesky([[1.0]])
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_workers_get_one_thread_and_the_user_keeps_theirs():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        assert all(threads <= {1} for threads in in_parallel(blas_threads, range(9)))
        assert blas_threads() == before


class LimitedByThread:
    """Stands in for MKL, whose limit holds in the thread that sets it."""

    internal_api, user_api, filepath, prefix = "mkl", "blas", "libmkl_rt.so", "libmkl_rt"
    here = threading.local()

    @property
    def num_threads(self):
        return getattr(self.here, "threads", 8)

    def set_num_threads(self, threads):
        self.here.threads = threads

    def info(self, **_):
        return {name: getattr(self, name) for name in ("internal_api", "user_api", "filepath", "prefix", "num_threads")}


def test_a_library_with_a_limit_for_each_thread_gets_it_in_every_worker(monkeypatch):
    libraries, library = ThreadpoolController(), LimitedByThread()
    libraries.lib_controllers = [library]
    monkeypatch.setattr(blas, "_libraries", lambda: libraries)
    assert set(in_parallel(lambda _: library.num_threads, range(9))) == {1}
    assert library.num_threads == 8
