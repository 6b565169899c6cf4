"""Coverage of the 95% r* intervals at five subjects a group.

An interval covers exactly when r* at the true value lies within the normal quantiles, so each replicate needs
one pinned fit and no search for the limits.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

import eqjax
from benchmarks.tables import heading, row
from eqjax.backend.precision import float64
from eqjax.inference.profile import Pinned, Target, pinning_question
from eqjax.simulation.experiment import Experiment

CORRELATIONS = (0.0, 0.25, 0.5, 0.75, 0.95)


@float64()
def coverage(target: Target, truth: Mapping[str, Any], groups: int, p: int, replicates: int = 100_000) -> float:
    common = target.kind == "value" and len(target.groups) > 1
    model = eqjax.Model(eqjax.structures.compound_symmetry, shared=[target.parameter] * common)
    hypothesis = pinning_question(model, "constant", target, p).hypothesis
    experiment = Experiment(hypothesis, n=[5] * groups, p=p, truth=truth, estimator="reml", tests="w_star")
    first, *rest = experiment.truth.params[target.parameter]
    value = first if target.kind == "value" else first - rest[0] if target.kind == "difference" else first / rest[0]
    experiment.problem = Pinned(experiment.problem, target).at(value)
    w_star = experiment.run(range(replicates), levels=None).tests["w_star"].statistics
    return float(np.mean(w_star <= special.chdtri(1, 0.05)))  # w* is r* squared


def main() -> None:
    five = tuple("12345")
    heading("Coverage at n = 5, 100,000 replicates", "Interval", "p", *(f"rho = {rho}" for rho in CORRELATIONS))
    for name, target in {
        "A group's variance": Target("variance", "value", ("1",)),
        "Common variance, 5 groups": Target("variance", "value", five),
        "Common correlation, 5 groups": Target("correlation", "value", five),
        "Difference of correlations": Target("correlation", "difference", ("1", "2")),
        "Difference of variances": Target("variance", "difference", ("1", "2")),
        "Ratio of variances": Target("variance", "ratio", ("1", "2")),
    }.items():
        contrast = target.kind != "value"
        for p in (5, 10):
            truths = [
                {"variance": [2, 1] if contrast else 1, "correlation": [rho, 0.5] if contrast else rho}
                for rho in CORRELATIONS
            ]
            row(name, p, *(f"{coverage(target, truth, len(target.groups), p):.4f}" for truth in truths))


if __name__ == "__main__":
    main()
