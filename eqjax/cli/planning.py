"""`eqjax simulate`, `eqjax power` and `eqjax study`."""

import logging
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from eqjax.cli import options, output, tables
from eqjax.cli.options import names, numbers, truth_of
from eqjax.errors import DataError, import_extra, require_choice
from eqjax.report.document import as_text

if TYPE_CHECKING:
    from distributed import Client

    from eqjax.data.container import Data

_DESIGN = "A table whose sizes, times, gaps and covariates replace --n and --p."

Hypothesis = Annotated[str, Option(help="The hypothesis, such as equal_correlation.")]
Truth = Annotated[list[str], Option(help="NAME=VALUE, or NAME=V1,V2,... with one a group. Repeat it for each.")]
Occasions = Annotated[
    str | None, Option(help="The number of occasions, or one a group; with instruments, the readings by each.")
]
Readings = Annotated[int | None, Option(help="The readings by a second instrument.")]
Distribution = Annotated[list[str] | None, Option(help="normal, t, uniform, exponential or lognormal; or one a group.")]
Tails = Annotated[float | None, Option(help="Draw from a multivariate t with these degrees of freedom.")]


@tables.with_table_flags
def simulate(
    hypothesis: Hypothesis,
    truth: Truth,
    n: Annotated[str | None, Option(help="The size of each group, such as 5,5,5.")] = None,
    p: Occasions = None,
    like: Annotated[str | None, Option("--design", help=_DESIGN)] = None,
    structure: options.Structure = None,
    components: options.Components = None,
    correlation: options.Correlation = None,
    margin: options.Margin = None,
    q: Readings = None,
    replicates: options.Replicates = 10_000,
    seed: options.Seed = 0,
    level: options.Level = 0.05,
    tests: options.Tests = None,
    mean: options.Mean = None,
    estimator: options.Estimator = "ml",
    resamples: options.Resamples = None,
    nuisance: options.Nuisance = "full",
    alternative: options.Alternative = "two-sided",
    control: options.Control = None,
    t_df: Tails = None,
    distribution: Distribution = None,
    as_json: options.Json = False,
    output_file: options.Output = None,
    plot: options.Plot = None,
    *,
    table: tables.TableFlags,
) -> None:
    """Simulate the size or power of the tests."""
    import eqjax
    from eqjax.arguments import fraction

    output.check_destinations(output_file, plot)
    fraction("--level", level)
    design: dict[str, Any] = {
        "n": numbers("--n", n),
        "p": numbers("--p", p),
        "q": q,
        "truth": truth_of(truth),
        "t_df": t_df,
        "distribution": names(distribution),
        "design": tables.design(like, table, components),
    }
    model: dict[str, Any] = {
        "structure": options.structure_of(structure, components),
        "correlation": correlation,
        "margin": margin,
        "mean": mean,
        "estimator": estimator,
        "nuisance": nuisance,
        "alternative": alternative,
        "control": control,
    }
    simulation = eqjax.simulate(
        hypothesis,
        replicates=replicates,
        seed=seed,
        tests=names(tests),
        resamples=resamples,
        **design,
        **model,
    )
    output.emit(
        simulation.to_dict(level),
        lambda: simulation.to_frame(level),
        as_text(simulation.document(level)),
        as_json,
        output_file,
    )
    if plot is not None:
        output.draw(plot, [[partial(eqjax.plot.size, simulation)]])


@tables.with_table_flags
def power(
    hypothesis: Hypothesis,
    truth: Truth,
    p: Occasions = None,
    like: Annotated[str | None, Option("--design", help=_DESIGN)] = None,
    structure: options.Structure = None,
    components: options.Components = None,
    correlation: options.Correlation = None,
    margin: options.Margin = None,
    n: Annotated[str | None, Option(help="The size of each group, for one design.")] = None,
    sizes: Annotated[str | None, Option(help="Subjects a group along a curve, such as 5,10,20.")] = None,
    wanted: Annotated[float | None, Option("--power", help="Find the smallest groups with this power.")] = None,
    groups: Annotated[str | None, Option(help="The number of groups, or their relative sizes.")] = None,
    q: Readings = None,
    replicates: options.Replicates = 10_000,
    seed: options.Seed = 0,
    level: options.Level = 0.05,
    tests: options.Tests = None,
    mean: options.Mean = None,
    estimator: options.Estimator = "ml",
    alternative: options.Alternative = "two-sided",
    t_df: Tails = None,
    distribution: Distribution = None,
    as_json: options.Json = False,
    output_file: options.Output = None,
    plot: options.Plot = None,
    *,
    table: tables.TableFlags,
) -> None:
    """Simulate power with calibrated critical values, or find a sample size."""
    import eqjax

    chosen = names(tests) or ["calibrated"]
    if [n, sizes, wanted, like].count(None) != 3 or (wanted is not None and len(chosen) > 1):
        raise DataError("Give one of --n, --sizes, --design and --power; and with --power, one test.")
    output.check_destinations(output_file, plot)
    design: dict[str, Any] = {
        "p": numbers("--p", p),
        "q": q,
        "truth": truth_of(truth),
        "groups": numbers("--groups", groups),
        "design": tables.design(like, table, components),
        "structure": options.structure_of(structure, components),
        "correlation": correlation,
        "margin": margin,
    }
    common: dict[str, Any] = {
        "replicates": replicates,
        "seed": seed,
        "level": level,
        "alternative": alternative,
        "mean": mean,
        "estimator": estimator,
        "t_df": t_df,
        "distribution": names(distribution),
    }
    if wanted is None:
        title = f"Power of {hypothesis}"
        curve = eqjax.power(
            hypothesis, n=numbers("--n", n), sizes=numbers("--sizes", sizes), tests=chosen, **design, **common
        )
    else:
        smallest = eqjax.sample_size(hypothesis, power=wanted, test=chosen[0], **design, **common)
        title = f"{smallest} The sizes tried:"
        curve = smallest.curve.assign(chosen=smallest.curve["subjects"] == sum(smallest.group_sizes))
    output.emit_table("power", title, curve.drop(columns="truth"), as_json, output_file)
    if plot is not None:
        output.draw(plot, [[partial(eqjax.plot.power, curve)]])


def study(
    file: Annotated[Path, Argument(help="A TOML file with the arguments of eqjax.study.")],
    checkpoint: Annotated[Path | None, Option(help="A folder that keeps progress, to resume from.")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler to run on.")] = None,
    as_json: options.Json = False,
    output_file: options.Output = None,
) -> None:
    """Simulate a grid of settings into one table."""
    import eqjax

    try:
        arguments = tomllib.loads(file.read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {str(file)!r} as a UTF-8 TOML file: {error}.") from None
    if misplaced := {"checkpoint", "client"} & set(arguments):
        raise DataError(f"{min(misplaced)} does not belong in the study's file. Use --checkpoint and --scheduler.")
    output.check_destinations(output_file)
    if "design" in arguments:
        arguments["design"] = _design(arguments["design"], file.parent)
    with _client(scheduler) as client:
        table = eqjax.study(**arguments, checkpoint=checkpoint, client=client)
    output.emit_table("study", f"Study {file.name}", table, as_json, output_file)


def _design(given: object, folder: Path) -> "Data":
    """Read the data that a study names by the arguments of `eqjax.read`. Their source is relative to its file."""
    import eqjax

    if not (isinstance(given, dict) and isinstance(given.get("source"), str) and "value" in given):
        raise DataError(
            'design must be a table with the arguments of eqjax.read, such as source = "trial.csv" and value.'
        )
    for name in given:
        require_choice("key of design", name, signature(eqjax.read).parameters)
    return eqjax.read(**{**given, "source": folder / given["source"]})


@contextmanager
def _client(address: str | None) -> Iterator["Client | None"]:
    if address is None:
        yield None
        return
    try:
        client = import_extra("distributed", "cluster").Client(address)
    except (OSError, ValueError) as error:
        raise DataError(f"No Dask scheduler answers at {address!r}: {error}. Check --scheduler.") from None
    logging.disable(logging.ERROR)  # Dask logs a traceback for each lost connection, which one message explains better
    try:
        with client:
            yield client
    finally:
        logging.disable(logging.NOTSET)
