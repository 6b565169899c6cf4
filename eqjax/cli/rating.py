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
    from eqjax.output.page import page_of_raters
    from eqjax.output.words import raters

    output.check_destinations(output_file, plot, page=True)
    report = eqjax.reliability(tables.load(file, example, table), level, normal)
    text = as_text(raters.document(report.study, None if shrout_fleiss else "--shrout-fleiss"))
    output.emit(report.to_dict(), report.to_frame, text, as_json, output_file, lambda: page_of_raters(report.study))
    if plot is not None:
        with_two = [label for label, figures in report.study.groups.items() if figures.pairs is not None]
        agreement = [partial(eqjax.plot.agreement, report, label) for label in with_two[:3]]
        output.draw(plot, [[partial(eqjax.plot.reliability, report), *agreement]])
