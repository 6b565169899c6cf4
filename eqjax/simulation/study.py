"""`study`: a grid of simulations as one table."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

from eqjax import limits
from eqjax.arguments import fraction, reusable, whole_number
from eqjax.backend.batches import spans
from eqjax.backend.policy import fitting
from eqjax.errors import DataError
from eqjax.models.model import Hypothesis
from eqjax.models.structure import Structure
from eqjax.problem.given_values import listed
from eqjax.report.files import PathLike, plain
from eqjax.report.progress import waiting
from eqjax.simulation.checkpoint import Checkpoint
from eqjax.simulation.cluster import on_cluster
from eqjax.simulation.experiment import Experiment
from eqjax.simulation.fingerprint import fingerprint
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


def _axes(grid: Mapping[str, Any]) -> dict[tuple[str, ...], list[Any]]:
    """Return the values to try, by an argument's name; or by "truth" and a parameter's name."""
    axes: dict[tuple[str, ...], Any] = {}
    for name, values in grid.items():
        if name == "truth" and isinstance(values, Mapping):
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
            if not isinstance(given, Mapping):
                raise DataError(f"In the grid, each truth must map parameters to values, not {value!r}.")
            setting["truth"] = {**setting.get("truth", {}), **given}
            columns |= given
        for name in ("hypothesis", "truth"):
            if setting.get(name) is None:
                raise DataError(f"The study has no {name}. Give it, for all settings or in the grid.")
        columns = {"hypothesis": setting["hypothesis"], **columns}
        yield _Cell({name: _shown(value) for name, value in columns.items()}, setting)


def _shown(value: object) -> object:
    value = plain(value.name if isinstance(value, Structure) else value)
    if isinstance(value, list):
        return " ".join(map(str, value))
    return value if value is None or isinstance(value, int | float) else str(value)


def _spans(experiment: Experiment, replicates: int, piece_size: int | None) -> Iterator[range]:
    return spans(range(replicates), piece_size or max(fitting(_WORK_A_PIECE, experiment.work), 16))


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


def study(
    hypothesis: str | Hypothesis | None = None,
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

    A row equals `simulate` with the same arguments and seed, wherever and in whatever pieces it ran.

    Args:
        grid: Arguments of `simulate` (the hypothesis too) mapped to lists of values. Its "truth" may map each
            parameter to such a list.
        levels: The significance levels to report.
        checkpoint: A folder that keeps each finished piece. Running the study again resumes from it.
        client: A `dask.distributed.Client` to run the pieces on.
        piece_size: Replicates in a piece; by default about a second's worth.
        options: The arguments of `simulate` that all settings share.

    Example:
        >>> import eqjax
        >>> truth = {"variance": 1, "correlation": 0.5}
        >>> grid = {"n": [[5, 5], [20, 20]]}
        >>> table = eqjax.study("equal_covariance", grid=grid, p=4, truth=truth, tests="w", replicates=1_000)
        >>> table["n"].tolist()
        ['5 5', '20 20']
    """
    import pandas as pd

    replicates = whole_number("replicates", replicates, 1, limits.REPLICATES)
    piece_size = None if piece_size is None else whole_number("piece_size", piece_size, 1)
    wanted = [fraction("Each of levels", level) for level in listed(levels)]
    counted = tuple(sorted({*LEVELS, *wanted}))
    grid, options = reusable(grid), reusable(options)
    if not isinstance(grid or {}, Mapping) or not isinstance(options.get("truth", {}), Mapping):
        raise DataError("grid and truth must each map names to values.")
    cells, settings = zip(*_cells({**options, "hypothesis": hypothesis}, grid or {}), strict=True)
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
        for index, experiment in enumerate(experiments):
            for span in _spans(experiment, replicates, piece_size):
                if store and (saved := store.load(names[index], span)):
                    record(index, saved)
                else:
                    pending.append((index, span))
        if store:
            store.note_untrusted([span for index, span in pending if experiments[index].has_users_structure], names)
        if client is None:
            finished: Iterator[tuple[int, Tally]] = enumerate(
                experiments[index].run(span, levels=counted) for index, span in pending
            )
        else:
            finished = on_cluster(client, [(settings[index], names[index], span) for index, span in pending], counted)
        for position, tally in finished:
            index, span = pending[position]
            if store:
                store.save(names[index], span, tally)
            record(index, tally)

    return pd.DataFrame(
        {**cell, **row, "resample_failures": totals[index].resample_failures}
        for index, cell in enumerate(cells)
        for level in wanted
        for row in Simulation({}, totals[index], {}).to_frame(level).to_dict("records")
    )
