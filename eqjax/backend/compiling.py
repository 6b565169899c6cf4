"""Compiles in the background, so that the next program is traced meanwhile and Ctrl-C need not wait."""

import atexit
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax

from eqjax.backend.precision import float64
from eqjax.process import without_collecting

state = threading.local()  # its `rehearsal`; and in a pool's thread, the event that says its work is `abandoned`
_running: set[Future[Any]] = set()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_running.clear)  # their threads stay behind


class AlreadyCompiled(Exception):
    """Ends a rehearsal that has nothing to gain."""


@dataclass
class Rehearsal:
    compiled: int = 0

    def met_compiled(self) -> None:
        """One such program says little, since many analyses share the one that draws."""
        self.compiled += 1
        if self.compiled > 1:
            raise AlreadyCompiled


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


def is_rehearsing() -> bool:
    return getattr(state, "rehearsal", None) is not None


def compile_ahead(rehearse: Callable[[], Any]) -> None:
    """Call `rehearse` with programs that only start to compile, and return zeros."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return
    state.rehearsal = Rehearsal()
    try:
        with suppress(AlreadyCompiled), without_collecting():
            rehearse()
    finally:
        state.rehearsal = None


@atexit.register
def _finish() -> None:
    """The compiler must not outlive its library. After Ctrl-C the process ends by its signal, before that matters."""
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        wait(list(_running))
