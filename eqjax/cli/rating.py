"""`eqjax reliability`."""

from functools import partial
from typing import Annotated

from typer import Option

from eqjax.cli import options, output, tables
from eqjax.report.document import as_text


@tables.with_table_flags
def reliability(
    file: tables.File = None,
    example: tables.Example = False,
    level: Annotated[float, Option(help="The confidence level.")] = 0.95,
    normal: Annotated[bool, Option(help="Whether the intervals may assume normal data.")] = True,
    raters: Annotated[str, Option(help="random, or fixed if these raters or sessions are the only ones.")] = "random",
    sessions: Annotated[
        bool | None, Option(help="Whether the occasions are moments that the raters share. By default checks decide.")
    ] = None,
    tolerance: Annotated[float | None, Option(help="The width of the specification, for %tolerance.")] = None,
    outcomes: Annotated[
        list[str] | None, Option(help="Columns of different outcomes, in place of --value, for one table of all.")
    ] = None,
    shrout_fleiss: Annotated[
        bool, Option("--shrout-fleiss", help="Add the interval of ICC(2,1) that other software gives.")
    ] = False,
    as_json: options.Json = False,
    output_file: options.OutputOrPage = None,
    plot: options.Plot = None,
    *,
    table: tables.TableFlags,
) -> None:
    """Estimate the ICC forms and the error of measurement of some ratings, with intervals."""
    import eqjax

    output.check_destinations(output_file, plot, page=True)
    names = options.names(outcomes)
    data = tables.load_each(file, table, names) if names else tables.load(file, example, table)
    report = eqjax.reliability(data, level, normal, raters=raters, sessions=sessions, tolerance=tolerance)
    text = as_text(report.document(None if shrout_fleiss else "--shrout-fleiss"))
    plain = report.to_dict() if as_json or output_file else {}  # it has limits that the text need not wait for
    output.emit(plain, report.to_frame, text, as_json, output_file, report.page)
    if plot is not None:
        with_two = [label for label, figures in report.study.groups.items() if figures.pairs is not None and not names]
        agreement = [partial(eqjax.plot.agreement, report, label) for label in with_two[:3]]
        output.draw(plot, [[partial(eqjax.plot.reliability, report), *agreement]])
