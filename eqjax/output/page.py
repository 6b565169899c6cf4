"""Results as one HTML page that needs no other file, no script and no network."""

import base64
import io
import platform
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING

from eqjax import __version__
from eqjax.errors import MissingExtraError, import_extra
from eqjax.inference.estimation import Estimation
from eqjax.inference.findings import Findings
from eqjax.output.figures.effects import draw_estimates
from eqjax.output.figures.raters import draw_agreement, draw_correlations, draw_outcomes
from eqjax.output.figures.readings import draw_readings
from eqjax.output.figures.resamples import draw_resamples
from eqjax.output.words import effects, layouts, raters
from eqjax.output.words.tests import remarks, table_of_tests
from eqjax.output.words.verdict import methods, verdict
from eqjax.procedures.answer import TestResult
from eqjax.raters.study import RaterStudy
from eqjax.report.document import Document, Table, as_html, markup, paragraph

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem } h2 { font-size: 1.1rem; margin: 1.8rem 0 0; border-bottom: 1px solid #ccc }
div { overflow-x: auto } p, h1 { overflow-wrap: anywhere }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e3e3e3; vertical-align: top } th { border-color: #888 }
.verdict { background: #eef3f8; border-left: 4px solid #1f77b4; padding: .1rem 1rem; font-size: 1.1rem }
.warnings { background: #fdf6e7; border-left: 4px solid #d99000; padding: .1rem 1rem; margin-top: .7rem }
img { width: 29rem; max-width: 100%; margin-top: .7rem } summary { cursor: pointer; margin-top: .7rem }
footer { margin-top: 2rem; color: #555; font-size: .85rem }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _figure(description: str, draw: Callable[["Axes"], None]) -> str:
    """Return an image, in which a label can do nothing. Its text is left to the browser's fonts."""
    try:
        matplotlib, figure = import_extra("matplotlib", "plot"), import_extra("matplotlib.figure", "plot")
    except MissingExtraError:
        return f"<p>No figure of {description}: figures need the extra eqjax[plot].</p>"
    canvas, image = figure.Figure((5.6, 3.9), layout="constrained"), io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "eqjax"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        draw(canvas.add_subplot())
        canvas.savefig(image, format="svg", metadata={"Date": None})
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="A figure of {description}" src="data:image/svg+xml;base64,{encoded}">'


def _test_table(findings: Findings, tests: Mapping[str, TestResult], omitted: Mapping[str, str]) -> str:
    below = list(remarks(tests, omitted, brief=False))
    return as_html([table_of_tests(findings, tests), *below] if tests else below)


def _tests(findings: Findings) -> Iterator[str]:
    main, omitted = layouts.main_tests(findings, findings.tests), findings.battery.omitted
    others = {name: test for name, test in findings.tests.items() if name not in main}
    yield "<h2>Tests</h2>" + _test_table(findings, main, {})
    if others or omitted:
        yield f"<details><summary>The other tests</summary>{_test_table(findings, others, omitted)}</details>"
    resampled = [name for name, test in findings.tests.items() if test.null_distribution is not None]
    if resampled:
        yield "<h2>Null distributions</h2>"
    for name in resampled:
        yield _figure(f"the null distribution of the {name} test", partial(draw_resamples, findings, name))


def _sections(findings: Findings, *, with_data: bool) -> Iterator[str]:
    yield f'<h1>{markup(findings.hypothesis)}</h1><div class="verdict">{paragraph(verdict(findings))}</div>'
    if cautions := list(layouts.cautions([findings])):
        yield f'<div class="warnings">{as_html(cautions)}</div>'
    yield as_html([layouts.setting_line(findings)])
    if with_data and findings.data.readings is not None:
        yield "<h2>Data</h2>" + _figure("the data", partial(draw_readings, findings.data))
    yield "<h2>Estimates</h2>" + as_html(list(layouts.estimates(findings, findings.null, brief=False)))
    yield from _tests(findings)
    checks = [[name, "warning, above" if warning else "no warning"] for name, warning in findings.checks.items()]
    caveat = "Each needs strong evidence, and some do not apply to every design. Silence proves nothing."
    yield "<h2>Checks</h2>" + as_html([Table("", ["looked for", "found"], checks, (0, 1)), caveat])
    yield "<h2>For a methods section</h2>" + as_html([methods(findings)])


def _whole_page(title: str, sections: Iterable[str], more_in_footer: str = "") -> str:
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scipy"))
    footer = f"eqjax {__version__}, {versions}, Python {platform.python_version()}.{more_in_footer}"
    body = "\n".join(sections)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"""<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n"""
        f"<title>{markup(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body>{body}\n<footer>{markup(footer)}</footer></body></html>\n"
    )


def page(several: Sequence[Findings]) -> str:
    """Return the page of one or more tests of the same data."""
    sections = (part for findings in several for part in _sections(findings, with_data=findings is several[0]))
    title = ", ".join(findings.hypothesis for findings in several)
    return _whole_page(title, sections, f" Seed {several[0].request.seed}.")


def page_of_raters(study: RaterStudy) -> str:
    _, *rest = raters.document(study, None)
    with_two = [(label, figures.pairs) for label, figures in study.groups.items() if figures.pairs is not None]
    sections = [
        f'<h1>Reliability</h1><div class="verdict">{paragraph(raters.headline(study))}</div>',
        as_html(rest),
        "<h2>Figures</h2>" + _figure("the intraclass correlations", partial(draw_correlations, study)),
        *(_figure("the limits of agreement", partial(draw_agreement, study, *each)) for each in with_two),
        _figure("the data", partial(draw_readings, study.data)),
    ]
    return _whole_page("Reliability", sections)


def page_of_outcomes(studies: Mapping[str, RaterStudy]) -> str:
    figure = _figure("the outcomes' intraclass correlations", partial(draw_outcomes, studies))
    sections = ["<h1>Reliability</h1>", as_html(raters.document_of_outcomes(studies)), figure]
    for name, study in studies.items():
        sections.append(f"<details><summary>{markup(name)}</summary>{as_html(raters.document(study, None))}</details>")
    return _whole_page("Reliability", sections)


def page_of_fit(
    estimation: Estimation,
    document: Document,
    tables: Sequence[effects.EffectTable],
    method: str,
    weights: str = "equal",
) -> str:
    """Return the page of a fit, from its printout and some tables of inference on its mean."""
    doubts = [part for part in document if isinstance(part, str) and part.startswith("Warning: ")]
    lead, *rest = (part for part in document if part not in doubts)
    sections = [f'<h1>Fit</h1><div class="verdict">{as_html([lead])}</div>']
    if doubts:
        sections.append(f'<div class="warnings">{as_html(doubts)}</div>')
    sections.append("<h2>Data</h2>" + _figure("the data", partial(draw_readings, estimation.data)))
    if tables:
        drawn = (table for table in tables if "estimate" in table.columns)
        figures = (_figure(markup(table.title.lower()), partial(draw_estimates, table.frame())) for table in drawn)
        sections += ["<h2>The mean</h2>" + as_html(effects.document_of(tables)), *figures]
    sections.append("<h2>Estimates</h2>" + as_html(rest))
    if tables:
        sections.append("<h2>For a methods section</h2>" + as_html([effects.methods(estimation, method, weights)]))
    return _whole_page("Fit", sections)
