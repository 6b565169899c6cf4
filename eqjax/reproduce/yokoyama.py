"""Yokoyama (1995), Section 4: the price indices of hand soaps, from the paper's summaries."""

import numpy as np
import pandas as pd

from eqjax.api.hypotest import hypotest
from eqjax.data.container import Data
from eqjax.report.document import Document, Table, number, probability

# These are the printed figures, with the digits restored that make the paper's own statistics come out.
_MEANS = np.array([[38, 55, 57, 77], [72, 80, 102, 116]]) / 120
_WITHIN = np.array([[524, 364, 492, 200], [364, 613, 393, 513], [492, 393, 729, 429], [200, 513, 429, 709]]) / 2400
_PRINTED = (
    ("parallel_profiles", None, "wilks", 3.6169, 0.31),
    ("random_effects", "parallel", "w", 19.399, 0.019),
    ("random_effects", "free", "w", 19.602, 0.018),
    ("sphericity", "free", "mauchly", 11.623, 0.042),
)


def recompute(replicates: int = 0, seed: int = 0) -> pd.DataFrame:
    """Return the printed statistics and p-values beside ours. Nothing is simulated, so neither argument matters."""
    data = Data.from_summary([6, 6], _MEANS, within=_WITHIN)
    rows = []
    for hypothesis, mean, test, statistic, pvalue in _PRINTED:
        tests = [test, "calibrated"] if test == "w" else test
        result = hypotest(data, hypothesis, mean=mean, tests=tests)
        ours = result.tests[test]
        rows.append(
            {
                "hypothesis": hypothesis,
                "mean": result.mean,
                "test": test,
                "printed_statistic": statistic,
                "statistic": ours.statistic,
                "printed_pvalue": pvalue,
                "asymptotic_pvalue": ours.approximations.get("chi2", ours.pvalue),
                "exact_pvalue": result.pvalue,
            }
        )
    return pd.DataFrame(rows)


def document(frame: pd.DataFrame) -> Document:
    rows = [
        [
            row.hypothesis,
            row.mean,
            row.test,
            number(row.printed_statistic, 5),
            f"{row.statistic:.3f}",
            number(row.printed_pvalue),
            probability(row.asymptotic_pvalue),
            probability(row.exact_pvalue),
        ]
        for row in frame.itertuples(index=False)
    ]
    header = ["hypothesis", "mean", "test", "printed", "statistic", "printed p", "asymptotic p", "exact p"]
    return [
        "Yokoyama (1995), Section 4: two groups of six consumers, four packages of soap.",
        Table("The example", header, rows, text_columns=(0, 1, 2)),
        "For random_effects the asymptotic law is the paper's chi-square mixture. At twelve subjects it is far too "
        "liberal: compare the exact p-values.",
    ]
