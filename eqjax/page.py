"""Results as one HTML page that needs no other file, no script and no network."""

import base64
import io
import platform
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.metadata import version
from typing import Any

from eqjax import __version__, plot
from eqjax.errors import MissingExtraError, import_extra
from eqjax.inference import layouts, wording
from eqjax.inference.result import Result
from eqjax.report.document import Table, as_html, markup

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
_ESTIMATORS = {"ml": "maximum likelihood", "reml": "restricted maximum likelihood"}


def _figure(description: str, draw: Callable[..., Any]) -> str:
    """An image, in which a label can do nothing. Its text is left to the browser's fonts."""
    try:
        matplotlib, figure = import_extra("matplotlib", "plot"), import_extra("matplotlib.figure", "plot")
    except MissingExtraError:
        return f"<p>No figure of {description}: figures need the extra eqjax[plot].</p>"
    canvas, image = figure.Figure((5.6, 3.9), layout="constrained"), io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "eqjax"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        draw(ax=canvas.add_subplot())
        canvas.savefig(image, format="svg", metadata={"Date": None})
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="A figure of {description}" src="data:image/svg+xml;base64,{encoded}">'


def methods(result: Result) -> str:
    """A few sentences for a paper."""
    problem, tests = result._observed.problem, result.tests
    question, parts = problem.question, []
    mean = wording.mean_words(question.written or question.means)
    for name in dict.fromkeys([result.recommended, "calibrated", "robust"]):
        if name not in tests or tests[name].pvalue is None:
            continue
        test = tests[name]
        if name == "robust":
            how = "permutations" if problem.ties_groups else "bootstrap resamples"
            parts.append(
                f"a studentised likelihood ratio with {test.resamples:,} {how} of standardised subjects, "
                "which does not assume normality"
            )
        elif name == "calibrated" and test.resamples:
            kind = "the likelihood ratio" + " with Skovgaard's (2001) correction" * (
                test.details["statistic"] == "w_star"
            )
            parts.append(f"{kind}, calibrated on {test.resamples:,} normal samples from the fitted null")
        else:
            parts.append(f"the test {test.details.get('statistic', name)} ({wording.for_normal_data(test.method)})")
    side = f", against the alternative that {problem.direction}," if problem.direction else ""
    return (
        f"We tested the hypothesis that {question.claim}{side} by {', and by '.join(parts) or 'the likelihood ratio'}. "
        f"The model ({question.hypothesis.alternative}; {mean}) was fitted by "
        f"{_ESTIMATORS[question.estimator]} in eqjax {__version__}."
    )


def _sections(result: Result, first: bool) -> Iterator[str]:
    question, tests = result._observed.problem.question, result.tests
    yield f'<h1>{markup(result.hypothesis)}</h1><div class="verdict"><p>{markup(layouts.verdict(result))}</p></div>'
    if cautions := list(layouts.cautions([result])):
        yield f'<div class="warnings">{as_html(cautions)}</div>'
    yield as_html([wording.setting(result.data, result.hypothesis, question)])
    if first and result.data.readings is not None:
        yield "<h2>Data</h2>" + _figure("the data", partial(plot.data, result.data))
    yield "<h2>Estimates</h2>" + as_html(list(layouts.estimates(result, result.null, brief=False)))

    def table(chosen: dict[str, Any], omitted: dict[str, str]) -> str:
        tables = [wording.test_table(chosen, result.recommended, question.mean)] * bool(chosen)
        return as_html([*tables, *wording.remarks(chosen, omitted, brief=False)])

    main = layouts.AT_A_GLANCE if not result._observed.battery.by_name else tuple(tests)
    shown, others = ({name: test for name, test in tests.items() if (name in main) == kept} for kept in (True, False))
    yield "<h2>Tests</h2>" + table(shown, {})
    if others or result.omitted:
        yield f"<details><summary>The other tests</summary>{table(others, result.omitted)}</details>"
    if simulated := [name for name, test in tests.items() if test.null_distribution is not None]:
        yield "<h2>Null distributions</h2>"
        yield from (
            _figure(f"the null distribution of the {name} test", partial(plot.null_distribution, result, test=name))
            for name in simulated
        )
    checks = [[name, "warning, above" if found else "no warning"] for name, found in result._checks.items()]
    caveat = "Each needs strong evidence, and some do not apply to every design. Silence proves nothing."
    yield "<h2>Checks</h2>" + as_html([Table("", ["looked for", "found"], checks, (0, 1)), caveat])
    yield "<h2>For a methods section</h2>" + as_html([methods(result)])


def page(results: Sequence[Result]) -> str:
    """Of results on the same data."""
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "numpy", "scipy"))
    seed = results[0]._observed.options["seed"]
    footer = f"eqjax {__version__}, {versions}, Python {platform.python_version()}. Seed {seed}."
    body = "\n".join(part for index, result in enumerate(results) for part in _sections(result, index == 0))
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"""<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n"""
        f"<title>{markup(', '.join(result.hypothesis for result in results))}</title><style>{_STYLE}</style></head>\n"
        f"<body>{body}\n<footer>{markup(footer)}</footer></body></html>\n"
    )
