"""Coverage of the 95% r* intervals at five subjects a group.

An interval covers exactly when r* at the true value lies within the normal quantiles, so each replicate needs
one pinned fit and no search for the limits.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

import eqjax
from benchmarks.tables import heading, row
from eqjax.backend.precision import float64
from eqjax.intervals.quantities import Difference, OfEntries, Ratio, Value
from eqjax.intervals.targets import of_groups
from eqjax.procedures.battery import select
from eqjax.simulation.experiment import Experiment

CORRELATIONS = (0.0, 0.25, 0.5, 0.75, 0.95)


@float64()
def coverage(quantity: OfEntries, truth: Mapping[str, Any], p: int, replicates: int = 100_000) -> float:
    is_common = isinstance(quantity, Value) and len(quantity.groups) > 1
    model = eqjax.Model(eqjax.structures.compound_symmetry, shared=[quantity.parameter] if is_common else [])
    hypothesis, n = eqjax.Hypothesis(quantity.held_in(model, p), model), [5] * len(quantity.groups)
    experiment = Experiment(hypothesis, n=n, p=p, truth=truth, estimator="reml", tests="w_star")
    at_truth = quantity.held_at(experiment.problem, quantity.of(experiment.truth.params[quantity.parameter].tolist()))
    experiment.battery = select(replace(experiment.battery.setting, problem=at_truth), "w_star")
    w_star = experiment.run(range(replicates), levels=None).tests["w_star"].statistics
    return float(np.mean(w_star <= special.chdtri(1, 0.05)))  # w* is r* squared


def main() -> None:
    five = tuple("12345")
    heading("Coverage at n = 5, 100,000 replicates", "Interval", "p", *(f"rho = {rho}" for rho in CORRELATIONS))
    for name, quantity in {
        "A group's variance": Value(of_groups("variance", ("1",))),
        "Common variance, 5 groups": Value(of_groups("variance", five)),
        "Common correlation, 5 groups": Value(of_groups("correlation", five)),
        "Difference of correlations": Difference(of_groups("correlation", ("1", "2"))),
        "Difference of variances": Difference(of_groups("variance", ("1", "2"))),
        "Ratio of variances": Ratio(of_groups("variance", ("1", "2"))),
    }.items():
        contrast = not isinstance(quantity, Value)
        for p in (5, 10):
            truths = [
                {"variance": [2, 1] if contrast else 1, "correlation": [rho, 0.5] if contrast else rho}
                for rho in CORRELATIONS
            ]
            row(name, p, *(f"{coverage(quantity, truth, p):.4f}" for truth in truths))


if __name__ == "__main__":
    main()
