"""Coverage of the 95% r* intervals at five subjects a group."""

from typing import Any

import eqjax
from benchmarks.tables import heading, row

CORRELATIONS = (0.0, 0.25, 0.5, 0.75, 0.95)
CONTRASTS = {
    "Difference of correlations": lambda params: params["correlation"][0] - params["correlation"][1],
    "Difference of variances": lambda params: params["variance"][0] - params["variance"][1],
    "Ratio of variances": lambda params: params["variance"][0] / params["variance"][1],
}


def coverage(estimate: Any, groups: int, p: int, truth: dict[str, Any], replicates: int = 100_000) -> str:
    """A parameter of several groups is their common one."""
    symmetric = eqjax.structures.compound_symmetry
    model = eqjax.Model(symmetric, shared=[estimate] if isinstance(estimate, str) and groups > 1 else [])
    hypothesis = eqjax.Hypothesis(eqjax.Model(symmetric, shared="all", fixed={"correlation": 0.5}), model)
    setting: dict[str, Any] = {"n": [5] * groups, "p": p, "truth": truth, "estimator": "reml", "replicates": replicates}
    return f"{eqjax.simulate(hypothesis, tests=[], estimates=estimate, **setting).performance()['coverage'][0]:.4f}"


def main() -> None:
    heading("Coverage at n = 5, 100,000 replicates", "Interval", "p", *(f"rho = {rho}" for rho in CORRELATIONS))
    for name, (estimate, groups) in {
        "A group's variance": ("variance", 1),
        "Common variance, 5 groups": ("variance", 5),
        "Common correlation, 5 groups": ("correlation", 5),
        **{name: (function, 2) for name, function in CONTRASTS.items()},
    }.items():
        truths: list[dict[str, Any]] = [
            {"variance": [2, 1], "correlation": [rho, 0.5]} if groups == 2 else {"variance": 1, "correlation": rho}
            for rho in CORRELATIONS
        ]
        for p in (5, 10):
            row(name, p, *(coverage(estimate, groups, p, truth) for truth in truths))


if __name__ == "__main__":
    main()
