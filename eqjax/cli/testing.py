"""`eqjax test`."""

from typing import Annotated, Any

from typer import Option

from eqjax.cli import options, output, tables
from eqjax.errors import DataError
from eqjax.report.document import Table, as_text, frame_table

_EQUICORRELATION = ["equal_correlation", "equal_variance", "equal_covariance"]
_MOST_GROUPS_PAIRED = 6


@tables.with_table_flags
def test(
    file: tables.File = None,
    example: tables.Example = False,
    hypothesis: Annotated[
        list[str] | None,
        Option(help="One or more names. By default equal_correlation, equal_variance and equal_covariance."),
    ] = None,
    structure: options.Structure = None,
    mean: options.Mean = None,
    estimator: options.EstimatorOrBest = None,
    tests: options.Tests = None,
    resamples: options.Resamples = None,
    seed: options.Seed = 0,
    nuisance: options.Nuisance = "full",
    alternative: options.Alternative = "two-sided",
    control: options.Control = None,
    intervals: Annotated[bool, Option("--intervals", help="Add 95% confidence intervals.")] = False,
    pairwise: Annotated[
        bool | None,
        Option(help="Test each pair of groups. By default, in print after a rejection with 3 to 6."),
    ] = None,
    as_json: options.Json = False,
    output_file: options.Output = None,
    plot: options.Plot = None,
    *,
    table: dict[str, Any],
) -> None:
    """Test covariance hypotheses on a table of measurements."""
    import eqjax

    output.check_destinations(output_file, plot)
    data = tables.load(file, example, table)
    output.cache_programs()
    chosen = options.names(hypothesis) or _usual(data, structure)
    settings: dict[str, Any] = {
        "mean": mean,
        "estimator": estimator,
        "resamples": resamples,
        "seed": seed,
        "nuisance": nuisance,
        "structure": structure,
    }
    results = [
        eqjax.hypotest(data, name, tests=options.names(tests), alternative=alternative, control=control, **settings)
        for name in chosen
    ]
    contents, texts = zip(*(_report(result, intervals, pairwise, as_json) for result in results), strict=True)
    content = contents[0] if len(contents) == 1 else contents
    output.emit(content, lambda: _frame(results), f"\n\n{'-' * 100}\n\n".join(texts), as_json, output_file)
    if plot is not None:
        output.draw(plot, list(map(_panels, results)))


def _usual(data: Any, structure: str | None) -> list[str]:
    from eqjax.models import library

    if data.instruments:
        return ["equal_precision"]
    has_both = structure is None or {"variance", "correlation"} <= set(library.named(structure).domains)
    return _EQUICORRELATION if has_both else ["equal_covariance"]


def _report(result: Any, intervals: bool, pairwise: bool | None, as_json: bool) -> tuple[dict[str, Any], str]:
    if pairwise is None:
        pairwise = not as_json and result._invites_pairs and len(result.data.groups) <= _MOST_GROUPS_PAIRED
    content = result.to_dict()
    parts: list[str | Table] = list(result._document(pairs_hint=None if pairwise else "--pairwise"))
    for wanted, name, title in (
        (intervals, "intervals", "95% confidence intervals"),
        (pairwise, "pairwise", "Pairs of groups, with Holm's adjustment"),
    ):
        if wanted:
            frame = getattr(result, name)()
            content[name] = frame.to_dict("records")
            parts.append(frame_table(title, frame.drop(columns="level", errors="ignore")))
    return content, as_text(parts)


def _frame(results: list[Any]) -> Any:
    import pandas as pd

    frames = [result.to_frame() for result in results]
    return pd.concat(frames, keys=[result.hypothesis for result in results], names=["hypothesis"]).reset_index(0)


def _panels(result: Any) -> list[tuple[str, Any]]:
    scalar = any(value.ndim == 1 for fit in (result.null, result.alternative) for value in fit.params.values())
    calibrated = result.tests.get("calibrated")
    simulated = calibrated is not None and calibrated.null_distribution is not None
    panels = [("estimates", result)] * scalar + [("null_distribution", result)] * simulated
    if not panels:
        raise DataError(f"{result.hypothesis} has no scalar estimate or simulated null to draw. Leave out --plot.")
    return panels
