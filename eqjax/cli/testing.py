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
    as_json: options.Json = False,
    output_file: options.Output = None,
    plot: options.Plot = None,
    *,
    table: dict[str, Any],
) -> None:
    """Test covariance hypotheses on a table of measurements."""
    import eqjax

    output.check_destinations(output_file, plot)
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
    contents, texts = zip(
        *(_report(result, influence, intervals, pairwise, as_json) for result in results), strict=True
    )
    content = contents[0] if len(contents) == 1 else contents
    output.emit(content, lambda: _frame(results), f"\n\n{'-' * 100}\n\n".join(texts), as_json, output_file)
    if plot is not None:
        output.draw(plot, list(map(_panels, results)))


def _usual(data: Any, structure: str | None, correlation: float | None) -> list[str]:
    from eqjax.models import library

    if correlation is not None:
        return ["given_correlation"]
    if data.instruments:
        return ["equal_precision"] if len(data.instruments) == 2 else ["equal_repeatability", "equal_reliability"]
    if not data._has_scale:
        return ["equal_correlation"]
    has_both = structure is None or {"variance", "correlation"} <= set(library.named(structure).domains)
    return _EQUICORRELATION if has_both else ["equal_covariance"]


def _report(
    result: Any, influence: bool, intervals: bool, pairwise: bool | None, as_json: bool
) -> tuple[dict[str, Any], str]:
    if pairwise is None:
        pairwise = not as_json and result._invites_pairs and len(result._observed.compared) <= _MOST_GROUPS_PAIRED
    content = result.to_dict()
    parts: list[str | Table] = list(result._document(pairs_hint=None if pairwise else "--pairwise"))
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
            parts.append(frame_table(title, frame.drop(columns=["level", "assumes"], errors="ignore")))
    return content, as_text(parts)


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
