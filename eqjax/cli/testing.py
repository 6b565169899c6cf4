"""`eqjax test`."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from eqjax.cli import options, output, tables
from eqjax.errors import DataError
from eqjax.report.document import Table, as_text, frame_table

if TYPE_CHECKING:
    from eqjax.data.container import Data

_EQUICORRELATION = ["equal_correlation", "equal_variance", "equal_covariance"]
_MOST_GROUPS_PAIRED = 6


@tables.with_table_flags
def test(
    file: tables.File = None,
    example: tables.Example = False,
    hypothesis: Annotated[
        list[str] | None,
        Option(help="One or more names. By default, those that compare the instruments or the groups."),
    ] = None,
    icc: Annotated[str | None, Option(help="In place of a file: published ICC(1,1) values, one a group.")] = None,
    n: Annotated[str | None, Option(help="With --icc: the subjects in each group.")] = None,
    p: Annotated[str | None, Option(help="With --icc: the readings on each subject, or one number a group.")] = None,
    correlation: options.Correlation = None,
    structure: options.Structure = None,
    mean: options.Mean = None,
    estimator: options.EstimatorOrBest = None,
    tests: options.Tests = None,
    resamples: options.Resamples = None,
    seed: options.Seed = 0,
    nuisance: options.Nuisance = "full",
    alternative: options.Alternative = "two-sided",
    control: options.Control = None,
    normal: Annotated[
        bool, Option(help="Whether the verdict may assume normal data. If not, it is the robust test's.")
    ] = True,
    influence: Annotated[bool, Option("--influence", help="Add the test without each subject in turn.")] = False,
    intervals: Annotated[bool, Option("--intervals", help="Add 95% confidence intervals.")] = False,
    pairwise: Annotated[
        bool | None,
        Option(help="Test each pair of groups. By default, in print after a rejection with 3 to 6."),
    ] = None,
    everything: Annotated[bool, Option("--all", help="Print every test and estimate.")] = False,
    as_json: options.Json = False,
    output_file: Annotated[
        Path | None, Option("--output", help="Also write a .json or .csv file, or an .html report.")
    ] = None,
    plot: options.Plot = None,
    *,
    table: tables.TableFlags,
) -> None:
    """Test covariance hypotheses on a table of measurements."""
    import eqjax

    output.check_destinations(output_file, plot, page=True)
    if (icc is None, n is None, p is None) == (True,) * 3:
        data = tables.load(file, example, table)
    elif None in (icc, n, p) or file is not None or example:
        raise DataError("--icc, --n and --p go together, and take the place of a file.")
    else:
        data = eqjax.Data.from_icc(
            options.numbers("--icc", icc), n=options.numbers("--n", n), p=options.numbers("--p", p)
        )
    chosen = options.names(hypothesis) or _usual(data, structure, correlation)
    settings: dict[str, Any] = {
        "mean": mean,
        "estimator": estimator,
        "resamples": resamples,
        "seed": seed,
        "nuisance": nuisance,
        "structure": structure,
        "normal": normal,
    }
    results = [
        eqjax.hypotest(
            data,
            name,
            tests=options.names(tests),
            alternative=alternative,
            control=control,
            **settings,
            correlation=correlation if name == "given_correlation" or "given_correlation" not in chosen else None,
        )
        for name in chosen
    ]
    contents, extras = zip(
        *(_extras(result, influence, intervals, pairwise, as_json) for result in results), strict=True
    )
    text = _text(results, extras, everything)
    content = contents[0] if len(contents) == 1 else contents
    output.emit(
        content, lambda: _frame(results), text, as_json, output_file, lambda: import_module("eqjax.page").page(results)
    )
    if plot is not None:
        output.draw(plot, list(map(_panels, results)))


def _usual(data: "Data", structure: str | None, correlation: float | None) -> list[str]:
    """Return the default hypotheses, of those that the study's design allows."""
    from eqjax.models import library
    from eqjax.problem.instruments import hypotheses_for_instruments

    if correlation is not None:
        return ["given_correlation"]
    if of_instruments := hypotheses_for_instruments(data):
        return of_instruments
    if len(data.groups) == 1 and structure is None:
        return ["zero_correlation"]
    if not data.has_scale:
        return ["equal_correlation"]
    has_both = structure is None or {"variance", "correlation"} <= set(library.named(structure).domains)
    return _EQUICORRELATION if has_both else ["equal_covariance"]


def _text(results: list[Any], extras: tuple[dict[str, Table], ...], everything: bool) -> str:
    from eqjax.inference import layouts

    hints = [layouts.Hints("--all", None if "pairwise" in each else "--pairwise") for each in extras]
    if not everything and layouts.are_alike(results):
        tables = [
            table._replace(title=f"{result.hypothesis}: {table.title}")
            for result, each in zip(results, extras, strict=True)
            for table in each.values()
        ]
        paired = any(each.pairs is None for each in hints)
        return as_text(
            [*layouts.side_by_side(results, layouts.Hints("--all", None if paired else "--pairwise")), *tables]
        )
    documents = (
        [*layouts.document(result, its, brief=not everything), *each.values()]
        for result, its, each in zip(results, hints, extras, strict=True)
    )
    return f"\n\n{'-' * 100}\n\n".join(map(as_text, documents))


def _extras(
    result: Any, influence: bool, intervals: bool, pairwise: bool | None, as_json: bool
) -> tuple[dict[str, Any], dict[str, Table]]:
    """A result's JSON content, and the further tables that were asked for."""
    if pairwise is None:
        pairwise = not as_json and result._invites_pairs and len(result._observed.compared) <= _MOST_GROUPS_PAIRED
    content, parts = result.to_dict(), {}
    compared = "instruments" if result._observed.problem.question.of_instruments else "groups"
    for wanted, name, title in (
        (intervals, "intervals", "95% confidence intervals, for normal data"),
        (influence, "influence", "Without each subject in turn"),
        (
            pairwise,
            "pairwise",
            f"Pairs of {compared}, with Holm's adjustment",
        ),
    ):
        if wanted:
            frame = getattr(result, name)()
            content[name] = frame.to_dict("records")
            parts[name] = frame_table(title, frame.drop(columns=["level", "assumes"], errors="ignore"))
    return content, parts


def _frame(results: list[Any]) -> Any:
    import pandas as pd

    frames = [result.to_frame() for result in results]
    return pd.concat(frames, keys=[result.hypothesis for result in results], names=["hypothesis"]).reset_index(0)


def _panels(result: Any) -> list[tuple[str, Any]]:
    scalar = result._observed.problem.question.of_instruments or any(
        value.ndim == 1 for fit in (result.null, result.alternative) for value in fit.params.values()
    )
    calibrated = result.tests.get("calibrated")
    simulated = calibrated is not None and calibrated.null_distribution is not None
    panels = [("estimates", result)] * scalar + [("null_distribution", result)] * simulated
    if not panels:
        raise DataError(f"{result.hypothesis} has no scalar estimate or simulated null to draw. Leave out --plot.")
    return panels
