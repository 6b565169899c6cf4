"""`study`: a grid of simulations as one table."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from eqjax import limits
from eqjax.arguments import fraction, reusable, whole_number
from eqjax.backend.batches import spans
from eqjax.backend.policy import fitting
from eqjax.errors import DataError
from eqjax.models.effect import Effect
from eqjax.models.functions import name_of
from eqjax.models.model import Hypothesis
from eqjax.models.structure import Structure
from eqjax.problem.given_values import listed
from eqjax.report.files import PathLike, plain
from eqjax.report.progress import waiting
from eqjax.simulation.checkpoint import Checkpoint
from eqjax.simulation.cluster import on_cluster
from eqjax.simulation.experiment import Asked, Experiment
from eqjax.simulation.fingerprint import fingerprint
from eqjax.simulation.performance import Performance
from eqjax.simulation.running import Runner
from eqjax.simulation.simulate import Simulation
from eqjax.simulation.tally import LEVELS, Tally

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client

_WORK_A_PIECE = 2**25


class _Cell(NamedTuple):
    """One combination of a grid's values."""

    columns: dict[str, object]  # that name it in the table
    setting: dict[str, Any]  # the arguments of its `Experiment`
    numbers: dict[str, object]  # further columns, with one for each number of a list


class _Named(NamedTuple):
    name: str
    truth: Mapping[str, Any]


def _axes(grid: Mapping[str, Any]) -> dict[tuple[str, ...], list[Any]]:
    """Return the values to try, by an argument's name; or by "truth" and a parameter's name."""
    axes: dict[tuple[str, ...], Any] = {}
    for name, values in grid.items():
        if name == "truth" and isinstance(values, Mapping) and any(isinstance(own, Mapping) for own in values.values()):
            axes[(name,)] = [_Named(str(label), truth) for label, truth in values.items()]
        elif name == "truth" and isinstance(values, Mapping):
            axes |= {(name, parameter): own for parameter, own in values.items()}
        else:
            axes[(name,)] = values
    for path, values in axes.items():
        if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or len(values) == 0:
            raise DataError(f"In the grid, {'.'.join(path)} must list the values to try, not {values!r}.")
    return {path: list(values) for path, values in axes.items()}


def _cells(fixed: Mapping[str, Any], grid: Mapping[str, Any]) -> Iterator[_Cell]:
    axes = _axes(grid)
    for values in product(*axes.values()):
        setting = dict(fixed)
        columns: dict[str, Any] = {}
        for (name, *parameter), value in zip(axes, values, strict=True):
            if name != "truth":
                setting[name] = columns[name] = value
                continue
            given = {parameter[0]: value} if parameter else value
            if isinstance(value, _Named):
                columns["truth"], given = value
            if not isinstance(given, Mapping):
                raise DataError(f"In the grid, each truth must map parameters to values, not {value!r}.")
            setting["truth"] = {**setting.get("truth", {}), **given}
            columns |= given
        for name in ("hypothesis", "truth"):
            if setting.get(name) is None:
                raise DataError(f"The study has no {name}. Give it, for all settings or in the grid.")
        columns = {"hypothesis": setting["hypothesis"], **columns}
        yield _Cell({name: _shown(value) for name, value in columns.items()}, setting, dict(_numbers(columns)))


def _numbers(columns: Mapping[str, object]) -> Iterator[tuple[str, object]]:
    """Yield the numbers of each list, as n_1 and n_2 for the group sizes; and with those, `subjects`."""
    for name, given in columns.items():
        is_list = isinstance(given, list | tuple | np.ndarray)
        if is_list and all(isinstance(each, Real) for each in listed(given)):
            yield from ((f"{name}_{place + 1}", each) for place, each in enumerate(plain(given)))
        if name == "n" and all(isinstance(each, Real) for each in listed(given)):
            yield "subjects", sum(plain(listed(given)))


def _shown(value: object) -> object:
    if isinstance(value, Structure | Hypothesis | Effect):
        return value.name if isinstance(value, Structure) else str(value)
    if any(map(callable, each := listed(value))):
        return " ".join(map(name_of, each))
    value = plain(value)
    if isinstance(value, list):
        return " ".join(map(str, value))
    return value if value is None or isinstance(value, int | float) else str(value)


def _piece_size(runner: Runner) -> int:
    """Return about a second's worth of a CPU, or more if it takes more to fill the devices."""
    least, whole = max(fitting(_WORK_A_PIECE, runner.experiment.work), 16), runner.batching.round
    return -(-least // whole) * whole


def _as_it_was_saved(
    setting: dict[str, Any], experiment: Experiment, store: Checkpoint
) -> tuple[dict[str, Any], Experiment]:
    """Return the setting as eqjax 0.1 laid out irregular occasions, if that is mostly what the checkpoint holds."""
    rotation = experiment.problem.design.rotation
    if not rotation.follows_own_times or rotation.knows_occasions or not store.has_pieces_of_first_release():
        return setting, experiment
    earlier_setting = {**setting, "whole_matrices": True}
    try:
        earlier = Experiment(**earlier_setting)
    except DataError:  # then 0.1 could not have run it
        return setting, experiment
    saved, saved_earlier = (store.replicates_of(fingerprint(one, store.levels)) for one in (experiment, earlier))
    return (earlier_setting, earlier) if saved_earlier > saved else (setting, experiment)


def _rows(experiment: Experiment, tally: Tally, level: float) -> Iterator[Mapping[Any, object]]:
    yield from Simulation({}, tally, {}).to_frame(level).to_dict("records")
    if experiment.estimator is not None:
        for row in Performance(experiment.estimator.valued, tally, experiment.limits).rows(1 - level, False):
            named = {"true_value" if name == "truth" else name: value for name, value in row.items()}
            yield {**named, "level": level, "replicates": tally.replicates, "failures": tally.failures}


def study(
    hypothesis: Asked | None = None,
    *,
    grid: Mapping[str, Any] | None = None,
    replicates: int = 10_000,
    levels: float | Sequence[float] = 0.05,
    checkpoint: PathLike | None = None,
    client: "Client | None" = None,
    piece_size: int | None = None,
    progress: bool = True,
    **options: Any,
) -> "pd.DataFrame":
    """Run `simulate` at every combination in a grid, and return one row for each setting, test and level.

    A row equals `simulate` with the same arguments and seed, wherever and in whatever pieces it ran. A list in the grid
    is shown as text, and its numbers are in further columns: n_1, n_2 and `subjects` for the group sizes.
    With `estimates`, each value has further rows, with the columns of `Simulation.performance` and `true_value` for its
    truth. Their coverage is that of the interval at 1 - level.

    Args:
        grid: Arguments of `simulate` (the hypothesis too) mapped to lists of values. Its "truth" may map each
            parameter to such a list, or names to whole truths.
        levels: The significance levels to report.
        checkpoint: A folder that keeps each finished piece. Running the study again resumes from it.
        client: A `dask.distributed.Client` to run the pieces on.
        piece_size: Replicates in a piece; by default about a second's worth, or what fills this machine's devices.
        options: The arguments of `simulate` that all settings share.

    Example:
        >>> import eqjax
        >>> truth = {"variance": 1, "correlation": 0.5}
        >>> grid = {"n": [[5, 5], [20, 20]]}
        >>> table = eqjax.study("equal_covariance", grid=grid, p=4, truth=truth, tests="w", replicates=1_000)
        >>> table["n"].tolist()
        ['5 5', '20 20']
    """
    replicates = whole_number("replicates", replicates, 1, limits.REPLICATES)
    piece_size = None if piece_size is None else whole_number("piece_size", piece_size, 1)
    wanted = [fraction("Each of levels", level) for level in listed(levels)]
    counted = tuple(sorted({*LEVELS, *wanted}))
    grid, options = reusable(grid), reusable(options)
    if not isinstance(grid or {}, Mapping) or not isinstance(options.get("truth", {}), Mapping):
        raise DataError("grid and truth must each map names to values.")
    cells, settings, numbers = zip(*_cells({**options, "hypothesis": hypothesis}, grid or {}), strict=True)
    experiments = [Experiment.checked(**setting) for setting in settings]  # every fault shows before any work
    store = None if checkpoint is None else Checkpoint(checkpoint, counted)
    if store:
        resumed = [_as_it_was_saved(*pair, store) for pair in zip(settings, experiments, strict=True)]
        settings, experiments = tuple(setting for setting, _ in resumed), [experiment for _, experiment in resumed]
    names = [fingerprint(experiment, counted) for experiment in experiments] if store or client else []

    totals: dict[int, Tally] = {}
    with waiting("Simulating", len(experiments) * replicates, progress) as advance:

        def record(index: int, tally: Tally) -> None:
            parts = [totals[index], tally] if index in totals else [tally]
            totals[index] = Tally.joined(parts, sum(part.replicates for part in parts))
            advance(tally.replicates)

        pending = []
        runners = [Runner(experiment, min(replicates, piece_size or replicates)) for experiment in experiments]
        for index, runner in enumerate(runners):
            for span, saved in store.pieces(names[index], replicates) if store else [(range(replicates), None)]:
                if saved:
                    record(index, saved)
                else:
                    pending += [(index, piece) for piece in spans(span, piece_size or _piece_size(runner))]
        if store:
            store.note_untrusted([span for index, span in pending if experiments[index].has_users_structure], names)
        if client is None:
            finished: Iterator[tuple[int, Tally]] = enumerate(
                runners[index].run(span, levels=counted) for index, span in pending
            )
        else:
            finished = on_cluster(client, [(settings[index], names[index], span) for index, span in pending], counted)
        for position, tally in finished:
            index, span = pending[position]
            if store:
                store.save(names[index], span, tally)
            record(index, tally)

    rows = [
        {**cell, **row, "resample_failures": totals[index].resample_failures, **numbers[index]}
        for index, cell in enumerate(cells)
        for level in wanted
        for row in _rows(experiments[index], totals[index], level)
    ]
    from eqjax.report.noted_frame import with_notes

    return with_notes(rows, (note for experiment in experiments for note in experiment.notes))
