"""The raters' biases and the sessions' shifts, as fixed effects at given components."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from eqjax.design.levels import Codes, combined
from eqjax.intervals.estimate import Estimate
from eqjax.raters.ratings import ROUNDING, Raters, Ratings

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_LEAST_RATIO = 1e-10  # of two components, where one is 0 and the algebra needs it positive


class Effects(NamedTuple):
    """The effects of a factor's levels, which sum to 0."""

    values: np.ndarray
    covariance: np.ndarray
    df: int  # of the variance that they are judged by

    def difference(self, first: int, second: int, level: float) -> Estimate:
        pair, signs = [first, second], np.array([1, -1])
        value, variance = float(signs @ self.values[pair]), signs @ self.covariance[np.ix_(pair, pair)] @ signs
        reach = float(np.sqrt(variance) * special.stdtrit(self.df, (1 + level) / 2))
        return Estimate(value, value - reach, value + reach, "t")

    def limits_of_variance(self, level: float) -> tuple[float, float]:
        """Return the limits of the true effects' sum of squares over k - 1.

        The estimates' sum of squares is a multiple of a noncentral chi-square, whose root is nearly normal.
        """
        values, covariance, df = self
        seen, noise = values @ values, np.trace(covariance)
        scale = ((covariance**2).sum() + 2 * values @ covariance @ values) / (noise + 2 * seen)
        roots = np.sqrt(seen) + np.sqrt(scale) * special.stdtrit(df, np.array([1 - level, 1 + level]) / 2)
        lower, upper = np.maximum(np.maximum(roots, 0) ** 2 - (noise - scale), 0) / (len(values) - 1)
        return float(lower), float(upper)


def _indicators(factors: list[Codes]) -> "csc_array":
    from scipy import sparse

    rows = np.arange(len(factors[0]))
    return sparse.hstack([sparse.csc_array((np.ones(len(rows)), (rows, codes))) for codes in factors], format="csc")


def _effects(ratings: Ratings, variances: Mapping[str, float], factor: Codes, others: list[Codes], df: int) -> Effects:
    """Return a factor's effects by generalised least squares, beside those of other factors."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    random = {"subject_variance": ratings.subject, "interaction_variance": ratings.cell}
    if ratings.sessions.has_variance:
        random["session_variance"] = combined(ratings.subject, ratings.session)
    random = {name: codes for name, codes in random.items() if name in variances}
    errors, k = variances["error_variance"], factor.max() + 1
    ratios = [np.full(codes.max() + 1, max(variances[name] / errors, _LEAST_RATIO)) for name, codes in random.items()]
    fixed, levels = _indicators([factor, *others]), _indicators(list(random.values()))

    # Woodbury's identity takes the levels' effects out of the columns, and the ratings as the last of them.
    columns = sparse.hstack([fixed, sparse.csc_array(ratings.values[:, None] - ratings.values.mean())], format="csc")
    sums = (levels.T @ columns).toarray()
    within = sparse.csc_matrix(levels.T @ levels + sparse.diags(1 / np.concatenate(ratios)))
    products = (columns.T @ columns).toarray() - sums.T @ spsolve(within, sums)
    kept = np.delete(np.arange(fixed.shape[1]), np.cumsum([k, *(codes.max() + 1 for codes in others)])[:-1])
    inverse = np.linalg.pinv(products[np.ix_(kept, kept)], 1e-14, hermitian=True)
    centring = np.eye(k) - 1 / k
    values = centring @ (inverse @ products[kept, -1])[:k]
    values[np.abs(values) < ROUNDING * np.ptp(ratings.values)] = 0
    return Effects(values, errors * centring @ inverse[:k, :k] @ centring, max(int(df), 1))


def biases(ratings: Ratings, variances: Mapping[str, float]) -> Effects:
    """Return the raters' biases. They are judged by the subject-by-rater cells, or by each rater's own subjects."""
    n, k, cells = ratings.data.n[0], ratings.rater.max() + 1, ratings.cell.max() + 1
    df = cells - n - k + 1 if ratings.raters is Raters.CROSSED else n - k
    return _effects(ratings, variances, ratings.rater, [ratings.session] if ratings.sessions.has_means else [], df)


def shifts(ratings: Ratings, variances: Mapping[str, float]) -> Effects:
    """Return the sessions' effects. They are judged by the subjects' changes between sessions, or by the errors."""
    df = len(ratings.values) - ratings.cell.max() - 1
    if ratings.sessions.has_variance:
        df = combined(ratings.subject, ratings.session).max() + 1 - ratings.data.n[0]
    raters = [ratings.rater] if ratings.has_shared_raters else []
    return _effects(ratings, variances, ratings.session, raters, df - ratings.session.max())


def exact_effects(ratings: Ratings) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the subjects' and the raters' effects, if they add up to every rating and need not have."""
    from scipy.sparse.linalg import lsqr

    n, k, size = ratings.data.n[0], ratings.rater.max() + 1, np.ptp(ratings.values)
    if ratings.raters is not Raters.CROSSED or ratings.is_replicated or len(ratings.values) < n + k:
        return None
    columns, values = _indicators([ratings.subject, ratings.rater]), (ratings.values - ratings.values.mean()) / size
    effects = lsqr(columns, values, atol=1e-14, btol=1e-14, iter_lim=10 * k + 100)[0]
    if np.abs(columns @ effects - values).max() > ROUNDING:
        return None
    subjects, raters = (np.where(np.ptp(own) > ROUNDING, own - own.mean(), 0) * size for own in np.split(effects, [n]))
    return subjects, raters
