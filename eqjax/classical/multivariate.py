"""Criteria built on determinants: Mauchly's, Wilks', Box's, and Yokoyama's (1995) modified one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from eqjax.classical import checks
from eqjax.classical.gamma_laws import GammaLaw, bartlett_factors
from eqjax.classical.pooled_laws import MEANS, PooledDesign, mixture_df, mixture_pvalue
from eqjax.classical.records import Floats, OccasionSums, Options, Outcome
from eqjax.errors import require_choice

_SINGULAR = "the covariance matrix is singular. Remove occasions that are constant or derived from others."


def mauchly(moments: OccasionSums, options: Options) -> Outcome:
    """Test the sphericity of the pooled covariance of the contrasts, estimate the epsilons, and correct the F tests."""
    design = _design(moments, options, "free", least_occasions=3, rank=moments.means.shape[-1] - 1)
    dimension = design.p - 1
    df = design.error_df
    contrasts = _rotated_scatter(moments)[..., 1:, 1:]
    log_w = _log_mauchly(contrasts, _pooled_log_determinant(contrasts, moments))
    details: dict[str, Any] = {}
    if log_w.ndim == 0:
        effective_rank = np.trace(contrasts) ** 2 / np.sum(contrasts**2)
        numerator = (df + 1) * effective_rank - 2
        denominator = dimension * (df - effective_rank)
        details = {
            "huynh_feldt_uncut": float(numerator / denominator) if denominator > 0 else np.inf,
            "W": float(np.exp(log_w)),
            "greenhouse_geisser": float(effective_rank / dimension),
            "huynh_feldt": float(numerator / denominator) if numerator < denominator else 1.0,
        }
        tests = {
            kind: _corrected_f(*own, np.trace(contrasts), df * dimension, details)
            for kind, own in _effects(moments).items()
        }
        details |= {**tests["by_group" if options.by_group else "within"], "f_tests": tests}
    return _corrected(-df * log_w, design.sphericity_law(), details)


def _effects(moments: OccasionSums) -> dict[str, tuple[float, int]]:
    """Return the Type III sums of squares of the occasions and of their interaction with the groups, with their df."""
    contrasts = moments.means @ _rotation(moments.means.shape[-1])[:, 1:]
    groups, dimension = contrasts.shape
    effects = {"within": ((contrasts.sum(0) ** 2).sum() / (1 / moments.n).sum(), dimension)}
    if groups > 1:
        effects["by_group"] = np.trace(_lack_of_fit(moments, "parallel")), (groups - 1) * dimension
    return effects


def _corrected_f(squares: float, df: int, errors: float, error_df: int, epsilons: dict[str, Any]) -> dict[str, float]:
    f, by = float(squares / df / (errors / error_df)), {"pvalue": 1.0}
    by |= {f"{name}_pvalue": epsilons[name] for name in ("greenhouse_geisser", "huynh_feldt")}
    pvalues = {name: float(special.fdtrc(epsilon * df, epsilon * error_df, f)) for name, epsilon in by.items()}
    return {"f": f, "df": int(df), "denominator_df": int(error_df), **pvalues}


def mauchly_of_contrasts(moments: OccasionSums, options: Options) -> Outcome:
    """Run Mauchly's test on orthonormal contrasts, by turning them into those of one more occasion."""
    back = _rotation(moments.means.shape[-1] + 1)[:, 1:]
    return mauchly(OccasionSums(moments.n, moments.means @ back.T, back @ moments.scatters @ back.T), options)


def mauchly_of_differences(moments: OccasionSums, options: Options) -> Outcome:
    """Run Mauchly's test on the differences from one occasion, by putting that occasion back as all zeros."""
    unpadded_axes = [(0, 0)] * (moments.means.ndim - 1)
    means = np.pad(moments.means, [*unpadded_axes, (1, 0)])
    scatters = np.pad(moments.scatters, [*unpadded_axes, (1, 0), (1, 0)])
    return mauchly(OccasionSums(moments.n, means, scatters), options)


def wilks(moments: OccasionSums, options: Options) -> Outcome:
    """Test parallel against free mean profiles, with one unstructured covariance (Yokoyama's 4.2)."""
    checks.require_groups(moments.n)
    design = _design(moments, options, "free", least_occasions=2, rank=moments.means.shape[-1] - 1)
    error = _rotated_scatter(moments)[..., 1:, 1:]
    log_error = _pooled_log_determinant(error, moments)
    log_total = np.linalg.slogdet(error + _lack_of_fit(moments, "parallel")).logabsdet
    log_lambda = np.minimum(log_error - log_total, 0)
    details = {"Lambda": float(np.exp(log_lambda))} if log_lambda.ndim == 0 else {}
    return _corrected(-design.subjects * log_lambda, design.parallel_profiles_law(), details)


def box_m(moments: OccasionSums, options: Options) -> Outcome:
    """Test that the groups' unstructured covariance matrices are equal."""
    p = moments.means.shape[-1]
    df = moments.n - 1
    checks.require_two_sided(options)
    checks.require_groups(moments.n)
    checks.require_subjects(moments.n, p + 1, options)
    covariances = moments.scatters / df[:, None, None]
    log_determinants, singular = _log_determinant(covariances)
    log_determinants = checks.usable_by_group(log_determinants, singular, _SINGULAR, options)
    log_pooled = np.linalg.slogdet(moments.scatters.sum(axis=-3) / df.sum()).logabsdet
    m = np.maximum((log_pooled[..., None] - log_determinants) @ df, 0)
    details = {"M": float(m)} if m.ndim == 0 else {}
    return _corrected(m, GammaLaw(bartlett_factors(df, p)), details)


def modified_random_effects(moments: OccasionSums, options: Options) -> Outcome:
    """Test by Yokoyama's criterion with degrees of freedom for sample sizes, which is the REML ratio."""
    require_choice("mean", options.mean, MEANS)
    design = _design(moments, options, options.mean, least_occasions=2, rank=moments.means.shape[-1])
    scatter = _rotated_scatter(moments)
    between = scatter[..., 0, 0]
    error = scatter[..., 1:, 1:]
    log_whole = _pooled_log_determinant(scatter, moments)
    contrasts = error + _lack_of_fit(moments, design.mean)
    with np.errstate(divide="ignore", invalid="ignore"):  # a singular replicate is NaN already
        log_unexplained = log_whole - np.linalg.slogdet(error).logabsdet - np.log(between)
        log_w = _log_mauchly(contrasts, np.linalg.slogdet(contrasts).logabsdet)
        error_variance = np.trace(contrasts, axis1=-2, axis2=-1) / (design.contrast_df * (design.p - 1))
        log_ratio = np.log(between / design.error_df / error_variance)
    interior = -design.error_df * log_unexplained - design.contrast_df * log_w
    statistic = np.maximum(interior + design.boundary_penalty(log_ratio), 0)
    details = {}
    variances = {}
    if statistic.ndim == 0:
        details = {"on_boundary": bool(log_ratio < 0)}
        variances = {
            "subject_variance": float(error_variance * np.expm1(log_ratio) / design.p),
            "error_variance": float(error_variance),
        }
    return Outcome(
        statistic,
        mixture_df(design.p),
        design.random_effects_pvalue(statistic),
        exact=True,
        mean=design.mean,
        approximations={"mixture": mixture_pvalue(statistic, design.p)},
        details=details,
        variances=variances,
    )


def _design(moments: OccasionSums, options: Options, mean: str, least_occasions: int, rank: int) -> PooledDesign:
    """Return the design of `moments`, after refusing a one-sided alternative and too few occasions or subjects."""
    checks.require_two_sided(options)
    design = PooledDesign(moments.n, moments.means.shape[-1], mean, reml=True)
    checks.require_occasions(design.p, least_occasions)
    design.require_rank(rank)
    return design


def _corrected(criterion: Floats, law: GammaLaw, details: dict[str, float]) -> Outcome:
    """Return the outcome whose statistic is `criterion` times Box's correction."""
    return Outcome(
        law.correction * criterion + 0.0,  # adding 0 turns -0 into 0
        law.df,
        law.pvalue(criterion),
        exact=True,
        mean="free",
        approximations={"chi2": law.expansion(criterion, 1), "second_order": law.expansion(criterion, 2)},
        details={**details, "correction": law.correction} if details else {},
    )


def _rotation(p: int) -> Floats:
    """Return an orthogonal matrix whose first column is constant."""
    return np.linalg.qr(np.ones((p, 1)), mode="complete").Q


def _rotated_scatter(moments: OccasionSums) -> Floats:
    """Return the pooled sums of squares and products of the subject mean and then the contrasts."""
    rotation = _rotation(moments.means.shape[-1])
    return rotation.T @ moments.scatters.sum(axis=-3) @ rotation


def _lack_of_fit(moments: OccasionSums, mean: str) -> Floats:
    """Return what the mean model adds to the contrasts' sums of squares and products."""
    contrasts = moments.means @ _rotation(moments.means.shape[-1])[:, 1:]
    common = np.average(contrasts, axis=-2, weights=moments.n, keepdims=True)
    fitted = {"constant": np.zeros_like(common), "parallel": common, "free": contrasts}[mean]
    residuals = contrasts - fitted
    return (residuals * moments.n[:, None]).mT @ residuals


def _log_determinant(matrices: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """Return the log determinants, and which matrices are singular whatever each occasion's unit."""
    sign, log_determinant = np.linalg.slogdet(matrices)
    diagonal = np.maximum(np.diagonal(matrices, axis1=-2, axis2=-1), np.finfo(float).tiny)
    singular = np.array(sign <= 0)
    # Only a correlation matrix with a small determinant can have an eigenvalue at rounding level.
    doubtful = ~singular & (log_determinant - np.log(diagonal).sum(axis=-1) < -20)
    deviations = np.sqrt(diagonal[doubtful])
    correlations = matrices[doubtful] / deviations[:, :, None] / deviations[:, None, :]
    spectrum = np.linalg.eigvalsh(correlations)
    singular[doubtful] = spectrum[:, 0] <= checks.ROUNDING * matrices.shape[-1]
    return log_determinant, singular


def _pooled_log_determinant(rotated: Floats, moments: OccasionSums) -> Floats:
    log_determinant, singular = _log_determinant(rotated)
    # The rotation leaves rounding error, not 0, in a direction that has no variance.
    total = np.trace(moments.scatters, axis1=-2, axis2=-1).sum(axis=-1)
    lacks_variance = np.diagonal(rotated, axis1=-2, axis2=-1).min(axis=-1) <= checks.ROUNDING * total
    return checks.usable(log_determinant, singular | lacks_variance, f"Pooled over the groups, {_SINGULAR}")


def _log_mauchly(contrasts: Floats, log_determinant: Floats) -> Floats:
    dimension = contrasts.shape[-1]
    average = np.maximum(np.trace(contrasts, axis1=-2, axis2=-1) / dimension, np.finfo(float).tiny)
    return np.minimum(log_determinant - dimension * np.log(average), 0)
