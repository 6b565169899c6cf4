"""One line that says what a long wait is for: on a terminal's standard error, or in a notebook."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

PATIENCE = 1.0  # seconds before anything is shown
_INTERVAL = 0.25


@dataclass(eq=False)
class _Task:
    description: str
    total: int
    done: int = 0

    def advance(self, amount: int) -> None:
        self.done += amount

    def __str__(self) -> str:
        return f"{self.description} {self.done / self.total:.0%}" if self.total else self.description


_tasks: list[_Task] = []  # of every thread, the outermost first
_lock = threading.Lock()


def _outlet() -> Callable[[str], None] | None:
    """Return a function that shows a line in place of the last one; or None if there is nowhere to show it."""
    get_shell = getattr(sys.modules.get("IPython"), "get_ipython", None)
    shell = None if get_shell is None else get_shell()
    if hasattr(shell, "kernel"):
        from IPython.display import DisplayHandle

        handle = DisplayHandle()
        shown = False

        def in_notebook(text: str) -> None:
            nonlocal shown
            send = handle.update if shown else handle.display
            send({"text/plain": text}, raw=True)
            shown = True

        return in_notebook
    if sys.stderr is None or not sys.stderr.isatty():
        return None
    stream = sys.stderr
    return lambda text: print(f"\r{text:<79.79}\r", end="", file=stream, flush=True)


def _watch(show: Callable[[str], None], finished: threading.Event, pause: float) -> None:
    started = time.monotonic()
    while not finished.wait(pause):
        pause = _INTERVAL
        # Of the tasks that share a description, only the outermost is shown. Other threads may change the list.
        by_description = {task.description: task for task in reversed(_tasks.copy())}
        line = ", ".join(map(str, reversed(by_description.values())))
        show(f"{line} ({time.monotonic() - started:.0f} s)")
    if pause == _INTERVAL:  # a line has been shown, and must be cleared
        show("")


@contextmanager
def waiting(description: str, total: int = 0, wanted: bool = True) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the amount of work just done. The outermost task decides if any is `wanted`."""
    task = _Task(description, total)
    finished = threading.Event()
    with _lock:
        show = _outlet() if wanted and not _tasks else None
        _tasks.append(task)
    at_once = bool(total) and sys.stderr is not None and sys.stderr.isatty()  # a count is expected to take a while
    if show and at_once:
        show(str(task))
    watcher = threading.Thread(target=_watch, args=(show, finished, _INTERVAL if at_once else PATIENCE), daemon=True)
    try:
        if show:
            with suppress(RuntimeError):  # a process that may start no more threads waits in silence
                watcher.start()
        yield task.advance
    finally:
        _tasks.remove(task)
        finished.set()
        if watcher.is_alive():
            watcher.join()
