"""Which groups or instruments differ: the same test on each pair, with Holm's (1979) adjustment."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from eqjax.classical.multiplicity import holm
from eqjax.data.container import Data
from eqjax.errors import DataError
from eqjax.inference.findings import Findings
from eqjax.inference.request import Request
from eqjax.inference.testing import put_to_the_test
from eqjax.resampling.budget import MOST_RESAMPLES

_FEW_PAIRS = 10


def _request_of_a_pair(findings: Findings, pairs: int, level: float) -> Request:
    question, name, resamples = findings.question, findings.recommended, findings.request.resamples
    if resamples is None and pairs > _FEW_PAIRS:  # so that the smallest p-value survives the adjustment
        resamples = max(MOST_RESAMPLES, round(20 * pairs / level) - 1)
    request = findings.request  # its structures and functions are replaced by those that were checked
    return replace(
        request,
        hypothesis=request.hypothesis if isinstance(request.hypothesis, str) else question.hypothesis,
        structure=request.structure and question.hypothesis.alternative.structure,
        tests=(name,) if name == "bartlett" else (name, "w"),
        resamples=resamples,
        alternative="two-sided",
        control=None,
    )


def pairwise_rows(findings: Findings, level: float) -> Iterator[dict[str, object]]:
    question, data, labels = findings.question, findings.observed.data, findings.observed.compared
    if not question.treats_all_alike:
        raise DataError(f"{question.hypothesis} does not compare all groups alike, so it has no pairwise tests.")
    pairs = list(combinations(labels, 2))
    request = _request_of_a_pair(findings, len(pairs), level)

    def subset(pair: tuple[str, str]) -> Data:
        return data.of_instruments(list(map(labels.index, pair))) if question.of_instruments else data.select(pair)

    finding = "differ" if findings.margin is None else "equivalent"
    of_pairs = [put_to_the_test(subset(pair), request) for pair in pairs]
    names = [findings.recommended if findings.recommended in pair.reliable else pair.recommended for pair in of_pairs]
    adjusted = holm(np.array([pair.tests[name].pvalue for pair, name in zip(of_pairs, names, strict=True)]))
    for (first, second), pair, name, pvalue in zip(pairs, of_pairs, names, adjusted, strict=True):
        yield {
            "first": first,
            "second": second,
            "test": name,
            "statistic": pair.tests[name].statistic,
            "pvalue": pair.tests[name].pvalue,
            "adjusted_pvalue": float(pvalue),
            finding: bool(pvalue <= level and not pair.is_disowned(name)),
        }
