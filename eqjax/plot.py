"""Figures, with the `plot` extra. Each function draws on `ax`, or on a new Axes, and returns it."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from eqjax.errors import DataError, import_extra, require_choice
from eqjax.report.document import LEVEL, p_is, printable

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from eqjax.data.container import Data
    from eqjax.inference.fit import FittedModel
    from eqjax.inference.result import Result
    from eqjax.simulation.simulate import Simulation

__all__ = ["covariances", "data", "estimates", "influence", "null_distribution", "power", "profile", "size"]

_GUIDE: dict[str, Any] = {"color": "0.35", "linestyle": "--", "linewidth": 1}


def _axes(ax: "Axes | None") -> "Axes":
    return ax or import_extra("matplotlib.pyplot", "plot").subplots(figsize=(6, 4), layout="constrained")[1]


def _literal(label: Any) -> str:
    """Matplotlib reads text between dollar signs as mathematics."""
    return printable(str(label)).replace("$", r"\$")


def _legend(ax: "Axes", labelled: list[tuple[Any, str]], **options: Any) -> None:
    """Matplotlib would leave out a label that starts with an underscore, so the labels are set afterwards."""
    legend = ax.legend([artist for artist, _ in labelled], ["label"] * len(labelled), fontsize="small", **options)
    for text, (_, label) in zip(legend.get_texts(), labelled, strict=True):
        text.set_text(label)


def data(data: "Data", *, ax: "Axes | None" = None) -> "Axes":
    """Each subject's readings over time, coloured by group; or side by side, where they have no order.

    It draws up to 200 subjects of a group, evenly spread.
    """
    if (readings := data.readings) is None:
        raise DataError("These data are only summaries, with no reading to draw.")
    ax, in_time = _axes(ax), data.has_own_times or not data.exchangeable
    x = data.reading_times if in_time else readings.subject + 1.0
    for group, label in enumerate(data.groups):
        subjects = np.flatnonzero(readings.group == group)
        subjects = subjects[:: -(-len(subjects) // 200)]
        rows = np.concatenate([[*range(*readings.starts[each : each + 2]), -1] for each in subjects])
        points = (np.where(rows < 0, np.nan, each[rows]) for each in (x, readings.values))
        style: dict[str, Any] = {"linewidth": 0.8, "markersize": 3, "alpha": min(0.7, 4 / np.sqrt(len(subjects)))}
        ax.plot(*points, "o-", label=_literal(label), **style)
    if not data.exchangeable and not data.has_own_times and data.p <= 12:
        labels = list(map(_literal, data.occasions))
        ax.set_xticks(data.times, labels, rotation=30 * (sum(map(len, labels)) > 45))
    assert data.table is not None
    roles = data.table.roles
    along = roles.time if data.has_own_times else roles.occasion or roles.time or "occasion"
    if not in_time:
        along = "subject"
    ax.set(xlabel="reading" if data.instruments else _literal(along), ylabel=_literal(roles.value))
    if 1 < len(data.groups) <= 10:
        _legend(ax, [(line, str(line.get_label())) for line in ax.get_lines()[-len(data.groups) :]])
    return ax


def estimates(
    result: "Result", parameter: str | None = None, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """A parameter in each group with its confidence interval, and the common value's as a band.

    By default it is the parameter under test; for two instruments, the ratio of their error variances.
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
    ax.set_xticks(places, list(map(_literal, rows["groups"])), rotation=45 * (len(rows) > 6))
    is_ratio = rows["kind"].iloc[0] == "ratio"
    if is_ratio:
        ax.axhline(1, **_GUIDE)
    ax.set(
        xlim=(-0.6, len(rows) - 0.4),
        ylabel=_literal(parameter) + " ratio" * is_ratio,
        title=_literal(result.hypothesis),
    )
    ax.margins(y=0.25)
    ax.legend(loc="upper left", fontsize="small")
    return ax


def covariances(fit: "FittedModel", *, ax: "Axes | None" = None) -> "Axes":
    """The rows of `fit.covariances()`: observed against fitted, each point sized by its number of pairs."""
    rows, ax, labelled = fit.covariances(), _axes(ax), []
    for colour, (group, own) in enumerate(rows.groupby("group", sort=False)):
        for kind, marker in (("variance", "s"), ("covariance", "o")):
            each = own[own["kind"] == kind]
            sizes = 8 + 42 * each["pairs"] / rows.loc[rows["kind"] == kind, "pairs"].max()
            points = ax.scatter(each["fitted"], each["observed"], sizes, f"C{colour % 10}", marker=marker, alpha=0.7)
            if colour < 5:
                labelled.append((points, f"{_literal(group)}, {kind}s"))
    ends = np.array([min(rows[["fitted", "observed"]].min().min(), 0), 1.05 * rows[["fitted", "observed"]].max().max()])
    ax.plot(ends, ends, **_GUIDE)
    ax.set(xlabel="fitted", ylabel="observed in the residuals")
    ax.set_title(_literal(fit.model), fontsize="medium")
    _legend(ax, labelled, loc="upper left")
    return ax


def influence(result: "Result", *, ax: "Axes | None" = None) -> "Axes":
    """The p-value without each subject in turn. Up to five that change the verdict, or else the furthest, are named."""
    rows, ax = result.influence(), _axes(ax)
    for group, own in rows.groupby("group", sort=False):
        ax.plot(own.index + 1, own["pvalue"], "o", markersize=5, label=_literal(group))
    distance = (np.log(rows["pvalue"].clip(1e-300)) - np.log(max(rows["pvalue"].median(), 1e-300))).abs().dropna()
    deciding = distance[rows["changes_verdict"]]
    for index in (deciding.nlargest(5) if len(deciding) else distance.nlargest(1)).index:
        ax.annotate(
            _literal(rows["subject"][index]), (index + 1, rows["pvalue"][index]), (5, 3), textcoords="offset points"
        )
    ax.axhline(LEVEL, **_GUIDE, label="5% level")
    ax.set(yscale="log", xlabel="subject left out", ylabel="large-sample p-value", title=_literal(result.hypothesis))
    ax.margins(0.08)
    if len(result.data.groups) <= 10:
        _legend(ax, [(line, str(line.get_label())) for line in ax.get_lines()[-rows["group"].nunique() - 1 :]])
    return ax


def null_distribution(result: "Result", *, test: str = "calibrated", ax: "Axes | None" = None) -> "Axes":
    """The resampled statistic of "calibrated" or "robust", with the observed one and the chi-square density."""
    found = result.tests.get(test)
    if found is None or found.null_distribution is None or found.statistic is None:
        raise DataError(f"This result has no simulated null. It needs a {test} test that was not an exact law.")
    if result._observed.problem.direction:
        return _signed_null(result, found, _axes(ax))
    ax, values, half = _axes(ax), found.null_distribution, np.asarray(found.df) / 2
    end = 1.08 * max(np.quantile(values, 0.998), min(found.statistic, 3 * values.max()))
    edges = np.linspace(0, end, 51)
    heights = np.histogram(values, edges)[0] / len(values) / edges[1]
    ax.stairs(heights, edges, fill=True, color="0.8", label=f"{len(values):,} resamples of the null")
    x = np.linspace(edges[1] / 4, end, 300)
    ax.plot(
        x,
        np.exp(special.xlogy(half - 1, x / 2) - x / 2 - special.gammaln(half)) / 2,
        label=f"chi-square, {found.df} df",
    )
    shown = p_is(found.pvalue).replace("=", "<=" if found.is_bound else "=")
    where = f"observed {found.statistic:.3g}" + (" (off the scale)" if found.statistic > end else "")
    ax.axvline(min(found.statistic, 0.995 * end), color="C3", label=f"{where}, {shown}")
    ax.set(xlim=(0, end), ylim=(0, 1.3 * heights.max()), xlabel=found.details["statistic"], ylabel="density")
    ax.set_title(f"{_literal(result.hypothesis)}, {test}")
    ax.legend(fontsize="small", loc="upper right")
    return ax


def _signed_null(result: "Result", test: Any, ax: "Axes") -> "Axes":
    values, x = test.null_distribution, np.linspace(-4.5, 4.5, 200)
    ax.hist(
        values,
        np.linspace(-4.5, 4.5, 51).tolist(),
        density=True,
        color="0.8",
        label=f"{len(values):,} resamples of the null",
    )
    ax.plot(x, np.exp(-x * x / 2) / np.sqrt(2 * np.pi), label="standard normal")
    ax.axvline(np.clip(test.statistic, -6, 6), color="C3", label=f"observed {test.statistic:.3g}, {p_is(test.pvalue)}")
    ax.set(xlabel=f"signed root of {test.details['statistic']}", ylabel="density", ylim=(0, 0.6))
    ax.set_title(_literal(result.hypothesis))
    ax.legend(fontsize="small", loc="upper left")
    return ax


def size(simulation: "Simulation", *, upto: float = 0.1, ax: "Axes | None" = None) -> "Axes":
    """Each test's rejection rate against the nominal level, with the 95% Monte Carlo band of an exact test."""
    ax, levels = _axes(ax), np.unique(np.clip(np.round(np.linspace(0, upto, 41) * 2000), 1, 1999)) / 2000
    margin = 1.96 * np.sqrt(levels * (1 - levels) / simulation.replicates)
    ax.fill_between(levels, levels - margin, levels + margin, color="0.85", label="exact test, 95% band")
    ax.plot(levels, levels, **_GUIDE)
    rates = [simulation.rejection_rate(level) for level in levels]
    for name in rates[0]:
        ax.plot(levels, [rate[name] for rate in rates], label=name)
    ax.set(xlim=(0, upto), ylim=(0, None), xlabel="nominal level", ylabel="rejection rate")
    ax.set_title(f"{_literal(simulation.setting['hypothesis'])}, {simulation.replicates:,} simulated data sets")
    ax.legend(fontsize="small")
    return ax


def power(curve: "pd.DataFrame", *, x: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """The frame of `eqjax.power`, with two standard errors either side, against its column `x`.

    By default that is the size of a group, or the truth's position if there is only one size.
    """
    x = x or ("n" if curve["n"].nunique() > 1 or curve["truth"].nunique() == 1 else "truth")
    require_choice("column", x, curve.columns)
    ax, by_truth = _axes(ax), x in ("n", "subjects") and curve["truth"].nunique() > 1
    by_size = x not in ("n", "subjects") and curve["n"].nunique() > 1
    for (test, *rest), rows in curve.groupby(["test"] + ["truth"] * by_truth + ["n"] * by_size, sort=False):
        rows = rows.sort_values(x)
        label = _literal(test) + "".join(f", {'truth' if by_truth else 'n ='} {each}" for each in rest)
        ax.errorbar(rows[x], rows["power"], 2 * rows["standard_error"], marker="o", markersize=4, label=label)
    ax.axhline(curve["level"].iloc[0], **_GUIDE)
    ax.set(ylim=(0, 1.02), xlabel="subjects a group" if x == "n" else _literal(x), ylabel="power")
    ax.legend(fontsize="small")
    return ax


def profile(
    result: "Result",
    parameter: str,
    groups: str | None = None,
    *,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """The profile residual log-likelihood of a row of `result.intervals()`, without and with the r* correction."""
    curve, ax = result.profile(parameter, groups, level), _axes(ax)
    ax.plot(curve["value"], -curve["w"] / 2, label="profile")
    ax.plot(curve["value"], -(curve["r_star"] ** 2) / 2, label="with the r* correction")
    cut = -special.chdtri(1, 1 - level) / 2
    ax.axhline(cut, **_GUIDE, label=f"{level:.0%} limit")
    ax.set(
        ylim=(1.7 * cut, 0.2),
        xlabel=_literal(f"{parameter} ({curve['groups'][0]})"),
        ylabel="log-likelihood, from its maximum",
    )
    ax.legend(fontsize="small", loc="lower center")
    return ax
