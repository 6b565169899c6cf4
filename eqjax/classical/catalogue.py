"""Every classical test, and every exact law of a likelihood ratio, by the name of its hypothesis."""

from collections.abc import Callable
from functools import partial

import numpy as np

from eqjax.classical import bartlett, han, intraclass, kallenberg, multivariate, srivastava
from eqjax.classical.gamma_laws import GammaLaw, bartlett_factors
from eqjax.classical.pooled_laws import MEANS, PooledDesign
from eqjax.classical.quadrature import Curve
from eqjax.classical.records import Counts, Eigensums, Errors, OccasionSums, Paired, Procedure

PROCEDURES: dict[str, dict[str, Procedure]] = {
    "equal_correlation": {
        "srivastava_qmax": Procedure(Eigensums, srivastava.correlation_qmax),
        "srivastava_control": Procedure(Eigensums, srivastava.correlation_control),
        "srivastava_chi2": Procedure(Eigensums, srivastava.correlation_chi2),
    },
    "equal_covariance": {
        "han": Procedure(Eigensums, han.modified_likelihood_ratio),
        "union_intersection": Procedure(Eigensums, han.union_intersection),
        "srivastava_range": Procedure(Eigensums, srivastava.covariance_range),
        "srivastava_sum": Procedure(Eigensums, srivastava.covariance_sum),
        "srivastava_product": Procedure(Eigensums, srivastava.covariance_product),
    },
    "zero_correlation": {"srivastava_max_f": Procedure(Eigensums, srivastava.zero_correlation)},
    "given_correlation": {
        "F": Procedure(Eigensums, intraclass.given_correlation, default=False, needs_occasions=False)
    },
    "constant_mean": {"srivastava_max_f": Procedure(Eigensums, srivastava.constant_mean)},
    "equal_precision": {
        "T": Procedure(Paired, kallenberg.t_test),
        "F": Procedure(Paired, kallenberg.f_test),
        "F_star": Procedure(Paired, kallenberg.f_star),
        **{f"B{k}": Procedure(Paired, partial(kallenberg.bartlett_test, variances=k)) for k in (2, 3)},
        **{
            name: Procedure(Paired, partial(kallenberg.difference_test, name=name), default="prime" not in name)
            for name in ("D1", "D2", "D1_prime", "D2_prime")
        },
        "U": Procedure(Paired, kallenberg.u_test),
        "U_star": Procedure(Paired, kallenberg.u_star),
        **{
            f"psi_{letter}{k}": Procedure(Paired, partial(kallenberg.combination, method=method, variances=k))
            for k in (2, 3)
            for letter, method in (("F", "fisher"), ("L", "logit"), ("T", "tippett"))
        },
    },
    "equal_repeatability": {
        "bartlett": Procedure(Errors, bartlett.equal_errors, is_preferred=True, may_stay_two_sided=True)
    },
    "random_effects": {"modified": Procedure(OccasionSums, multivariate.modified_random_effects)},
    "sphericity": {"mauchly": Procedure(OccasionSums, multivariate.mauchly, reads_means=True)},
    "spherical_differences": {
        "mauchly": Procedure(OccasionSums, multivariate.mauchly_of_differences, reads_means=True)
    },
    "spherical_contrasts": {"mauchly": Procedure(OccasionSums, multivariate.mauchly_of_contrasts, reads_means=True)},
    "parallel_profiles": {"wilks": Procedure(OccasionSums, multivariate.wilks)},
    "equal_matrices": {"box_m": Procedure(OccasionSums, multivariate.box_m)},
}
"""The tests of each hypothesis, by name."""


def stand_in(key: str | None, groups: int, mean: str) -> str | None:
    """Return the name of a test that is exact on complete data, and so spares resampling."""
    if key == "given_correlation" and groups == 1:
        return "F"
    return "box_m" if (key, mean) == ("equal_matrices", "free") else None


def _pooled_law(
    law: Callable[[PooledDesign], Curve], least_occasions: int, n: Counts, p: int, mean: str, estimator: str
) -> Curve | None:
    design = PooledDesign(np.asarray(n), p, mean, reml=estimator == "reml")
    return law(design) if mean in MEANS and least_occasions <= p <= design.error_df else None


def _spherical_differences_law(n: Counts, p: int, mean: str, estimator: str) -> Curve | None:
    return PooledDesign(np.asarray(n), p + 1, mean, reml=estimator == "reml").sphericity_law().pvalue


def _parallel_profiles_law(n: Counts, p: int, mean: str, estimator: str) -> Curve | None:
    # The hypothesis itself fixes both mean models, so `mean` plays no part.
    if estimator != "ml" or len(n) < 2:
        return None
    return _pooled_law(lambda design: design.parallel_profiles_law().pvalue, 2, n, p, "free", estimator)


def _equal_matrices_law(n: Counts, p: int, mean: str, estimator: str) -> Curve | None:
    if (mean, estimator) != ("free", "reml") or len(n) < 2 or min(n) <= p:
        return None
    return GammaLaw(bartlett_factors(np.subtract(n, 1), p)).pvalue


EXACT_LAWS: dict[str, Callable[[Counts, int, str, str], Curve | None]] = {
    "random_effects": partial(_pooled_law, lambda design: design.random_effects_pvalue, 2),
    "compound_symmetry": partial(_pooled_law, lambda design: design.compound_symmetry_law().pvalue, 2),
    "sphericity": partial(_pooled_law, lambda design: design.sphericity_law().pvalue, 3),
    "spherical_differences": _spherical_differences_law,
    "spherical_contrasts": _spherical_differences_law,
    "parallel_profiles": _parallel_profiles_law,
    "equal_matrices": _equal_matrices_law,
}
"""From (n, p, mean, estimator) to the exact p-value function of w on complete data, or None."""
