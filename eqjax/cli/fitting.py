"""`eqjax fit` and `eqjax compare`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from eqjax.cli import effects, options, output, tables
from eqjax.errors import DataError
from eqjax.report.document import Document, Table, as_text, frame_table, number

if TYPE_CHECKING:
    import pandas as pd

    from eqjax.api.fit import FittedModel

Mean = Annotated[str | None, Option(help="A formula such as '~ arm * visit + age'; or constant, parallel or free.")]


@tables.with_table_flags
def fit(
    file: tables.File = None,
    example: tables.Example = False,
    structure: Annotated[str | None, Option(help="A built-in structure; compound_symmetry by default.")] = None,
    components: options.Components = None,
    shared: Annotated[
        list[str] | None, Option(help="The parameters that groups share: all (the default), none, or names.")
    ] = None,
    mean: Mean = None,
    estimator: options.EstimatorOrBest = None,
    intervals: Annotated[bool, Option("--intervals", help="Add 95% intervals of the scalar parameters.")] = False,
    normal: Annotated[bool, Option(help="Whether the intervals may assume normal data.")] = True,
    anova: effects.Anova = False,
    means: effects.Means = None,
    by: effects.By = None,
    at: effects.At = None,
    differences: effects.Differences = False,
    control: effects.Control = None,
    method: effects.Method = "kenward_roger",
    weights: effects.Weights = "equal",
    residuals: Annotated[
        Path | None, Option(help="Also write each reading's residuals to this .csv or .json file.")
    ] = None,
    as_json: options.Json = False,
    output_file: options.OutputOrPage = None,
    plot: options.Plot = None,
    *,
    table: tables.TableFlags,
) -> None:
    """Fit one covariance structure and a mean; test its terms, and compare its marginal means."""
    import eqjax
    from eqjax.models import library
    from eqjax.output.page import page_of_fit
    from eqjax.output.words.effects import document_of
    from eqjax.report import files

    asked = effects.Asked(anova, means, by, at, differences, control, method, weights)
    output.check_destinations(output_file, plot, page=True)
    output.check_destinations(residuals)
    structure = options.structure_of(structure, components) or "compound_symmetry"
    if plot is not None and components and means is None:
        raise DataError("--plot draws covariances by occasion, and variance components have none. Add --means.")
    data, names = tables.load(file, example, table.with_columns_of(components)), options.names(shared) or ["all"]
    tied = "all" if names == ["all"] else [] if names == ["none"] else names
    model = eqjax.Model(library.named(structure), shared=tied)
    fitted = eqjax.fit(data, model, mean=mean, estimator=estimator)
    content, document = fitted.to_dict(), fitted.document()
    if intervals:
        frame = _scalar_intervals(fitted, normal)
        content["intervals"] = frame.to_dict("records")
        document = [*document, frame_table(output.title_of_intervals(normal), frame), *frame.attrs["notes"]]
    of_mean = asked.tables(fitted.effect_tables)
    content |= {name: each.content() for name, each in of_mean.items()}
    shown = list(of_mean.values())

    def page() -> str:
        in_report = shown or fitted.effect_tables.for_a_report(method)
        return page_of_fit(fitted.effect_tables.estimation, document, in_report, method, weights if shown else "equal")

    for_csv = shown[-1].frame if shown else fitted.coefficients.reset_index
    output.emit(content, for_csv, as_text([*document, *document_of(shown)]), as_json, output_file, page)
    if residuals is not None:
        files.save(residuals, lambda: output.table_content("residuals", fitted.residuals()), fitted.residuals)
    if plot is not None:
        of_means = [partial(eqjax.plot.means, each.frame()) for name, each in of_mean.items() if name != "anova"]
        output.draw(plot, [of_means or [partial(eqjax.plot.covariances, fitted)]])


def _scalar_intervals(fitted: "FittedModel", normal: bool) -> "pd.DataFrame":
    import pandas as pd

    scalars = [name for name, by_group in fitted.params.items() if by_group.ndim == 1]
    if not scalars:
        raise DataError(f"{fitted.model} has no scalar parameter. In Python, fit.interval takes vectors and matrices.")
    return pd.concat([fitted.interval(name, normal=normal) for name in scalars], ignore_index=True)


@tables.with_table_flags
def compare(
    file: tables.File = None,
    example: tables.Example = False,
    structure: Annotated[
        list[str] | None, Option(help="The structures to fit. By default, those that suit the data.")
    ] = None,
    components: Annotated[
        list[str] | None, Option(help="Also fit these random intercepts, such as lot,lot:wafer.")
    ] = None,
    mean: Mean = None,
    estimator: options.Estimator = "ml",
    as_json: options.Json = False,
    output_file: options.Output = None,
    *,
    table: tables.TableFlags,
) -> None:
    """Rank covariance structures by AIC, each shared and by group."""
    from eqjax.inference.estimation import default_mean
    from eqjax.inference.ranking import rank, shared_and_by_group, suitable
    from eqjax.models import library
    from eqjax.output.words.phrases import mean_words
    from eqjax.problem.usable_rows import usable_rows

    output.check_destinations(output_file)
    data = tables.load(file, example, table.with_columns_of(components))
    structures = [library.named(name) for name in options.structure_names(structure)]
    if terms := options.names(components):
        structures = [*(structures or suitable(data)), library.components(*terms)]
    models = shared_and_by_group(structures, data) or None
    data = usable_rows(data, (mean := mean or default_mean(data, models or ()),), structures)
    frame, _, warnings = rank(data, models, mean, estimator)

    fitted, failed = frame[frame["aic"].notna()], frame[frame["aic"].isna()]
    rows = [
        [
            row.structure,
            row.shared,
            f"{row.loglik:.2f}",
            number(row.parameters),
            *(f"{x:.2f}" for x in (row.aic, row.bic, row.delta_aic)),
            row.boundary,
        ]
        for row in fitted.itertuples()
    ]
    header = ["structure", "shared", "loglik", "parameters", "AIC", "BIC", "from best", "on a boundary"]
    document: Document = [
        f"Data: {data.describe()}.",
        Table(f"Structures by AIC; {mean_words([mean])}, {estimator.upper()}", header, rows, (0, 1, 7)),
        *_failures(failed),
        *(f"In {row.model}: {row.reason}" for row in fitted.itertuples() if row.reason),
        *(f"Note: {note}" for note in data.notes if note not in warnings),
        *(f"Warning: {warning}" for warning in warnings),
    ]
    content = {**output.table_content("compare", frame), "notes": data.notes, "warnings": warnings}
    output.emit(content, lambda: frame, as_text(document), as_json, output_file)


def _failures(failed: "pd.DataFrame") -> list[str]:
    """Return a paragraph for each reason, with all the models that it stopped."""
    models: dict[str, list[str]] = {}
    for row in failed.itertuples():
        models.setdefault(row.reason.removeprefix(f"In {row.model}, "), []).append(row.model)
    return [f"No fit of {' or '.join(names)}: {reason}" for reason, names in models.items()]
