"""The catalogue of named hypotheses, built as a user would build them."""

from dataclasses import replace
from numbers import Real

import numpy as np

from eqjax.errors import DataError, require_choice
from eqjax.models import library
from eqjax.models.domains import Interval
from eqjax.models.effect import Effect
from eqjax.models.functions import name_of
from eqjax.models.library import compound_symmetry, unstructured
from eqjax.models.model import Hypothesis, Model
from eqjax.models.question import AboutInstruments, Question, WithinEffect
from eqjax.models.structure import Structure

WITH_MARGINS = (
    "equal_correlation",
    "equal_variance",
    "equal_precision",
    "equal_repeatability",
    "equal_reliability",
    "equal_agreement",
)

_SYMMETRIC = Model(compound_symmetry)
_UNCORRELATED = Model(compound_symmetry, fixed={"correlation": 0.0})
_RATERS = Model(library.agreement())
_ONE_MATRIX = Model(unstructured, shared="all")


def _compared(key: str, null: Model) -> tuple[str, ...]:
    return tuple(map(name_of, null.shared)) if key in WITH_MARGINS else ()


def _named(key: str, claim: str, mean: str, null: Model, alternative: Model, pivotal: tuple[str, ...] = ()) -> Question:
    """Return an entry of the catalogue. `mean` is its default."""
    hypothesis = Hypothesis(null, alternative, name=key)
    return Question(hypothesis, key, claim, means=(mean, mean), pivotal=pivotal, compared=_compared(key, null))


def _about_instruments(key: str, claim: str, about: AboutInstruments) -> Question:
    hypothesis = about.hypothesis(about.structure(2), key)
    return Question(
        hypothesis, key, claim, means=("instrument", "instrument"), about_instruments=about, compared=(about.parameter,)
    )


def _sphericity() -> Question:
    claim = "all differences between two occasions have the same variance"
    whole, differences = (
        _named("sphericity", claim, "free", Model(structure, shared="all"), _ONE_MATRIX)
        for structure in (library.huynh_feldt, library.spherical_differences)
    )
    return replace(whole, on_differences=replace(differences, key="spherical_differences"))


def sphericity_of_contrasts(effect: str, contrasts: np.ndarray, *, by_group: bool) -> Question:
    """Return the question for data that have been turned into these contrasts."""
    claim = f"the contrasts of {effect} are uncorrelated and have one variance"
    question = _named(f"sphericity of {effect}", claim, "free", Model(library.spherical, shared="all"), _ONE_MATRIX)
    return replace(question, key="spherical_contrasts", effect=WithinEffect(effect, contrasts, by_group))


_CATALOGUE = (
    _named(
        "equal_correlation",
        "the groups have the same intraclass correlation",
        "constant",
        Model(compound_symmetry, shared=["correlation"]),
        _SYMMETRIC,
        pivotal=("constant", "free"),
    ),
    _named(
        "equal_variance",
        "the groups have the same variance",
        "constant",
        Model(compound_symmetry, shared=["variance"]),
        _SYMMETRIC,
    ),
    _named(
        "equal_covariance",
        "the groups have the same variance and intraclass correlation",
        "constant",
        Model(compound_symmetry, shared="all"),
        _SYMMETRIC,
        pivotal=("constant", "free", "parallel"),
    ),
    _named(
        "zero_correlation",
        "the intraclass correlation is zero in every group",
        "free",
        _UNCORRELATED,
        _SYMMETRIC,
        pivotal=("constant", "free"),
    ),
    _named(
        "constant_mean",
        "each group's mean is the same on every occasion",
        "free",
        Model(compound_symmetry, mean="constant"),
        Model(compound_symmetry, mean="free"),
        pivotal=("constant",),
    ),
    _named(
        "given_correlation",
        "the intraclass correlation is {:.10g}",
        "constant",
        _UNCORRELATED,
        _SYMMETRIC,
        pivotal=("constant", "free"),
    ),
    _about_instruments(
        "equal_precision",
        "the two instruments have the same error variance",
        AboutInstruments(library.instruments, "error_variance", only_two=True),
    ),
    _about_instruments(
        "equal_repeatability",
        "the instruments have the same error variance",
        AboutInstruments(library.instrument_effects, "error_variance", errors_alone=library.separate_instruments),
    ),
    _about_instruments(
        "equal_reliability",
        "the instruments have the same intraclass correlation",
        AboutInstruments(library.instrument_reliabilities, "reliability"),
    ),
    _named(
        "equal_agreement",
        "the groups have the same ICC(2,1)",
        "constant",
        Model(library.agreement(), shared=["agreement"]),
        _RATERS,
    ),
    _named("given_agreement", "the ICC(2,1) is {:.10g}", "constant", _RATERS, _RATERS),
    _named(
        "random_effects",
        "the covariance is a random intercept plus independent errors",
        "free",
        Model(library.random_effects, shared="all"),
        _ONE_MATRIX,
    ),
    _named(
        "compound_symmetry",
        "the covariance is compound symmetric",
        "free",
        Model(compound_symmetry, shared="all"),
        _ONE_MATRIX,
    ),
    _sphericity(),
    _named(
        "parallel_profiles",
        "the groups' mean profiles are parallel",
        "free",
        Model(unstructured, shared="all", mean="parallel"),
        Model(unstructured, shared="all", mean="free"),
    ),
    _named(
        "equal_matrices",
        "the groups have the same covariance matrix",
        "free",
        _ONE_MATRIX,
        Model(unstructured),
        pivotal=("free",),
    ),
    _named(
        "proportional_matrices",
        "the groups' covariance matrices are proportional",
        "free",
        Model(library.scaled_matrix, shared=["shape"]),
        Model(unstructured),
        pivotal=("free",),
    ),
    _named(
        "equal_correlation_matrices",
        "the groups have the same correlation matrix",
        "free",
        Model(library.variances_and_correlations, shared=["correlation"]),
        Model(unstructured),
    ),
    _named(
        "separable",
        "the covariance is the Kronecker product of a matrix for each factor",
        "free",
        Model(library.separable(), shared="all"),
        _ONE_MATRIX,
        pivotal=("free",),
    ),
)
NAMED = {str(question.key): question for question in _CATALOGUE}

_TIED = {"equal_correlation": "correlation", "equal_variance": "variance", "equal_covariance": "covariance"}


def _on_structure(key: str, structure: Structure) -> Question:
    """Return one of the three nulls that compare groups, on another structure than compound symmetry."""
    others = {name: domain for name, domain in structure.domains.items() if name != "variance"}
    are_correlations = all(isinstance(domain, Interval) or name == "correlation" for name, domain in others.items())
    shared = {"equal_correlation": list(others), "equal_variance": ["variance"]}.get(key, list(structure.domains))
    if key != "equal_covariance" and not ("variance" in structure.domains and are_correlations and shared):
        raise DataError(
            f"{key} needs a structure with a 'variance' and correlations, and {structure.name} has "
            f"{' and '.join(structure.domains)}. Use equal_covariance, or tie some of those in a Hypothesis."
        )
    hypothesis = Hypothesis(Model(structure, shared=shared), Model(structure), name=key)
    claim = f"the groups have the same {_TIED[key]}, under {structure.name}"
    return Question(hypothesis, None, claim, means=NAMED[key].means, compared=_compared(key, hypothesis.null))


def _given_value(key: str, correlation: object) -> float:
    if not isinstance(correlation, Real) or isinstance(correlation, bool):
        raise DataError(f"{key} needs the value to test, such as correlation=0.7, not {correlation!r}.")
    return float(correlation)


def _at_agreement(value: float) -> Question:
    question = NAMED["given_agreement"]
    hypothesis = replace(question.hypothesis, null=replace(_RATERS, fixed={"agreement": value}))
    return replace(question, hypothesis=hypothesis, claim=question.claim.format(value), given_correlation=value)


def _at_correlation(value: float, structure: Structure) -> Question:
    question = NAMED["given_correlation"]
    hypothesis = Hypothesis(Model(structure, fixed={"correlation": value}), Model(structure), name=question.key)
    if structure is compound_symmetry:
        return replace(question, hypothesis=hypothesis, claim=question.claim.format(value), given_correlation=value)
    return Question(hypothesis, None, f"the correlation of {structure.name} is {value:.10g}", means=question.means)


def ask(
    hypothesis: str | Hypothesis,
    mean: str | None = None,
    estimator: str = "ml",
    structure: object = None,
    correlation: object = None,
) -> Question:
    """Return the question that the arguments of `hypotest` or `simulate` ask."""
    if isinstance(hypothesis, Hypothesis):
        question = Question(hypothesis, None, _claim(hypothesis), means=("constant", "constant"))
    elif isinstance(hypothesis, str):
        require_choice("hypothesis", hypothesis, NAMED)
        question = NAMED[hypothesis]
    else:
        advice = " To test an Effect on data, use eqjax.fit(...).contrast or .anova."
        refusal = f"The hypothesis must be a name or an eqjax.Hypothesis, not {hypothesis!r}."
        raise DataError(refusal + advice if isinstance(hypothesis, Effect) else refusal)
    if question.key == "given_correlation":
        chosen = library.named("compound_symmetry" if structure is None else structure)
        question = _at_correlation(_given_value("given_correlation", correlation), chosen)
    elif question.key == "given_agreement" and structure is None:
        question = _at_agreement(_given_value("given_agreement", correlation))
    elif correlation is not None:
        raise DataError(
            f"correlation is for given_correlation and given_agreement. Leave it out for {question.hypothesis}."
        )
    elif question.key == "separable" and structure is not None and (chosen := library.named(structure)).parts:
        null = Hypothesis(Model(chosen, shared="all"), _ONE_MATRIX, name="separable")
        question = Question(null, None, f"the covariance is {chosen.name}", means=question.means)
    elif structure is not None:
        if question.key not in _TIED:
            raise DataError(
                f"{question.hypothesis} has its own structures. "
                f"structure is for {', '.join(_TIED)}; and a separable one for separable."
            )
        if (chosen := library.named(structure)) is not compound_symmetry:
            question = _on_structure(question.key, chosen)
    return question.under(mean, estimator)


def _covariance_claim(null: Model, alternative: Model) -> str:
    """Name the parameters that the null ties across all groups, if that is all it does; otherwise the whole null."""
    tied = [name_of(name) for name in null.shared if name not in alternative.shared]
    in_all_groups = isinstance(null.shared, tuple) and isinstance(alternative.shared, tuple)
    is_otherwise_alike = null.structure is alternative.structure and not (null.fixed or null.equal)
    if tied and in_all_groups and is_otherwise_alike:
        return f"the groups have the same {' and '.join(tied)}, under {alternative}"
    if null.functions and null.fixed and null.structure is alternative.structure and not (tied or null.equal):
        added = [value for value in null.fixed_values if value not in alternative.fixed_values]
        return f"{' and '.join(added or null.fixed_values)}, under {alternative}"
    return f"the covariance follows {null.with_values()}"


def _claim(hypothesis: Hypothesis) -> str:
    null, alternative = hypothesis.null, hypothesis.alternative
    claims = []
    if null.mean not in (None, alternative.mean):
        claims.append(f"the mean is {null.mean}")
    if str(null) != str(alternative) or not claims:
        claims.append(_covariance_claim(null, alternative))
    return " and ".join(claims)
