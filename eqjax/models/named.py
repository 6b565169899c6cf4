"""The named hypotheses, built as a user would build them."""

from dataclasses import replace
from numbers import Real
from typing import Any

from eqjax.errors import DataError, require_choice
from eqjax.models import library
from eqjax.models.domains import Interval
from eqjax.models.model import Hypothesis, Model
from eqjax.models.question import Question
from eqjax.models.structure import Structure


def _named(key: str, claim: str, mean: str, null: Model, alternative: Model, **known: Any) -> tuple[str, Question]:
    return key, Question(Hypothesis(null, alternative, name=key), key, claim, (mean, mean), **known)


def _symmetric(**options: Any) -> Model:
    return Model(library.compound_symmetry, **options)


_INSTRUMENTS = {
    "equal_precision": ("the two instruments have the same error variance", library.instruments, "error_variance"),
    "equal_repeatability": (
        "the instruments have the same error variance",
        library.instrument_effects,
        "error_variance",
    ),
    "equal_reliability": (
        "the instruments have the same intraclass correlation",
        library.instrument_reliabilities,
        "reliability",
    ),
}


def _of_instruments(key: str, count: int) -> tuple[str, Question]:
    claim, structure, parameter = _INSTRUMENTS[key]
    return _named(key, claim, "instrument", Model(structure(count), equal=[parameter]), Model(structure(count)))


def for_instruments(question: Question, count: int) -> Question:
    """A named hypothesis about instruments, for this many."""
    if question.key not in _INSTRUMENTS or count < 2:
        return question
    if question.key == "equal_precision" and count > 2:
        raise DataError(
            f"equal_precision compares two instruments, and there are {count}. Use equal_repeatability if each "
            "read some subjects twice, or else keep two of them."
        )
    return replace(question, hypothesis=_of_instruments(question.key, count)[1].hypothesis)


def of_errors_alone(question: Question, count: int) -> Question:
    """Return equal_repeatability without the covariances of the instruments' effects, which it does not need."""
    structure = library.separate_instruments(count)
    hypothesis = Hypothesis(Model(structure, equal=["error_variance"]), Model(structure), name=question.key)
    return replace(question, hypothesis=hypothesis)


_ONE_MATRIX = Model(library.unstructured, shared="all")

NAMED = dict(
    [
        _named(
            "equal_correlation",
            "the groups have the same intraclass correlation",
            "constant",
            _symmetric(shared=["correlation"]),
            _symmetric(),
            pivotal=("constant", "free"),
        ),
        _named(
            "equal_variance",
            "the groups have the same variance",
            "constant",
            _symmetric(shared=["variance"]),
            _symmetric(),
        ),
        _named(
            "equal_covariance",
            "the groups have the same variance and intraclass correlation",
            "constant",
            _symmetric(shared="all"),
            _symmetric(),
            pivotal=("constant", "free", "parallel"),
        ),
        _named(
            "zero_correlation",
            "the intraclass correlation is zero in every group",
            "free",
            _symmetric(fixed={"correlation": 0.0}),
            _symmetric(),
            pivotal=("constant", "free"),
        ),
        _named(
            "constant_mean",
            "each group's mean is the same on every occasion",
            "free",
            _symmetric(mean="constant"),
            _symmetric(mean="free"),
            pivotal=("constant",),
        ),
        _named(
            "given_correlation",
            "the intraclass correlation is {:.10g}",
            "constant",
            _symmetric(fixed={"correlation": 0.0}),
            _symmetric(),
            pivotal=("constant", "free"),
        ),
        *(_of_instruments(key, 2) for key in _INSTRUMENTS),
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
            _symmetric(shared="all"),
            _ONE_MATRIX,
        ),
        _named(
            "sphericity",
            "all differences between two occasions have the same variance",
            "free",
            Model(library.huynh_feldt, shared="all"),
            _ONE_MATRIX,
        ),
        _named(
            "parallel_profiles",
            "the groups' mean profiles are parallel",
            "free",
            Model(library.unstructured, shared="all", mean="parallel"),
            Model(library.unstructured, shared="all", mean="free"),
        ),
        _named(
            "equal_matrices",
            "the groups have the same covariance matrix",
            "free",
            _ONE_MATRIX,
            Model(library.unstructured),
            pivotal=("free",),
        ),
    ]
)


_DIFFERENCES = Hypothesis(Model(library.spherical_differences, shared="all"), _ONE_MATRIX, name="sphericity")
SPHERICAL_DIFFERENCES = replace(NAMED["sphericity"], hypothesis=_DIFFERENCES, key="spherical_differences")


_TIED = {"equal_correlation": "correlation", "equal_variance": "variance", "equal_covariance": "covariance"}


def _on_structure(key: str, structure: Structure) -> Question:
    """One of the three nulls that compare groups, on another structure than compound symmetry."""
    others = {name: domain for name, domain in structure.domains.items() if name != "variance"}
    correlations = all(isinstance(domain, Interval) or name == "correlation" for name, domain in others.items())
    shared = {"equal_correlation": list(others), "equal_variance": ["variance"]}.get(key, list(structure.domains))
    if key != "equal_covariance" and not ("variance" in structure.domains and correlations and shared):
        raise DataError(
            f"{key} needs a structure with a 'variance' and correlations, and {structure.name} has "
            f"{' and '.join(structure.domains)}. Use equal_covariance, or tie some of those in a Hypothesis."
        )
    hypothesis = Hypothesis(Model(structure, shared=shared), Model(structure), name=key)
    claim = f"the groups have the same {_TIED[key]}, under {structure.name}"
    return Question(hypothesis, None, claim, NAMED[key].means)


def _at_correlation(correlation: object, structure: Structure) -> Question:
    if not isinstance(correlation, Real) or isinstance(correlation, bool):
        raise DataError(f"given_correlation needs the value to test, such as correlation=0.7, not {correlation!r}.")
    question, value = NAMED["given_correlation"], float(correlation)
    hypothesis = Hypothesis(Model(structure, fixed={"correlation": value}), Model(structure), name=question.key)
    if structure is library.compound_symmetry:
        return replace(question, hypothesis=hypothesis, claim=question.claim.format(value))
    return Question(hypothesis, None, f"the correlation of {structure.name} is {value:.10g}", question.means)


def ask(
    hypothesis: str | Hypothesis,
    mean: str | None = None,
    estimator: str = "ml",
    structure: object = None,
    correlation: object = None,
) -> Question:
    if isinstance(hypothesis, Hypothesis):
        question = Question(hypothesis, None, _claim(hypothesis), ("constant", "constant"))
    elif isinstance(hypothesis, str):
        require_choice("hypothesis", hypothesis, NAMED)
        question = NAMED[hypothesis]
    else:
        raise DataError(f"The hypothesis must be a name or an eqjax.Hypothesis, not {hypothesis!r}.")
    if question.key == "given_correlation":
        question = _at_correlation(correlation, library.named("compound_symmetry" if structure is None else structure))
    elif correlation is not None:
        raise DataError(
            f"correlation is the value that given_correlation tests. Leave it out for {question.hypothesis}."
        )
    elif structure is not None:
        if question.key not in _TIED:
            raise DataError(f"{question.hypothesis} has its own structures. structure is for {', '.join(_TIED)}.")
        if (chosen := library.named(structure)) is not library.compound_symmetry:
            question = _on_structure(question.key, chosen)
    return question.under(mean, estimator)


def _covariance_claim(null: Model, alternative: Model) -> str:
    """The parameters that the null ties across all groups, if that is all it does; otherwise the whole null."""
    tied = [name for name in null.shared if name not in alternative.shared]
    in_all_groups = isinstance(null.shared, tuple) and isinstance(alternative.shared, tuple)
    alike = null.structure is alternative.structure and not (null.fixed or null.equal)
    if tied and in_all_groups and alike:
        return f"the groups have the same {' and '.join(tied)}, under {alternative}"
    return f"the covariance follows {null._with_values()}"


def _claim(hypothesis: Hypothesis) -> str:
    null, alternative = hypothesis.null, hypothesis.alternative
    claims = [f"the mean is {null.mean}"] * (null.mean not in (None, alternative.mean))
    return " and ".join(claims + [_covariance_claim(null, alternative)] * (str(null) != str(alternative) or not claims))


def of_one_model(model: Model, mean: str | None, estimator: str) -> Question:
    """For a fit, or a likelihood."""
    return ask(Hypothesis(model, model, name=str(model)), mean, estimator)
