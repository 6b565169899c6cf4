"""`Likelihood`: the core's log-likelihood and its derivatives, in the parameters as they are named."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqjax import limits
from eqjax.backend.precision import float64, is_traced, require_float64_if_traced
from eqjax.backend.programs import Program, to_host
from eqjax.core import canonical, likelihood
from eqjax.core.derivatives import gradient, jacobian
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Point, Ties
from eqjax.design.levels import EXCHANGEABLE
from eqjax.design.regression import RegressionDesign
from eqjax.design.sample import Sample
from eqjax.errors import DataError, require_choice
from eqjax.inference.maximised import loglik_constant
from eqjax.models import library
from eqjax.models.domains import Domain, SymmetricMatrix
from eqjax.models.model import Model
from eqjax.models.named import of_one_model
from eqjax.models.structure import Structure
from eqjax.problem.from_data import as_data
from eqjax.problem.given_values import by_group, checked_params
from eqjax.problem.layout import design_for
from eqjax.problem.parameterize import parameterize
from eqjax.problem.planned import reported_rows
from eqjax.problem.problem import fitted_sample

Params = Mapping[str, Any]


@lru_cache(maxsize=256)
def _unmapped(structure: Structure) -> Structure:
    """The same structure with its parameters as their own coordinates."""
    domains = structure.domains.items()
    plain = {
        name: (SymmetricMatrix if isinstance(kind, SymmetricMatrix) else Domain)(kind.size) for name, kind in domains
    }
    return replace(structure, name=f"unmapped {structure.name}", domains=plain, rebuild=None)


@Program
def _point(model: Parameterization, sample: Sample, params: dict[str, Array]) -> Point:
    """The log-likelihood is quadratic in the mean, so if that is not given, one Newton step finds its best value."""
    covariance = jnp.concatenate([domain.pack(params[name], model.p) for name, domain, _ in model.parameters()], -1)
    if not model.mean_rows:
        return covariance
    mean = params.get("mean")
    if mean is None:

        def score(at: Array) -> Array:
            return gradient(lambda x: likelihood.loglik(model, jnp.hstack([covariance, x]), sample), at)[0]

        hessian, slope = jacobian(score, jnp.zeros((len(covariance), model.mean_rows)), model.mean_rows)
        mean = Ties(model.ties.slots[:, model.is_mean]).solve(-hessian, slope)[0]
    return jnp.hstack([covariance, mean])


@Program
def _loglik(model: Parameterization, sample: Sample, point: Point) -> Float[Array, ""]:
    return likelihood.loglik(model, point, sample).sum()


@Program
def _score(model: Parameterization, sample: Sample, point: Point) -> Float[Array, " slots"]:
    return model.ties.gather(likelihood.score(model, point, sample)[0])[0]


@Program
def _observed_information(model: Parameterization, sample: Sample, point: Point) -> Float[Array, "slots slots"]:
    return model.ties.dense(likelihood.expand(model, point, sample).information)[0]


@Program
def _expected_information(model: Parameterization, sample: Sample, point: Point) -> Float[Array, "slots slots"]:
    return model.ties.dense(likelihood.fisher_information(model, point))[0]


class Likelihood:
    """The log-likelihood of one structure on one data set, with every derivative by autodiff.

    Each method takes parameters like `result.alternative.params`. Under ML they may also hold "mean", each
    group's mean coefficients, or for a formula those of all groups as one list. Left out, those take their best values
    for the given covariance. Skovgaard's delta belongs to a pair of fits: see
    `result.tests["w_star"].details["log_delta"]`.

    With plain numbers a method checks them and returns NumPy values. Under `jax.jit`, `grad` or `vmap` it is
    traced, and needs JAX's float64 turned on; parameters that give no covariance then give NaN.

    Attributes:
        names: The order of the score and the informations: parameter by parameter, and within it by group.
    """

    @float64()
    def __init__(self, data: Any, structure: Structure, *, mean: str = "constant", estimator: str = "ml") -> None:
        question = of_one_model(Model(structure), mean, estimator)
        data = reported_rows(as_data(data), question.means)
        by_occasion = mean == "free" and structure.rotation == EXCHANGEABLE  # so that the free means have rows
        design = design_for(question, data, *[library.unstructured] * by_occasion)
        terms: tuple[str, ...] = ()
        if isinstance(design, RegressionDesign):
            design, terms = design.as_written(), design.columns[mean].names
        self._one_mean = isinstance(design, RegressionDesign)
        model = question.at(design.structure_times).hypothesis.null
        mapped = parameterize(model, mean, design, data.groups, reml=estimator == "reml", absorb=False)
        ties = mapped.ties
        limits.require_parameters(str(model), 0, 0, ties.size)
        self._structure, self._design, self._groups = model.structure, design, data.groups
        origin, width = np.zeros(ties.slots.shape), np.ones(ties.slots.shape)
        self._model = replace(mapped, structure=_unmapped(model.structure), origin=origin, width=width)
        self._sample = fitted_sample(mapped, design.sample_of(data, None)[0], mean)
        self._constant = loglik_constant(mapped, design, mean, estimator, 1.0)

        labels = mapped.labels()
        labels = [name + f"[{row - labels.index(name)}]" * (labels.count(name) > 1) for row, name in enumerate(labels)]
        if terms and mapped.mean_rows:
            labels[-len(terms) :] = [f"mean[{term}]" for term in terms]
        names = {
            slot: labels[row] + ("" if ties.tied[group, row] else f" ({data.groups[group]})")
            for (group, row), slot in np.ndenumerate(ties.slots)
        }
        self.names = tuple(names[slot] for slot in range(ties.size))

    def _at(self, params: Params, program: Program, *more: Any) -> Any:
        require_float64_if_traced(list(params.values()))
        model, groups = self._model, self._groups
        for name in params:
            require_choice("parameter", name, [*self._structure.domains, *["mean"] * (model.mean_rows > 0)])
        with float64():
            values = checked_params("the given", self._structure, params, self._design, groups)
            if "mean" in params:
                values["mean"] = by_group("mean", params["mean"], (model.mean_rows,), len(groups))
                if self._one_mean and np.size(params["mean"]) != model.mean_rows:
                    raise DataError(f"'mean' takes the {model.mean_rows} coefficients of all groups as one list.")
            found = program(model, self._sample, _point(model, self._sample, values), *more)
            return found if is_traced(found) else np.array(to_host(found))

    def loglik(self, params: Params) -> Any:
        """With the 2 pi constant; under REML, as nlme defines it."""
        value = self._at(params, _loglik) + self._constant
        return value if is_traced(value) else float(value)

    def score(self, params: Params) -> Any:
        """The gradient of the log-likelihood."""
        return self._at(params, _score)

    def observed_information(self, params: Params) -> Any:
        """Minus the Hessian of the log-likelihood."""
        return self._at(params, _observed_information)

    def expected_information(self, params: Params) -> Any:
        """Fisher's information."""
        return self._at(params, _expected_information)

    def _positions(self) -> np.ndarray:
        if self._model.restricted:
            raise DataError("The canonical form is that of the full likelihood. Use estimator='ml'.")
        return canonical.positions(self._model, self._sample)

    @float64()
    def sufficient_statistics(self) -> np.ndarray:
        """t: for each block of the rotated data, its sums, and then its sums of squares and products.

        For compound symmetry with a constant mean these are, each by group, the sums of sqrt(p) times the
        subject means, their sums of squares, and the sums of squares within subjects.
        """
        return np.array(to_host(canonical.statistic(self._model, self._sample, self._positions())))

    def canonical_parameter(self, params: Params) -> Any:
        """The derivative of the log-likelihood in t, in which it is linear."""
        return self._at(params, canonical.parameter, self._positions())

    def tau(self, params: Params) -> Any:
        """The expectation of t."""
        return self._at(params, canonical.tau, self._positions())

    def omega(self, params: Params) -> Any:
        """The covariance of t: the inverse of the canonical parameter's derivative in tau."""
        positions = self._positions()
        limits.require_parameters("saturated in every pattern of gaps", 0, 0, len(positions))
        return self._at(params, canonical.omega, positions)
