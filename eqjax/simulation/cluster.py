"""Runs a study's pieces on a Dask cluster. Dask reruns whatever a lost worker held."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from eqjax import __version__
from eqjax.errors import ClusterError, import_extra
from eqjax.simulation.experiment import Experiment
from eqjax.simulation.fingerprint import fingerprint
from eqjax.simulation.running import Runner
from eqjax.simulation.tally import Tally

if TYPE_CHECKING:
    from distributed import Client, Future

Piece = tuple[Mapping[str, Any], str, range]  # a setting, its fingerprint, and the replicates


def run_piece(setting: Mapping[str, Any], name: str, span: range, levels: tuple[float, ...]) -> Tally:
    experiment = Experiment(**setting)
    if fingerprint(experiment, levels) != name:
        raise ClusterError(
            "A worker would compute another study than this one. Give the workers the same version of JAX, and the "
            "same modules that your structures read."
        )
    return Runner(experiment, len(span)).run(span, levels=levels)


def _task(pickled: bytes, version: str) -> Callable[[], Tally | str]:
    """Return a task that travels whole, and unpacks the piece only on a worker with this eqjax.

    Other workers answer with their version.
    """

    def task() -> Tally | str:
        import pickle

        try:
            import eqjax
        except ImportError:
            return "none"
        if eqjax.__version__ != version:
            return eqjax.__version__
        function, *arguments = pickle.loads(pickled)
        return function(*arguments)

    return task


def on_cluster(client: "Client", pieces: Sequence[Piece], levels: tuple[float, ...]) -> Iterator[tuple[int, Tally]]:
    """Yield each piece's position and tally, as they finish."""
    distributed, cloudpickle = (import_extra(name, "cluster") for name in ("distributed", "cloudpickle"))
    tasks = (_task(cloudpickle.dumps((run_piece, *piece, levels)), __version__) for piece in pieces)
    positions: dict[Future, int] = {}
    try:
        positions.update((client.submit(task, pure=False), position) for position, task in enumerate(tasks))
        for future in distributed.as_completed(list(positions), loop=client.loop):
            if isinstance(answer := future.result(), str):
                raise ClusterError(
                    f"A worker's version of eqjax is {answer}, and this one's {__version__}. Install the same."
                )
            yield positions.pop(future), answer
    except distributed.KilledWorker as error:
        raise ClusterError(
            "One piece of the study ended every worker that ran it, most likely for want of memory. Raise the "
            "workers' --memory-limit, or read their logs. With a checkpoint, the finished pieces are kept."
        ) from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | distributed.comm.CommClosedError):
            raise
        raise ClusterError(
            "The cluster's scheduler was lost, or cancelled the study. Start it again and repeat the study: with a "
            "checkpoint, the finished pieces are kept and it will resume from them."
        ) from None
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.cancel(list(positions))
