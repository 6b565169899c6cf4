"""Compiles in the background, so that the next program is traced meanwhile and Ctrl-C need not wait."""

import atexit
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from typing import Any

from eqjax.backend.precision import float64

state = threading.local()  # in a pool's thread, the event that says its work is `abandoned`
_running: set[Future[Any]] = set()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_running.clear)  # their threads stay behind


def in_background(compile_it: Callable[[], Any]) -> Future[Any]:
    future: Future[Any] = Future()

    def run() -> None:
        try:
            with float64():
                future.set_result(compile_it())
        except BaseException as error:
            future.set_exception(error)

    _running.add(future)
    future.add_done_callback(_running.discard)
    try:
        threading.Thread(target=run, daemon=True).start()
    except RuntimeError:  # the process may start no more threads
        run()
    return future


def awaited(future: Future[Any]) -> Any:
    while not wait([future], 0.1).done:
        if (abandoned := getattr(state, "abandoned", None)) is not None and abandoned.is_set():
            raise CancelledError
    return future.result()


@atexit.register
def _finish() -> None:
    """The compiler must not outlive its library. After Ctrl-C the process ends by its signal, before that matters."""
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        wait(list(_running))
