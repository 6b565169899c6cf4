"""The named hypotheses, built as a user would build them."""

from dataclasses import replace
from typing import Any

from eqjax.errors import DataError, require_choice
from eqjax.models import library
from eqjax.models.model import Hypothesis, Model
from eqjax.models.question import Question


def _named(key: str, claim: str, mean: str, null: Model, alternative: Model, **known: Any) -> tuple[str, Question]:
    return key, Question(Hypothesis(null, alternative, name=key), key, claim, (mean, mean), **known)


def _symmetric(**options: Any) -> Model:
    return Model(library.compound_symmetry, **options)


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
            "equal_precision",
            "the two instruments have the same error variance",
            "instrument",
            Model(library.instruments, equal=["error_variance"]),
            Model(library.instruments),
        ),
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
            stand_in="box_m",
        ),
    ]
)


_DIFFERENCES = Hypothesis(Model(library.spherical_differences, shared="all"), _ONE_MATRIX, name="sphericity")
SPHERICAL_DIFFERENCES = replace(NAMED["sphericity"], hypothesis=_DIFFERENCES, key="spherical_differences")


def ask(hypothesis: str | Hypothesis, mean: str | None = None, estimator: str = "ml") -> Question:
    if isinstance(hypothesis, Hypothesis):
        question = Question(hypothesis, None, f"the covariance follows {hypothesis.null}", ("constant", "constant"))
    elif isinstance(hypothesis, str):
        require_choice("hypothesis", hypothesis, NAMED)
        question = NAMED[hypothesis]
    else:
        raise DataError(f"The hypothesis must be a name or an eqjax.Hypothesis, not {hypothesis!r}.")
    return question.under(mean, estimator)
