"""The figure of a test's resampled statistics, beside their large-sample law."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from eqjax.inference.findings import Findings
from eqjax.output.figures.labels import literal
from eqjax.procedures.answer import TestResult
from eqjax.report.document import p_is

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_resamples(findings: Findings, name: str, ax: "Axes") -> None:
    test = findings.tests[name]
    assert test.null_distribution is not None and test.statistic is not None
    draw = _beside_the_normal if findings.observed.sides[0].problem.direction else _beside_the_chi_square
    draw(test, test.null_distribution, test.statistic, ax)
    ax.set(ylabel="density", title=f"{literal(findings.hypothesis)}, {name}")


def _beside_the_chi_square(test: TestResult, values: np.ndarray, observed: float, ax: "Axes") -> None:
    end = 1.08 * max(np.quantile(values, 0.998), min(observed, 3 * values.max()))
    edges = np.linspace(0, end, 51)
    heights = np.histogram(values, edges)[0] / len(values) / edges[1]
    ax.stairs(heights, edges, fill=True, color="0.8", label=f"{len(values):,} resamples of the null")

    x, half = np.linspace(edges[1] / 4, end, 300), np.asarray(test.df) / 2
    density = np.exp(special.xlogy(half - 1, x / 2) - x / 2 - special.gammaln(half)) / 2
    ax.plot(x, density, label=f"chi-square, {test.df} df")

    pvalue = p_is(test.pvalue).replace("=", "<=" if test.is_bound else "=")
    where = f"observed {observed:.3g}" + (" (off the scale)" if observed > end else "")
    ax.axvline(min(observed, 0.995 * end), color="C3", label=f"{where}, {pvalue}")
    ax.set(xlim=(0, end), ylim=(0, 1.3 * heights.max()), xlabel=test.details["statistic"])
    ax.legend(fontsize="small", loc="upper right")


def _beside_the_normal(test: TestResult, values: np.ndarray, observed: float, ax: "Axes") -> None:
    x, edges = np.linspace(-4.5, 4.5, 200), np.linspace(-4.5, 4.5, 51).tolist()
    ax.hist(values, edges, density=True, color="0.8", label=f"{len(values):,} resamples of the null")
    ax.plot(x, np.exp(-x * x / 2) / np.sqrt(2 * np.pi), label="standard normal")
    ax.axvline(np.clip(observed, -6, 6), color="C3", label=f"observed {observed:.3g}, {p_is(test.pvalue)}")
    ax.set(xlabel=f"signed root of {test.details['statistic']}", ylim=(0, 0.6))
    ax.legend(fontsize="small", loc="upper left")
