"""Runs a study's pieces on a Dask cluster. Dask reruns whatever a lost worker held."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from eqjax.errors import DataError, import_extra
from eqjax.simulation.checkpoint import fingerprint
from eqjax.simulation.experiment import Experiment
from eqjax.simulation.tally import Tally


def _run(setting: Mapping[str, Any], name: str, span: range, levels: tuple[float, ...]) -> Tally:
    experiment = Experiment(**setting)
    if fingerprint(experiment, levels) != name:
        raise DataError(
            "A worker would compute another study than this one. Give the workers the same versions of eqjax and "
            "JAX, and the same modules that your structures read."
        )
    return experiment.run(span, levels=levels)


def on_cluster(
    client: Any, pieces: Sequence[tuple[Mapping[str, Any], str, range]], levels: tuple[float, ...]
) -> Iterator[tuple[int, Tally]]:
    """Each piece's position and tally, as they finish."""
    distributed = import_extra("distributed", "cluster")
    # As a partial, so that Dask does not search the setting for keys of its own.
    positions = {client.submit(partial(_run, *piece, levels), pure=False): at for at, piece in enumerate(pieces)}
    try:
        for future in distributed.as_completed(list(positions)):
            yield positions.pop(future), future.result()
    finally:
        client.cancel(list(positions))
