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
    import pandas as pd
    from distributed import Client

    from eqjax.data.container import Data
    from eqjax.simulation.simulate import Simulation

_DESIGN = "A table whose sizes, times, gaps and covariates replace --n and --p."

Hypothesis = Annotated[str | None, Option(help="The hypothesis, such as equal_correlation. An effect needs none.")]
Contrast = Annotated[
    list[str] | None,
    Option(help="Test an effect under --structure and --mean: a term, or for each row weights such as 'group[2]=1'."),
]
TrueMean = Annotated[
    list[str] | None, Option(help="A group's true means, such as 0,1,2, once for each; or coefficients: 'group[2]=1'.")
]
Dropout = Annotated[str | None, Option(help="The share that is gone at each occasion, such as 0,0.1,0.2.")]
Truth = Annotated[list[str], Option(help="NAME=VALUE, or NAME=V1,V2,... with one a group. Repeat it for each.")]
Occasions = Annotated[
    str | None, Option(help="The number of occasions, or one a group; with instruments, the readings by each.")
]
Readings = Annotated[int | None, Option(help="The readings by a second instrument.")]
Distribution = Annotated[list[str] | None, Option(help="normal, t, uniform, exponential or lognormal; or one a group.")]
Tails = Annotated[float | None, Option(help="Draw from a multivariate t with these degrees of freedom.")]


def _with_performance(simulation: "Simulation", level: float) -> "pd.DataFrame":
    import pandas as pd

    return pd.concat([simulation.to_frame(level), simulation.performance(1 - level)], ignore_index=True)


def _asked(
    hypothesis: str | None, contrast: list[str] | None, structure: str | None, components: list[str] | None
) -> dict[str, Any]:
    """Return the arguments `hypothesis` and `structure`."""
    import eqjax

    model = options.structure_of(structure, components)
    if (hypothesis is None) == (contrast is None):
        raise DataError("Give either --hypothesis, or --contrast for an effect on the mean.")
    if contrast is None:
        return {"hypothesis": hypothesis, "structure": model}
    rows = [options.weights_of("--contrast", row) for row in contrast if "=" in row or len(contrast) > 1]
    return {
        "hypothesis": eqjax.Effect(model or "unstructured", contrast=rows[0] if len(rows) == 1 else rows or contrast[0])
    }


@tables.with_table_flags
def simulate(
    truth: Truth,
    hypothesis: Hypothesis = None,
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
    estimates: Annotated[list[str] | None, Option(help="Parameters whose bias and coverage to give.")] = None,
    limits: Annotated[bool, Option("--limits", help="Search for their limits too, and give the width.")] = False,
    t_df: Tails = None,
    distribution: Distribution = None,
    contrast: Contrast = None,
    true_mean: TrueMean = None,
    dropout: Dropout = None,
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
        "truth": truth_of(truth, true_mean),
        "dropout": numbers("--dropout", dropout),
        "t_df": t_df,
        "distribution": names(distribution),
        "design": tables.design(like, table, components),
    }
    model: dict[str, Any] = {
        **_asked(hypothesis, contrast, structure, components),
        "correlation": correlation,
        "margin": margin,
        "mean": mean,
        "estimator": estimator,
        "nuisance": nuisance,
        "alternative": alternative,
        "control": control,
    }
    simulation = eqjax.simulate(
        estimates=names(estimates),
        limits=limits and 1 - level,
        replicates=replicates,
        seed=seed,
        tests=names(tests),
        resamples=resamples,
        **design,
        **model,
    )
    output.emit(
        simulation.to_dict(level),
        lambda: _with_performance(simulation, level) if estimates else simulation.to_frame(level),
        as_text(simulation.document(level)),
        as_json,
        output_file,
    )
    if plot is not None:
        output.draw(plot, [[partial(eqjax.plot.size, simulation)]])


@tables.with_table_flags
def power(
    truth: Truth,
    hypothesis: Hypothesis = None,
    p: Occasions = None,
    like: Annotated[str | None, Option("--design", help=_DESIGN)] = None,
    structure: options.Structure = None,
    components: options.Components = None,
    correlation: options.Correlation = None,
    margin: options.Margin = None,
    n: Annotated[str | None, Option(help="The size of each group, for one design.")] = None,
    sizes: Annotated[str | None, Option(help="Subjects a group along a curve, such as 5,10,20.")] = None,
    wanted: Annotated[float | None, Option("--power", help="Find the smallest groups with this power.")] = None,
    width: Annotated[float | None, Option(help="Find the smallest groups whose ICC's interval is so wide.")] = None,
    groups: Annotated[str | None, Option(help="The number of groups, or their relative sizes.")] = None,
    q: Readings = None,
    replicates: Annotated[int | None, Option(help="The number of data sets; 10,000 for a power.")] = None,
    seed: options.Seed = 0,
    level: options.Level = 0.05,
    tests: options.Tests = None,
    mean: options.Mean = None,
    estimator: options.Estimator = "ml",
    alternative: options.Alternative = "two-sided",
    t_df: Tails = None,
    distribution: Distribution = None,
    contrast: Contrast = None,
    true_mean: TrueMean = None,
    dropout: Dropout = None,
    as_json: options.Json = False,
    output_file: options.Output = None,
    plot: options.Plot = None,
    *,
    table: tables.TableFlags,
) -> None:
    """Simulate power with calibrated critical values, or find a sample size."""
    import eqjax

    chosen = names(tests)
    if [n, sizes, wanted, like, width].count(None) != 4 or (wanted is not None and len(chosen or ()) > 1):
        raise DataError("Give one of --n, --sizes, --design and --power, or else --width; and with --power, one test.")
    output.check_destinations(output_file, plot)
    design: dict[str, Any] = {
        "p": numbers("--p", p),
        "q": q,
        "truth": truth_of(truth, true_mean),
        "dropout": numbers("--dropout", dropout),
        "groups": numbers("--groups", groups),
        "design": tables.design(like, table, components),
        **_asked(hypothesis, contrast, structure, components),
        "correlation": correlation,
        "margin": margin,
    }
    common: dict[str, Any] = {
        **({} if replicates is None else {"replicates": replicates}),
        "seed": seed,
        "level": level,
        "alternative": alternative,
        "mean": mean,
        "estimator": estimator,
        "t_df": t_df,
        "distribution": names(distribution),
    }
    if wanted is None and width is None:
        title = f"Power of {design['hypothesis']}"
        curve = eqjax.power(n=numbers("--n", n), sizes=numbers("--sizes", sizes), tests=chosen, **design, **common)
    else:
        goal: dict[str, Any] = {"power": wanted} if width is None else {"width": width}
        smallest = eqjax.sample_size(test=chosen[0] if chosen else None, **goal, **design, **common)
        title = f"{smallest} The sizes tried:"
        curve = smallest.curve.assign(chosen=smallest.curve["subjects"] == sum(smallest.group_sizes))
    output.emit_table("power", title, curve.drop(columns="truth", errors="ignore"), as_json, output_file)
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
    for table in arguments, arguments.get("grid"):
        if isinstance(table, dict) and "hypothesis" in table:
            table["hypothesis"] = _with_effects(table["hypothesis"])
    with _client(scheduler) as client:
        table = eqjax.study(**arguments, checkpoint=checkpoint, client=client)
    output.emit_table("study", f"Study {file.name}", table, as_json, output_file)


def _with_effects(given: object) -> object:
    """Return a hypothesis, or a list of them, in which a table of arguments stands for an `Effect`."""
    import eqjax

    if not isinstance(given, dict):
        return list(map(_with_effects, given)) if isinstance(given, list) else given
    for name in given:
        require_choice("key of hypothesis", name, signature(eqjax.Effect).parameters)
    if not {"model", "contrast"} <= set(given):
        raise DataError("A hypothesis that is a table is an Effect, and needs a model and a contrast.")
    return eqjax.Effect(**given)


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
