"""Checks of the assumptions, which `hypotest`, `fit` and `compare` share.

Each speaks only when the evidence is strong and the departure is large enough to matter, so that about one
clean data set in a hundred draws one of these warnings.
"""

from eqjax.checks import covariance, instruments, means, occasions, subjects, tails
from eqjax.checks.fitted_data import FittedData

__all__ = ["HEAVY_TAILS", "FittedData", "check"]

HEAVY_TAILS = "Heavy tails"


def check(fitted: FittedData, advice_on_tails: str) -> dict[str, str | None]:
    """Return each check's warning, or None, under the name of what it looks for."""
    if any(solution.design.levels for solution in fitted.solutions):  # the other checks take subjects as independent
        return {HEAVY_TAILS: tails.heavy_tails_of(fitted.adjusted, advice_on_tails)}
    warnings = {
        "The same subjects in several groups": subjects.shared_subjects(fitted),
        "Times that had to be guessed": occasions.guessed_times(fitted.data, fitted.solutions),
        "Uneven steps between occasions": occasions.uneven_steps(fitted.data, fitted.solutions),
        "Differences between occasions that the mean leaves": means.occasion_means(fitted),
    }
    linked = instruments.linked_errors(fitted)
    if fitted.data.instruments:
        warnings["Errors that correlate within a replicate"] = linked
    # A cause that has been named would also show as a covariance far from the structure.
    warnings["A covariance far from the structure"] = instruments.instrument_biases(fitted) or (
        None if linked else covariance.covariance_structure(fitted)
    )
    return {**warnings, HEAVY_TAILS: tails.heavy_tails_of(fitted.adjusted, advice_on_tails)}
