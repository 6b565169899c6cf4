"""The structures of random intercepts that may be nested or crossed."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NoReturn

from jax import Array

from eqjax.backend.namespace import xp
from eqjax.design.rotations.components import Components
from eqjax.design.rotations.rotation import GROUP, RATER, SUBJECT, SUBJECT_BY_RATER, Moments, Term
from eqjax.errors import DataError
from eqjax.models.domains import Interval, Signed
from eqjax.models.library.common import COMPONENT, VARIANCE
from eqjax.models.structure import Params, Structure

_MOST_TERMS = 12
_MUCH_LARGER = 10.0


def _no_matrix(*_: object, **__: object) -> NoReturn:
    raise DataError("Variance components have no matrix of one subject's times, since their levels come from a table.")


def _errors_of(moments: Moments) -> Array:
    return moments.variance - moments.covariance


def _of_terms(
    name: str, terms: Mapping[str, Term], rebuild: tuple[Callable[..., Structure], tuple[Any, ...]]
) -> Structure:
    """Return the structure whose parameters are the variances of these terms, and that of the errors."""

    def starts(moments: Moments, times: Array) -> list[Params]:
        assert moments.by_term is not None
        own = {parameter: xp.maximum(moments.by_term[term], 0.0) for parameter, term in terms.items()}
        return [{**own, "error_variance": _errors_of(moments)}]

    return Structure(
        name,
        _no_matrix,
        {**dict.fromkeys(terms, COMPONENT), "error_variance": VARIANCE},
        user_defined=False,
        fingerprint=name,
        starts=starts,
        rotation=Components(tuple(terms.values())),
        terms=terms,
        by_term=lambda **params: {term: params[parameter] for parameter, term in terms.items()},
        rebuild=rebuild,
    )


@cache
def _components(*names: str) -> Structure:
    terms = {name: Term(tuple(sorted(column.strip() for column in name.split(":")))) for name in names}
    if len(set(terms.values())) < len(names):
        raise DataError(f"components lists a term twice: {', '.join(names)}. The order within a term does not matter.")
    return _of_terms(f"components({', '.join(names)})", terms, (components, names))


def components(*terms: str) -> Structure:
    """Return the structure with a random intercept for each term, plus independent errors.

    A term is a column that was read, in any role, or several joined by ":". Equal labels are one level, even in
    different groups, which then share that term's variance. So nested labels that restart need their parent, as in
    "lot:wafer". The parameters are named by the terms, and `error_variance`.

    Example:
        >>> from eqjax import structures
        >>> list(structures.components("lot", "lot:wafer").domains)
        ['lot', 'lot:wafer', 'error_variance']
    """
    are_names = all(isinstance(term, str) and all(map(str.strip, term.split(":"))) for term in terms)
    if not (are_names and 0 < len(terms) <= _MOST_TERMS):
        raise DataError(f"components takes 1 to {_MOST_TERMS} terms, such as 'lot' and 'lot:wafer', not {terms!r}.")
    if reserved := {"mean", "error_variance"} & set(terms):
        raise DataError(f"The name {min(reserved)!r} is kept for a parameter. Rename that column.")
    return _components(*terms)


TERMS_OF_RATINGS = {
    "rater_variance": RATER,
    "interaction_variance": SUBJECT_BY_RATER,
    "session_variance": Term(columns=("session",), roles=("subject",)),
}
"""The components that a study of raters may have, beside those of the subjects and the errors."""

CROSSED, REPLICATED = ("rater_variance",), ("rater_variance", "interaction_variance")


def _name_of(noun: str, parts: tuple[str, ...]) -> str:
    return noun + {CROSSED: "", REPLICATED: " with replicates"}.get(parts, f" with {' and '.join(parts)}")


@cache
def rater_components(parts: tuple[str, ...]) -> Structure:
    """Return the structure of subjects, errors and these `TERMS_OF_RATINGS`, by their variances."""
    terms = {"subject_variance": SUBJECT} | {name: TERMS_OF_RATINGS[name] for name in parts}
    return _of_terms(_name_of("components of raters", parts), terms, (rater_components, (parts,)))


def disagreement(params: Params) -> Array:
    """Return the variance of one subject's ratings by different raters: all the components but the subjects'."""
    return sum((params[name] for name in TERMS_OF_RATINGS if name in params), params["error_variance"])


def subject_variance(params: Params) -> Array:
    return disagreement(params) * params["agreement"] / (1 - params["agreement"])


@cache
def agreement(parts: tuple[str, ...] = CROSSED, has_group_means: bool = True, is_signed: bool = True) -> Structure:
    """Return `rater_components` with ICC(2,1), as `agreement`, in place of the subjects' variance.

    If it `is_signed`, the components may be negative so long as the covariance is valid. That keeps r* defined where
    the raters' variance would be estimated at 0. It is meant for REML, which cannot see a variance of the groups'
    means. So with `has_group_means` they get one, and the covariance then stays valid in their direction.
    """
    terms = {name: TERMS_OF_RATINGS[name] for name in parts}

    def by_term(**params: Array) -> dict[Term, Array]:
        variances = {SUBJECT: subject_variance(params)} | {term: params[name] for name, term in terms.items()}
        return variances | ({GROUP: params["error_variance"]} if has_group_means else {})

    def starts(moments: Moments, times: Array) -> list[Params]:
        assert moments.by_term is not None
        own = {name: moments.by_term[term] for name, term in terms.items()} | {"error_variance": _errors_of(moments)}
        own["agreement"] = moments.by_term[SUBJECT] / (moments.by_term[SUBJECT] + disagreement(own))
        # A null can explain a low agreement by alike subjects or by unlike raters, and each way has its own maximum.
        much_larger = _MUCH_LARGER * (xp.abs(moments.by_term[SUBJECT]) + disagreement(own))
        unlike_raters = {**own, parts[0]: much_larger}
        valid_below_zero = {**own, **dict.fromkeys(terms, 0 * moments.variance), "error_variance": disagreement(own)}
        return [own, valid_below_zero, unlike_raters]

    name = _name_of("random raters", parts)
    return replace(
        _of_terms(name, terms, (agreement, (parts, has_group_means, is_signed))),
        domains={
            "agreement": Interval(power=0, lower=-1.0, upper=1.0),
            **dict.fromkeys(terms, Signed(power=2) if is_signed else COMPONENT),
            "error_variance": VARIANCE,
        },
        fingerprint=f"{name}, {has_group_means}, {is_signed}",
        starts=starts,
        rotation=Components((SUBJECT, *terms.values(), *([GROUP] if has_group_means else []))),
        by_term=by_term,
    )
