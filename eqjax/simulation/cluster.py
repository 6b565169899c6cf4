"""Runs a study's pieces on a Dask cluster. Dask reruns whatever a lost worker held."""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

from eqjax.errors import import_extra
from eqjax.simulation.experiment import Experiment
from eqjax.simulation.tally import Tally

# A worker unpickles each hypothesis once, so that its structures keep their identity and their compiled fits.
_unpickled = lru_cache(maxsize=32)(pickle.loads)


def _run(hypothesis: bytes, options: Mapping[str, Any], span: range, levels: tuple[float, ...]) -> Tally:
    return Experiment(_unpickled(hypothesis), **options).run(span, levels=levels)


def on_cluster(
    client: Any, pieces: Sequence[tuple[Mapping[str, Any], range]], levels: tuple[float, ...]
) -> Iterator[tuple[int, Tally]]:
    """Each piece's position and tally, as they finish."""
    distributed, cloudpickle = (import_extra(name, "cluster") for name in ("distributed", "cloudpickle"))
    dumps = lru_cache(maxsize=None)(cloudpickle.dumps)
    positions = {}
    for position, (setting, span) in enumerate(pieces):
        options = {name: value for name, value in setting.items() if name != "hypothesis"}
        positions[client.submit(_run, dumps(setting["hypothesis"]), options, span, levels, pure=False)] = position
    try:
        for future in distributed.as_completed(list(positions)):
            yield positions.pop(future), future.result()
    finally:
        client.cancel(list(positions))
