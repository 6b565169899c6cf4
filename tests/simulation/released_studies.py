"""The studies whose pieces eqjax 0.2 saved in `checkpoint_0_2`: one for each way of drawing replicates."""

import numpy as np

import eqjax
from tests.helpers import draw, with_gaps
from tests.studies import read, trial

TRUTH = {"variance": 1, "correlation": 0.4}
COMPLETE = {"hypothesis": "equal_covariance", "n": [5, 7], "p": 3, "truth": TRUTH}
GAPS = {"hypothesis": "equal_covariance", "design": eqjax.Data.from_arrays(with_gaps(draw(0))), "truth": TRUTH}
PRECISION = {
    "hypothesis": "equal_precision",
    "n": 8,
    "p": 2,
    "q": 3,
    "truth": {"subject_variance": 1, "error_variance": 2},
}
PROFILE = {**TRUTH, "mean": [0, 0.5, 0.2]}
UNSTRUCTURED = {"covariance": [[1, 0.5, 0.1], [0.5, 2, 0.4], [0.1, 0.4, 1.5]]}
COMMON = {"tests": "w", "replicates": 12, "levels": np.arange(1, 50) / 50}

STUDIES = {
    "t": {**COMPLETE, "t_df": 6, "tests": ["w", "han"]},
    "t with gaps": {**GAPS, "t_df": 5},
    "profile": {**COMPLETE, "truth": PROFILE},
    "another structure": {**COMPLETE, "truth": UNSTRUCTURED},
    "lognormal": {**COMPLETE, "distribution": ["lognormal", "t"], "tests": ["w", "han"]},
    "uniform with gaps": {**GAPS, "distribution": "uniform"},
    "formula": {**GAPS, "design": read(trial(dropout=0.4)), "mean": "~ arm + baseline"},
    "own times": {
        **GAPS,
        "design": read(trial(jitter=0.3), time="day"),
        "structure": "continuous_ar1",
        "distribution": "exponential",
    },
    "instruments with t": {**PRECISION, "t_df": 5, "tests": "F"},
    "instruments": {**PRECISION, "distribution": "exponential", "tests": ["F", "D1"]},
    "robust": {**COMPLETE, "tests": ["w", "robust"], "resamples": 49},
}
