"""`eqjax test`."""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Option

from eqjax.cli import options, output, tables
from eqjax.errors import DataError
from eqjax.report.document import Document, Table, as_text, frame_table

if TYPE_CHECKING:
    import pandas as pd

    from eqjax.api.result import Result
    from eqjax.data.container import Data

_EQUICORRELATION = ["equal_correlation", "equal_variance", "equal_covariance"]
_AT_A_VALUE = {"given_correlation", "given_agreement"}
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
    margin: options.Margin = None,
    effect: Annotated[str | None, Option(help="For sphericity: the effect to test, such as side:visit.")] = None,
    structure: options.Structure = None,
    components: options.Components = None,
    mean: options.Mean = None,
    estimator: options.EstimatorOrBest = None,
    tests: options.Tests = None,
    resamples: options.Resamples = None,
    seed: options.Seed = 0,
    nuisance: options.Nuisance = "full",
    alternative: options.Alternative = "two-sided",
    control: options.Control = None,
    normal: Annotated[bool, Option(help="Whether the verdict and the intervals may assume normal data.")] = True,
    influence: Annotated[bool, Option("--influence", help="Add the test without each subject in turn.")] = False,
    intervals: Annotated[bool, Option("--intervals", help="Add 95% confidence intervals.")] = False,
    pairwise: Annotated[
        bool | None,
        Option(help="Test each pair of groups. By default, in print after a rejection with 3 to 6."),
    ] = None,
    everything: Annotated[bool, Option("--all", help="Print every test and estimate.")] = False,
    as_json: options.Json = False,
    output_file: options.OutputOrPage = None,
    plot: options.Plot = None,
    *,
    table: tables.TableFlags,
) -> None:
    """Test covariance hypotheses on a table of measurements."""
    import eqjax
    from eqjax.output.page import page

    output.check_destinations(output_file, plot, page=True)
    structure = options.structure_of(structure, components)
    if icc is None and n is None and p is None:
        data = tables.load(file, example, table.with_columns_of(components))
    elif None in (icc, n, p) or file is not None or example:
        raise DataError("--icc, --n and --p go together, and take the place of a file.")
    else:
        data = eqjax.Data.from_icc(
            options.numbers("--icc", icc), n=options.numbers("--n", n), p=options.numbers("--p", p)
        )
    if margin is not None and not hypothesis:
        raise DataError("--margin needs --hypothesis, since a correlation and a variance take different margins.")
    chosen = options.names(hypothesis) or _usual(data, structure, correlation)
    results = [
        eqjax.hypotest(
            data,
            name,
            mean=mean,
            estimator=estimator,
            tests=options.names(tests),
            resamples=resamples,
            seed=seed,
            nuisance=nuisance,
            alternative=alternative,
            control=control,
            structure=structure,
            normal=normal,
            margin=margin,
            effect=effect,
            correlation=correlation if name in _AT_A_VALUE or _AT_A_VALUE.isdisjoint(chosen) else None,
        )
        for name in chosen
    ]
    if pairwise is None and as_json:
        pairwise = False
    reports = [_report(result, intervals, influence, pairwise) for result in results]
    content = reports[0].content if len(reports) == 1 else [report.content for report in reports]
    findings = [result.findings for result in results]
    output.emit(
        content, lambda: _frame(results), _text(reports, everything), as_json, output_file, lambda: page(findings)
    )
    if plot is not None:
        output.draw(plot, list(map(_panels, results)))


def _usual(data: "Data", structure: str | None, correlation: float | None) -> list[str]:
    """Return the default hypotheses, of those that the study's design allows."""
    from eqjax.models import library
    from eqjax.problem.instruments import hypotheses_for_instruments

    if correlation is not None:
        return ["given_correlation"]
    if structure is not None and library.named(structure).terms:
        return ["equal_covariance"]
    if of_instruments := hypotheses_for_instruments(data):
        return of_instruments
    if len(data.groups) == 1 and structure is None:
        return ["zero_correlation"]
    if not data.has_scale:
        return ["equal_correlation"]
    has_both = structure is None or {"variance", "correlation"} <= set(library.named(structure).domains)
    return _EQUICORRELATION if has_both else ["equal_covariance"]


class _Report(NamedTuple):
    result: "Result"
    content: dict[str, Any]  # for JSON
    tables: dict[str, Document]  # the further ones that were asked for, each with its notes

    @property
    def further(self) -> Document:
        return [part for table in self.tables.values() for part in table]


def _report(result: "Result", intervals: bool, influence: bool, pairwise: bool | None) -> _Report:
    findings, content, tables = result.findings, result.to_dict(), dict[str, Document]()
    if pairwise is None:
        pairwise = findings.invites_pairs and len(findings.observed.compared) <= _MOST_GROUPS_PAIRED
    normal = findings.request.normal
    for is_wanted, name, title, table_of in (
        (intervals, "intervals", output.title_of_intervals(normal), partial(result.intervals, normal=normal)),
        (influence, "influence", "Without each subject in turn", result.influence),
        (pairwise, "pairwise", f"Pairs of {findings.compares}, with Holm's adjustment", result.pairwise),
    ):
        if is_wanted:
            frame = table_of()
            content[name] = frame.to_dict("records")
            shown = frame.drop(columns=["level", "assumes"], errors="ignore")
            tables[name] = [frame_table(title, shown), *frame.attrs.get("notes", ())]
    return _Report(result, content, tables)


def _text(reports: list[_Report], everything: bool) -> str:
    from eqjax.output.words import layouts

    def hints(shown: list[_Report]) -> layouts.Hints:
        return layouts.Hints("--all", None if any("pairwise" in report.tables for report in shown) else "--pairwise")

    findings = [report.result.findings for report in reports]
    if not everything and layouts.are_alike(findings):
        tables = [
            part._replace(title=f"{report.result.hypothesis}: {part.title}") if isinstance(part, Table) else part
            for report in reports
            for part in report.further
        ]
        return as_text([*layouts.side_by_side(findings, hints(reports)), *tables])
    documents = (
        [*layouts.document(report.result.findings, hints([report]), brief=not everything), *report.further]
        for report in reports
    )
    return f"\n\n{'-' * 100}\n\n".join(map(as_text, documents))


def _frame(results: list["Result"]) -> "pd.DataFrame":
    import pandas as pd

    frames = [result.to_frame() for result in results]
    return pd.concat(frames, keys=[result.hypothesis for result in results], names=["hypothesis"]).reset_index(0)


def _panels(result: "Result") -> list[output.Panel]:
    from eqjax import plot

    panels: list[output.Panel] = []
    values = [*result.null.params.values(), *result.alternative.params.values()]
    if result.findings.question.of_instruments or any(value.ndim == 1 for value in values):
        panels.append(partial(plot.estimates, result))
    if "calibrated" in result.tests and result.tests["calibrated"].null_distribution is not None:
        panels.append(partial(plot.null_distribution, result))
    if not panels:
        raise DataError(f"{result.hypothesis} has no scalar estimate or simulated null to draw. Leave out --plot.")
    return panels
