"""Figures, with the `plot` extra. Each function draws on `ax`, or on a new Axes, and returns it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from eqjax.errors import DataError, import_extra, require_choice
from eqjax.output.figures.effects import draw_estimates
from eqjax.output.figures.labels import add_legend, literal
from eqjax.output.figures.raters import draw_agreement, draw_correlations, draw_outcomes
from eqjax.output.figures.rates import draw_rates
from eqjax.output.figures.readings import draw_readings
from eqjax.output.figures.resamples import draw_resamples
from eqjax.raters.pairs import named_pairs
from eqjax.report.document import LEVEL

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from eqjax.api.fit import FittedModel
    from eqjax.api.reliability import Reliability
    from eqjax.api.result import Result
    from eqjax.data.container import Data
    from eqjax.simulation.simulate import Simulation

__all__ = [
    "agreement",
    "covariances",
    "data",
    "differences",
    "estimates",
    "influence",
    "means",
    "null_distribution",
    "power",
    "profile",
    "reliability",
    "size",
]

_GUIDE: dict[str, Any] = {"color": "0.35", "linestyle": "--", "linewidth": 1}


def _axes(ax: "Axes | None") -> "Axes":
    return ax or import_extra("matplotlib.pyplot", "plot").subplots(figsize=(6, 4), layout="constrained")[1]


def data(data: "Data", *, ax: "Axes | None" = None) -> "Axes":
    """Draw each subject's readings over time, coloured by group; or side by side, where they have no order.

    It draws up to 200 subjects of a group, evenly spread.

    Example:
        >>> import eqjax
        >>> eqjax.plot.data(eqjax.example()).figure.savefig("data.png")
    """
    if data.readings is None:
        raise DataError("These data are only summaries, with no reading to draw.")
    ax = _axes(ax)
    draw_readings(data, ax)
    return ax


def estimates(
    result: "Result", parameter: str | None = None, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Draw a parameter in each group with its confidence interval, and the common value's as a band.

    By default it is the parameter under test; for two instruments, the ratio of their error variances.

    Example:
        >>> import eqjax
        >>> result = eqjax.hypotest(eqjax.example(), "equal_correlation", mean="free", tests=["w", "w_star"])
        >>> eqjax.plot.estimates(result).figure.savefig("estimates.png")
    """
    rows = result.intervals(level, contrasts=False)
    common = rows[rows["groups"] == "common"]
    parameter = parameter or (rows if common.empty else common)["parameter"].iloc[-1]
    require_choice("parameter", parameter, rows["parameter"].unique())
    rows, ax = rows[rows["parameter"] == parameter], _axes(ax)
    if len(rows) > 1 and rows["groups"].iloc[-1] == "common":
        band, rows = rows.iloc[-1], rows.iloc[:-1]
        ax.axhspan(band["lower"], band["upper"], color="0.9", label="common value and its interval")
        ax.axhline(band["estimate"], **_GUIDE)
    places = np.arange(len(rows))
    top = np.nanmax(np.where(np.isfinite(rows["upper"]), rows["upper"], 10 * rows["estimate"]))
    ax.vlines(places, rows["lower"], rows["upper"].clip(upper=top), linewidth=2)
    ax.plot(places, rows["estimate"], "o", label=f"estimate and {level:.0%} interval")
    ax.set_xticks(places, list(map(literal, rows["groups"])), rotation=45 if len(rows) > 6 else 0)
    is_ratio = rows["kind"].iloc[0] == "ratio"
    if is_ratio:
        ax.axhline(1, **_GUIDE)
    ax.set(
        xlim=(-0.6, len(rows) - 0.4),
        ylabel=literal(f"{parameter} ratio" if is_ratio else parameter),
        title=literal(result.hypothesis),
    )
    ax.margins(y=0.25)
    ax.legend(loc="upper left", fontsize="small")
    return ax


def reliability(report: "Reliability", *, ax: "Axes | None" = None) -> "Axes":
    """Draw each group's ICC forms with their intervals; or of several outcomes, each one's ICC of one rating.

    Example:
        >>> import eqjax
        >>> report = eqjax.reliability(eqjax.example().select(["Female"]))
        >>> eqjax.plot.reliability(report).figure.savefig("reliability.png")
    """
    ax = _axes(ax)
    if report.outcomes:
        draw_outcomes(report.studies, ax)
    else:
        draw_correlations(report.study, ax)
    return ax


def agreement(
    report: "Reliability", group: str | None = None, *, raters: Sequence[str] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw Bland and Altman's plot of two raters: the bias and the limits of agreement, with their intervals.

    With several groups it draws the first, unless `group` names another. With more than two raters, `raters` names
    the pair. A line shows a difference that runs with the size. Of several outcomes, draw one: `report[name]`.

    Example:
        >>> import eqjax
        >>> cuff, monitor = [120, 135, 118, 142, 127, 151], [123, 134, 122, 147, 128, 153]
        >>> report = eqjax.reliability(eqjax.Data.from_instruments(cuff, monitor, names=["cuff", "monitor"]))
        >>> eqjax.plot.agreement(report).figure.savefig("agreement.png")
    """
    if len(report.outcomes) > 1:
        raise DataError(f"The plot of agreement is of one outcome. Pick it, as in report[{report.outcomes[0]!r}].")
    label = report.data.groups[0] if group is None else str(group)
    require_choice("group", label, report.data.groups)
    pairs, ax = named_pairs(report.study.groups[label].ratings, raters), _axes(ax)
    draw_agreement(report.study, label, pairs, ax)
    return ax


def covariances(fit: "FittedModel", *, ax: "Axes | None" = None) -> "Axes":
    """Draw the rows of `fit.covariances()`: observed against fitted, each point sized by its number of pairs.

    Example:
        >>> import eqjax
        >>> fitted = eqjax.fit(eqjax.example(), "compound_symmetry", mean="constant")
        >>> eqjax.plot.covariances(fitted).figure.savefig("covariances.png")
    """
    rows, ax, labelled = fit.covariances(), _axes(ax), []
    for colour, (group, own) in enumerate(rows.groupby("group", sort=False)):
        for kind, marker in (("variance", "s"), ("covariance", "o")):
            shown = own[own["kind"] == kind]
            sizes = 8 + 42 * shown["pairs"] / rows.loc[rows["kind"] == kind, "pairs"].max()
            points = ax.scatter(shown["fitted"], shown["observed"], sizes, f"C{colour % 10}", marker=marker, alpha=0.7)
            points.set_label(f"{literal(group)}, {kind}s")
            if colour < 5:
                labelled.append(points)
    ends = np.array([min(rows[["fitted", "observed"]].min().min(), 0), 1.05 * rows[["fitted", "observed"]].max().max()])
    ax.plot(ends, ends, **_GUIDE)
    ax.set(xlabel="fitted", ylabel="observed in the residuals")
    ax.set_title(literal(fit.model), fontsize="medium")
    add_legend(ax, labelled, "upper left")
    return ax


def means(table: "pd.DataFrame", *, ax: "Axes | None" = None) -> "Axes":
    """Draw a table of `fit.means` with its intervals: the first `by` column across, and a line for each level.

    Example:
        >>> import eqjax
        >>> fitted = eqjax.fit(eqjax.example(), "compound_symmetry", estimator="reml")
        >>> eqjax.plot.means(fitted.means("group", by="occasion")).figure.savefig("means.png")
    """
    ax = _axes(ax)
    draw_estimates(table, ax)
    return ax


def differences(table: "pd.DataFrame", *, ax: "Axes | None" = None) -> "Axes":
    """Draw a table of `fit.differences` as `means` does, with a line at 0.

    Example:
        >>> import eqjax
        >>> fitted = eqjax.fit(eqjax.example(), "compound_symmetry", estimator="reml")
        >>> eqjax.plot.differences(fitted.differences("group", by="occasion")).figure.savefig("differences.png")
    """
    return means(table, ax=ax)


def influence(result: "Result", *, ax: "Axes | None" = None) -> "Axes":
    """Draw the p-value without each subject in turn, and name up to five that change the verdict, or the furthest.

    Example:
        >>> import eqjax
        >>> result = eqjax.hypotest(eqjax.example(), "equal_correlation", mean="free", tests=["w", "w_star"])
        >>> eqjax.plot.influence(result).figure.savefig("influence.png")
    """
    rows, ax = result.influence(), _axes(ax)
    for group, own in rows.groupby("group", sort=False):
        ax.plot(own.index + 1, own["pvalue"], "o", markersize=5, label=literal(group))
    distance = (np.log(rows["pvalue"].clip(1e-300)) - np.log(max(rows["pvalue"].median(), 1e-300))).abs().dropna()
    deciding = distance[rows["changes_verdict"]]
    for index in (deciding.nlargest(5) if len(deciding) else distance.nlargest(1)).index:
        ax.annotate(
            literal(rows["subject"][index]), (index + 1, rows["pvalue"][index]), (5, 3), textcoords="offset points"
        )
    ax.axhline(LEVEL, **_GUIDE, label="5% level")
    ax.set(yscale="log", xlabel="subject left out", ylabel="large-sample p-value", title=literal(result.hypothesis))
    ax.margins(0.08)
    if len(result.data.groups) <= 10:
        add_legend(ax, ax.get_lines()[-rows["group"].nunique() - 1 :])
    return ax


def null_distribution(result: "Result", *, test: str = "calibrated", ax: "Axes | None" = None) -> "Axes":
    """Draw the resampled statistic of "calibrated" or "robust", with the observed one and the chi-square density.

    Example:
        >>> import eqjax
        >>> result = eqjax.hypotest(eqjax.example(), "equal_correlation", mean="free", tests="calibrated")
        >>> eqjax.plot.null_distribution(result).figure.savefig("null.png")
    """
    if test not in result.tests or result.tests[test].null_distribution is None:
        raise DataError(f"This result has no simulated null. It needs a {test} test that was not an exact law.")
    ax = _axes(ax)
    draw_resamples(result.findings, test, ax)
    return ax


def size(
    simulation: "Simulation | pd.DataFrame", *, upto: float = 0.1, x: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw each test's rejection rate against the nominal level, with the 95% Monte Carlo band of an exact test.

    Given a study's table, it draws the rates against its column `x`, as `power` does.

    Example:
        >>> import eqjax
        >>> truth = {"variance": 1, "correlation": 0.5}
        >>> simulation = eqjax.simulate("equal_covariance", n=[5, 5], p=4, truth=truth)
        >>> eqjax.plot.size(simulation).figure.savefig("size.png")
    """
    from eqjax.simulation.simulate import Simulation

    if not isinstance(simulation, Simulation):
        return draw_rates(simulation, x, _axes(ax), is_size=True)
    ax, levels = _axes(ax), np.unique(np.clip(np.round(np.linspace(0, upto, 41) * 2000), 1, 1999)) / 2000
    margin = 1.96 * np.sqrt(levels * (1 - levels) / simulation.replicates)
    ax.fill_between(levels, levels - margin, levels + margin, color="0.85", label="exact test, 95% band")
    ax.plot(levels, levels, **_GUIDE)
    rates = [simulation.rejection_rate(level) for level in levels]
    for name in rates[0]:
        ax.plot(levels, [rate[name] for rate in rates], label=name)
    ax.set(xlim=(0, upto), ylim=(0, None), xlabel="nominal level", ylabel="rejection rate")
    ax.set_title(f"{literal(simulation.setting['hypothesis'])}, {simulation.replicates:,} simulated data sets")
    ax.legend(fontsize="small")
    return ax


def power(curve: "pd.DataFrame", *, x: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the frame of `eqjax.power` or of `eqjax.study`, with two standard errors either side, against column `x`.

    By default that is the size of a group, or else the first column that varies. Each test has a colour, and each
    truth or other setting a line style.

    Example:
        >>> import eqjax
        >>> truth = {"variance": [1, 3], "correlation": 0.5}
        >>> curve = eqjax.power("equal_covariance", truth=truth, p=4, sizes=[5, 10, 20], replicates=1_000)
        >>> eqjax.plot.power(curve).figure.savefig("power.png")
    """
    return draw_rates(curve, x, _axes(ax), is_size=False)


def profile(
    result: "Result",
    parameter: str,
    groups: str | None = None,
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the profile residual log-likelihood of a row of `result.intervals()`, without and with the r* correction.

    Example:
        >>> import eqjax
        >>> result = eqjax.hypotest(eqjax.example(), "equal_correlation", mean="free", tests=["w", "w_star"])
        >>> eqjax.plot.profile(result, "correlation").figure.savefig("profile.png")
    """
    curve, ax = result.profile(parameter, groups, level), _axes(ax)
    ax.plot(curve["value"], -curve["w"] / 2, label="profile")
    ax.plot(curve["value"], -(curve["r_star"] ** 2) / 2, label="with the r* correction")
    cut = -special.chdtri(1, 1 - level) / 2
    ax.axhline(cut, **_GUIDE, label=f"{level:.0%} limit")
    ax.set(
        ylim=(1.7 * cut, 0.2),
        xlabel=literal(f"{parameter} ({curve['groups'][0]})"),
        ylabel="log-likelihood, from its maximum",
    )
    ax.legend(fontsize="small", loc="lower center")
    return ax
