"""Which groups or instruments differ: the same test on each pair, with Holm's (1979) adjustment."""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any

import numpy as np

from eqjax.data.container import Data
from eqjax.errors import DataError
from eqjax.inference.observed import Observed
from eqjax.inference.pvalues import is_reliable


def compares_groups(observed: Observed) -> bool:
    """Whether the hypothesis says the same of any subset of the groups, or of the instruments."""
    if observed.problem.question.of_instruments:
        return True
    null, alternative = observed.problem.question.models
    ties_more = set(null.shared) - set(alternative.shared) or (null.mean, alternative.mean) == (
        "parallel",
        "free",
    )
    by_label = any(
        isinstance(model.shared, Mapping) or any(isinstance(value, Mapping) for value in (model.fixed or {}).values())
        for model in (null, alternative)
    )
    return bool(ties_more) and null.structure is alternative.structure and not by_label


def holm(pvalues: np.ndarray) -> np.ndarray:
    order = np.argsort(pvalues)
    adjusted = np.empty_like(pvalues)
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(pvalues), 0, -1))
    return np.minimum(adjusted, 1.0)


def pairwise_rows(observed: Observed, hypotest: Callable[..., Any], test: str, level: float) -> list[dict[str, Any]]:
    question = observed.problem.question
    if not compares_groups(observed):
        raise DataError(f"{question.hypothesis} does not compare all groups alike, so it has no pairwise tests.")
    data, labels = observed.data, observed.compared
    pairs = list(combinations(labels, 2))

    def subset(pair: tuple[str, str]) -> Data:
        return data.of_instruments(list(map(labels.index, pair))) if question.of_instruments else data.select(pair)

    options = dict(observed.options)
    if options["resamples"] is None and len(pairs) > 10:  # so that the smallest p-value survives the adjustment
        options["resamples"] = max(9_999, round(20 * len(pairs) / level) - 1)
    tests = [test] if test == "bartlett" else [test, "w"]
    results = [hypotest(subset(pair), question.key or question.hypothesis, tests=tests, **options) for pair in pairs]
    names = [test if test in each.tests and is_reliable(each.tests[test]) else each.recommended for each in results]
    found = [result.tests[name] for result, name in zip(results, names, strict=True)]
    is_valid = [name not in result._observed.disowned_tests for result, name in zip(results, names, strict=True)]
    adjusted = holm(np.array([each.pvalue for each in found]))
    return [
        {
            "first": first,
            "second": second,
            "test": name,
            "statistic": each.statistic,
            "pvalue": each.pvalue,
            "adjusted_pvalue": float(pvalue),
            "differ": bool(pvalue <= level and valid),
        }
        for (first, second), name, each, pvalue, valid in zip(pairs, names, found, adjusted, is_valid, strict=True)
    ]
