"""The BLAS library's threads, while eqjax's own are at work."""

from scipy import linalg
from threadpoolctl import threadpool_info, threadpool_limits

from eqjax.backend.devices import in_parallel


def blas_threads(_=None):
    linalg.cholesky([[1.0]])
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_workers_get_one_thread_and_the_user_keeps_theirs():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        assert all(threads <= {1} for threads in in_parallel(blas_threads, range(9)))
        assert blas_threads() == before
