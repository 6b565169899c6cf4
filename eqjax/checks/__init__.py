"""Checks of the assumptions, which every entry point shares.

Each speaks only when the evidence is strong and the departure is large enough to matter, so that about one
clean data set in a hundred draws one of these warnings.
"""

from eqjax.checks import covariance, instruments, means, occasions, subjects, tails
from eqjax.checks.fitted_data import FittedData
from eqjax.design.rotations.rotation import SUBJECT

__all__ = ["HEAVY_TAILS", "LINKED_ERRORS", "OCCASION_MEANS", "FittedData", "check"]

HEAVY_TAILS = "Heavy tails"
LINKED_ERRORS = "Errors that correlate within a replicate"
OCCASION_MEANS = "Differences between occasions that the mean leaves"


def check(fitted: FittedData, advice_on_tails: str | None) -> dict[str, str | None]:
    """Return the warning, or None, of each check that applies, under the name of what it looks for.

    A caller who does without normality has no advice on tails, and is not warned of them.
    """
    data, terms = fitted.data, fitted.model.structure.rotation.terms
    warnings = {}
    if not terms or SUBJECT in terms:  # components that name a column may take equal ids for one level
        warnings["The same subjects in several groups"] = subjects.shared_subjects(fitted)
    if not terms:
        warnings["Times that had to be guessed"] = occasions.guessed_times(data, fitted.solutions)
        warnings["Uneven steps between occasions"] = occasions.uneven_steps(data, fitted.solutions)
    if not terms or fitted.has_random_raters:  # other components join the readings in ways that these cannot allow for
        warnings[OCCASION_MEANS] = means.occasion_means(fitted)
        linked = instruments.linked_errors(fitted)
        if data.instruments:
            warnings[LINKED_ERRORS] = linked
        # A cause that has been named would also show as a covariance far from the structure.
        warnings["A covariance far from the structure"] = instruments.instrument_biases(fitted) or (
            None if linked else covariance.covariance_structure(fitted)
        )
    return {**warnings, HEAVY_TAILS: advice_on_tails and tails.heavy_tails_of(fitted.adjusted, advice_on_tails)}
