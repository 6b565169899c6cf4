"""`simulate`, and the `Simulation` it returns."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from eqjax.arguments import fraction, reusable, true_or_false, whole_number
from eqjax.data.container import Data
from eqjax.design.mean_kinds import is_formula
from eqjax.errors import DataError
from eqjax.limits import REPLICATES
from eqjax.models.structure import Structure
from eqjax.problem.given_values import listed
from eqjax.report import files
from eqjax.report.document import Document, Printable, Table, as_frame, number
from eqjax.report.progress import waiting
from eqjax.simulation.experiment import Asked, Estimates, Experiment, Tests
from eqjax.simulation.performance import NOT_KEPT, Performance
from eqjax.simulation.population import Distributions
from eqjax.simulation.running import Runner
from eqjax.simulation.tally import LEVELS, Kept, Tally

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
_KEPT_BY_DEFAULT = 2_000_000


class Simulation(Printable):
    """How the tests behaved on simulated data. Each method returns a dict by test name.

    A rate is taken over the replicates on which the test gave a number.

    Attributes:
        setting: The hypothesis, design, truth and options, as plain values.
        replicates: The number of data sets drawn.
        failures: The replicates on which a fit failed.
        undefined: By test, the replicates without a number: failures, and estimates on a boundary.
        omitted: Default tests that do not apply to this hypothesis, with the reason.
        notes: Whatever else there is to say, such as that a function ran on the host.

    Example:
        >>> import eqjax
        >>> truth = {"variance": 1, "correlation": 0.5}
        >>> simulation = eqjax.simulate("equal_covariance", n=[5, 5], p=4, truth=truth, replicates=1_000)
        >>> simulation.to_frame()["test"].tolist(), simulation.pvalues["w"].shape
        (['w', 'w_star', 'w_star_star', 'score'], (1000,))
    """

    def __init__(
        self,
        setting: Mapping[str, Any],
        tally: Tally,
        omitted: Mapping[str, str],
        notes: Sequence[str] = (),
        performance: Performance | None = None,
    ) -> None:
        self.setting, self.omitted, self._tally = dict(setting), dict(omitted), tally
        self.notes, self._performance = tuple(notes), performance
        self.replicates, self.failures = tally.replicates, tally.failures
        self.undefined = {name: tally.replicates - record.defined for name, record in tally.tests.items()}

    def rejection_rate(self, level: float = 0.05) -> dict[str, float]:
        """Return the share of p-values at or below `level`: the size if the truth obeys the null, else the power."""
        level = fraction("level", level)
        return {
            name: record.rejections(level) / record.defined if record.defined else math.nan
            for name, record in self._tally.tests.items()
        }

    def standard_error(self, level: float = 0.05) -> dict[str, float]:
        """Return the Monte Carlo standard error of `rejection_rate`."""
        return {
            name: math.sqrt(rate * (1 - rate) / max(self._tally.tests[name].defined, 1))
            for name, rate in self.rejection_rate(level).items()
        }

    def cramer_von_mises(self) -> dict[str, float]:
        """Return the distance W^2 of the p-values from uniform. It averages 1/6 for an exact test of a true null."""
        return {name: record.cramer_von_mises() for name, record in self._tally.tests.items()}

    def _kept(self) -> dict[str, Kept]:
        if not all(isinstance(record, Kept) for record in self._tally.tests.values()):
            raise DataError(NOT_KEPT)
        return self._tally.tests

    @property
    def statistics(self) -> dict[str, np.ndarray]:
        """Each replicate's statistic, NaN where there is none."""
        return {name: record.statistics for name, record in self._kept().items()}

    @property
    def pvalues(self) -> dict[str, np.ndarray]:
        """Each replicate's p-value, NaN where there is none."""
        return {name: record.pvalues() for name, record in self._kept().items()}

    @property
    def estimates(self) -> dict[str, np.ndarray]:
        """Each replicate's estimates, by name: [replicates, groups] for a scalar parameter. A failed fit has NaN."""
        return {} if self._performance is None else self._performance.estimates()

    def performance(self, level: float = 0.95, limits: bool = False) -> "pd.DataFrame":
        """Return one row for each estimated value: its `truth`, `bias`, `rmse` and the `coverage` of its interval.

        Each has a Monte Carlo standard error. The interval is that of `fit(...).interval`, and the simulation knows
        whether it covers without searching for it. With `limits`, here or in `simulate`, the limits are searched for
        too, and their average `width` is added. That is far slower, unless the interval is exact.
        """
        if self._performance is None:
            raise DataError("This simulation estimated nothing. Give it estimates, such as ['correlation'].")
        return as_frame(self._performance.rows(fraction("level", level), true_or_false("limits", limits)))

    def _figures(self, level: float) -> dict[str, dict[str, float]]:
        by_figure = {
            "rejection_rate": self.rejection_rate(level),
            "standard_error": self.standard_error(level),
            "cramer_von_mises": self.cramer_von_mises(),
            "undefined": self.undefined,
        }
        return {test: {name: by_test[test] for name, by_test in by_figure.items()} for test in self.undefined}

    def to_dict(self, level: float = 0.05) -> dict[str, Any]:
        """Return the setting and each test's figures, fit for strict JSON."""
        counts = {name: getattr(self._tally, name) for name in ("replicates", "failures", "resample_failures")}
        content = {
            **self.setting,
            **counts,
            "level": level,
            "tests": self._figures(level),
            "omitted": self.omitted,
            **({} if self._performance is None else {"performance": self._performance.rows(1 - level, False)}),
            **({"notes": self.notes} if self.notes else {}),
        }
        return files.plain({"format": "eqjax.simulation", "format_version": FORMAT_VERSION, **content})

    def to_frame(self, level: float = 0.05) -> "pd.DataFrame":
        """Return one row a test."""
        import pandas as pd

        counts = {"replicates": self.replicates, "failures": self.failures}
        return pd.DataFrame(
            [{"test": name, "level": level, **figures, **counts} for name, figures in self._figures(level).items()]
        )

    def document(self, level: float = 0.05) -> Document:
        setting = self.setting
        n = setting["n"]
        sizes = f"{n[0]} in each of {len(n)} groups" if len(set(n)) == 1 < len(n) else ", ".join(map(str, n))
        mean = f"mean {setting['mean']}" if is_formula(setting["mean"]) else f"{setting['mean']} mean"
        tails = ", ".join(
            f"multivariate t ({setting['t_df']:g} df)" if name == "t" else name
            for name in listed(setting["distribution"])
        )
        rows = [
            [
                name,
                f"{row['rejection_rate']:.4f}",
                f"{row['standard_error']:.4f}",
                number(row["cramer_von_mises"]),
                f"{row['undefined']:,}",
            ]
            for name, row in self._figures(level).items()
        ]
        dropout = f", dropout {setting['dropout']}" if "dropout" in setting else ""
        margin = f", with the margin {setting['margin']:g}" if "margin" in setting else ""
        parts: list[str | Table] = [
            f"{setting['hypothesis']}{margin}: {self.replicates:,} simulated {tails} data sets, n = {sizes}, "
            f"p = {setting['p']}{dropout}; {mean}, {setting['estimator'].upper()}, seed {setting['seed']}. "
            f"Failed fits: {self.failures:,}.",
            Table(
                f"Rejections at level {level:g}",
                ["test", "rate", "s.e.", "Cramer-von Mises", "undefined"],
                rows,
            ),
        ]
        parts = parts if rows else parts[:1]
        if self._performance is not None:
            parts.append(self._performance.table(1 - level))
        if any(self.undefined.values()):
            parts.append("Each rate leaves out its undefined replicates: failed fits, and estimates on a boundary.")
        if self._tally.resample_failures:
            parts.append(f"{self._tally.resample_failures:,} resamples could not be fitted and were left out.")
        left_out = (f"Left out {name}: {reason}." for name, reason in self.omitted.items())
        return [*parts, *left_out, *(f"Note: {note}" for note in self.notes)]


def describe(experiment: Experiment) -> dict[str, Any]:
    """Return an experiment's setting as plain values."""
    problem, truth, population, battery = (
        experiment.problem,
        experiment.truth,
        experiment.population,
        experiment.battery,
    )
    question, distributions = problem.question, population.distributions
    return files.plain(
        {
            "hypothesis": str(question.hypothesis),
            "n": problem.design.n,
            "p": problem.design.p,
            "truth": truth.params if truth.means is None else {**truth.params, "mean": truth.means},
            "t_df": population.t_df,
            "distribution": distributions[0] if len(set(distributions)) == 1 else distributions,
            "mean": question.mean if question.written is None else question.written[0],
            "structure": problem.alternative.structure.name,
            "estimator": question.estimator,
            "alternative": battery.setting.options.alternative,
            "nuisance": battery.setting.nuisance,
            "resamples": battery.setting.resamples if battery.resampled else None,
            "seed": experiment.seed,
            **({} if battery.setting.margin is None else {"margin": battery.setting.margin.value}),
            **({} if experiment.dropout is None else {"dropout": experiment.dropout}),
        }
    )


def _with_limits(setting: dict[str, Any], replicates: int, level: float) -> Tally:
    """Draw a simulation's replicates again, to search for their limits. Its tests decide how, but need not run."""
    experiment = Experiment(**setting, limits=level)
    experiment.battery = replace(experiment.battery, tests={})
    with waiting("Finding intervals", replicates) as advance:
        return Runner(experiment, replicates).run(range(replicates), advance=advance)


def simulate(
    hypothesis: Asked,
    *,
    n: int | Sequence[int] | None = None,
    p: int | Sequence[int] | None = None,
    truth: Mapping[str, Any],
    replicates: int = 10_000,
    seed: int | None = 0,
    tests: Tests = None,
    mean: str | None = None,
    estimator: str = "ml",
    resamples: int | None = None,
    nuisance: str = "full",
    alternative: str = "two-sided",
    control: object = None,
    q: int | None = None,
    times: Iterable[float] | None = None,
    design: Data | None = None,
    t_df: float | None = None,
    chunk_size: int | None = None,
    keep: bool | None = None,
    progress: bool = True,
    structure: Structure | str | None = None,
    distribution: Distributions = None,
    correlation: float | None = None,
    margin: float | None = None,
    dropout: Sequence[float] | Sequence[Sequence[float]] | None = None,
    factors: Mapping[str, Iterable[object] | int] | None = None,
    estimates: Estimates = None,
    limits: bool | float = False,
) -> Simulation:
    """Find the size or power of tests, and the bias and coverage of estimates, on simulated data.

    Args:
        hypothesis: A name, a `Hypothesis` or an `Effect`.
        n: The number of subjects in each group. One number means one group.
        p: The number of occasions, or one a group. With instruments, the readings by each, or a list of them.
            For a separable structure, the two factors' numbers of levels.
        factors: In place of p, two crossed factors by name, as in {"side": 2, "visit": [0, 4, 12]}.
        truth: Each parameter's value, or a list with one a group. The names are those of the alternative or
            the null; or "variance" and "correlation"; or "covariance". "mean" adds a profile over occasions,
            or maps some of a formula's coefficients to values.
            A list that fits a vector parameter is that vector in every group; nest it to vary by group.
        replicates: The number of data sets.
        seed: With the setting and a replicate's index, it alone decides that replicate's data.
        tests: The default is w, w_star, w_star_star and score; for an `Effect`, kenward_roger and satterthwaite.
            A function among them takes a list with one subjects x occasions array a group, and returns a p-value.
        estimates: Parameters of the alternative, by name, and functions of them. See `Simulation.performance`.
        limits: Whether to search for their 95% limits too; or another confidence level to search at.
        dropout: The share of each group that is gone at each occasion, such as [0, 0.1, 0.2]; or one list a group.
        mean, estimator, structure, correlation, nuisance, alternative, control, margin: As in `hypotest`.
        resamples: For the tests "calibrated" and "robust", within each replicate; 999 by default.
        q: The second instrument's readings; p by default.
        times: The occasions' times; 0 to p - 1 by default.
        design: Data whose group sizes, times, gaps and covariates are copied, in place of n and p.
        t_df: Draw from a multivariate t with these degrees of freedom and the same covariance.
        distribution: "normal", "t" (5 df, or `t_df`), "uniform", "exponential" or "lognormal" (sigma .75); or one a
            group. Each has the truth's covariance. A `function(key, shape)` gives draws with mean 0 and variance 1.
        chunk_size: Replicates handed to a device at a time. It changes no result.
        keep: Keep each replicate's statistics (the default up to 2 million), or only counts in flat memory.
        progress: Show a bar when standard error is a terminal.

    Example:
        >>> import eqjax
        >>> truth = {"variance": 1, "correlation": 0.5}
        >>> rates = eqjax.simulate("equal_covariance", n=[5, 5], p=4, truth=truth).rejection_rate(0.05)
        >>> rates["w"] > 0.07 > rates["w_star"]
        True
    """
    replicates = whole_number("replicates", replicates, 1, REPLICATES)
    chunk_size = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    setting: dict[str, Any] = reusable(
        {
            "hypothesis": hypothesis,
            "truth": truth,
            "n": n,
            "p": p,
            "q": q,
            "times": times,
            "design": design,
            "seed": seed,
            "tests": tests,
            "mean": mean,
            "estimator": estimator,
            "resamples": resamples,
            "nuisance": nuisance,
            "alternative": alternative,
            "control": control,
            "t_df": t_df,
            "structure": structure,
            "distribution": distribution,
            "correlation": correlation,
            "margin": margin,
            "dropout": dropout,
            "factors": factors,
            "estimates": estimates,
        }
    )
    experiment = Experiment(**setting, limits=limits)
    keep = replicates <= _KEPT_BY_DEFAULT if keep is None else keep
    with waiting("Simulating", replicates, progress) as advance:
        tally = Runner(experiment, replicates).run(
            range(replicates), levels=None if keep else LEVELS, chunk_size=chunk_size, advance=advance
        )
    search = partial(_with_limits, {**setting, "seed": experiment.seed}, replicates)
    found = experiment.estimator
    performance = None if found is None else Performance(found.valued, tally, experiment.limits, search)
    return Simulation(describe(experiment), tally, experiment.battery.omitted, experiment.notes, performance)
