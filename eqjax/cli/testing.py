"""`eqjax test`."""

from typing import Annotated, Any

from typer import Argument, Option

from eqjax.cli import options, output
from eqjax.errors import DataError
from eqjax.report.document import Table, as_text, frame_table

_EQUICORRELATION = ["equal_correlation", "equal_variance", "equal_covariance"]
_MOST_GROUPS_PAIRED = 6

Text = Annotated[str | None, Option(help="See the manual's page on input; it is usually detected.")]


def test(
    file: Annotated[
        str | None, Argument(help="A table: text, a workbook, Parquet, SPSS, Stata or SAS; - is standard input.")
    ] = None,
    example: Annotated[bool, Option("--example", help="Use the dental data of Potthoff and Roy (1964).")] = False,
    hypothesis: Annotated[
        list[str] | None,
        Option(help="One or more names. By default equal_correlation, equal_variance and equal_covariance."),
    ] = None,
    group: Annotated[str | None, Option(help="The column of group labels.")] = None,
    subject: Annotated[str | None, Option(help="The column of subject labels.")] = None,
    occasion: Annotated[str | None, Option(help="The column of occasions.")] = None,
    value: Annotated[list[str] | None, Option(help="The column of values, or a wide table's columns.")] = None,
    instrument: Annotated[str | None, Option(help="The column that names one of two instruments.")] = None,
    mean: options.Mean = None,
    estimator: Annotated[str | None, Option(help="ml or reml. By default ml, or reml where that fails.")] = None,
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
    sheet: Annotated[str | None, Option(help="The sheet of a workbook.")] = None,
    encoding: Text = None,
    delimiter: Text = None,
    decimal: Text = None,
    thousands: Text = None,
    date_format: Text = None,
    missing: Annotated[list[str] | None, Option(help="A further marker of a gap, such as -999.")] = None,
    case_sensitive: Annotated[bool, Option("--case-sensitive", help="Keep labels apart by letter case.")] = False,
    occasion_times: Annotated[
        list[str] | None, Option(help="Each occasion's time, such as 'Baseline=0,Week 2=2'.")
    ] = None,
) -> None:
    """Test covariance hypotheses on a table of measurements."""
    import eqjax

    if example == (file is not None):
        raise DataError("Name one file, or use --example.")
    if file is not None and not value:
        raise DataError("Name the column of measurements with --value, or list a wide table's columns there.")
    output.check_destinations(output_file, plot)
    columns: dict[str, Any] = {"group": group, "subject": subject, "occasion": occasion, "instrument": instrument}
    spelling: dict[str, Any] = {
        "sheet": sheet,
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
        "thousands": thousands,
    }
    labels: dict[str, Any] = {"date_format": date_format, "missing": missing or None, "case_sensitive": case_sensitive}
    labels["occasion_times"] = options.times_of(occasion_times)
    data = (
        eqjax.example()
        if example
        else eqjax.read(file, value=options.names(value) or (), **columns, **spelling, **labels)
    )

    output.cache_programs()
    chosen = options.names(hypothesis) or (["equal_precision"] if data.instruments else _EQUICORRELATION)
    settings: dict[str, Any] = {
        "mean": mean,
        "estimator": estimator,
        "resamples": resamples,
        "seed": seed,
        "nuisance": nuisance,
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
