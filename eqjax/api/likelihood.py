"""`Likelihood`: the core's log-likelihood and its derivatives, in the parameters as they are named."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eqjax import limits
from eqjax.backend.aliases import SameKind
from eqjax.backend.precision import float64, is_traced, require_float64_if_traced
from eqjax.backend.programs import Program, to_host
from eqjax.core import canonical, likelihood
from eqjax.core.derivatives import gradient, jacobian
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Point, Ties
from eqjax.data.container import Data
from eqjax.design.design import Design
from eqjax.design.mean_kinds import kind_of
from eqjax.design.sample import Sample
from eqjax.errors import DataError, require_choice
from eqjax.fitting.solution import loglik_constant
from eqjax.models import library
from eqjax.models.domains import Domain
from eqjax.models.matrix_domains import SymmetricMatrix
from eqjax.models.model import Model
from eqjax.models.specification import OneModel
from eqjax.models.structure import Structure
from eqjax.problem.choice import design_for
from eqjax.problem.from_data import DataLike, as_data
from eqjax.problem.given_values import by_group, checked_params
from eqjax.problem.parameterize import parameterize
from eqjax.problem.planned import reported_rows

Params = Mapping[str, Any]


@lru_cache(maxsize=256)
def _unmapped(structure: Structure) -> Structure:
    """Return the same structure with its parameters as their own coordinates."""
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
    return model.ties.gather(likelihood.slope(model, point, sample).score)[0]


@Program
def _observed_information(model: Parameterization, sample: Sample, point: Point) -> Float[Array, "slots slots"]:
    return model.ties.dense(likelihood.expand(model, point, sample).information)[0]


@Program
def _expected_information(model: Parameterization, sample: Sample, point: Point) -> Float[Array, "slots slots"]:
    return model.ties.dense(likelihood.fisher_information(model, point))[0]


def _design_as_written(data: Data, specification: OneModel) -> Design:
    """Return a design in which every coefficient of the mean has a row, and means what the user takes it for."""
    mean, structure = specification.mean, specification.model.structure
    needs_occasions = kind_of(mean).fits_every_cell and structure.rotation.is_exchangeable
    design = design_for(specification, data, [library.unstructured] if needs_occasions else [])
    return replace(design, means={mean: design.means[mean].as_written()})


def _slot_names(model: Parameterization, groups: tuple[str, ...], terms: tuple[str, ...]) -> tuple[str, ...]:
    rows, ties = model.labels(), model.ties
    labels = [f"{name}[{row - rows.index(name)}]" if rows.count(name) > 1 else name for row, name in enumerate(rows)]
    if terms and model.mean_rows:
        labels[-len(terms) :] = [f"mean[{term}]" for term in terms]
    names = {
        slot: labels[row] if ties.tied[group, row] else f"{labels[row]} ({groups[group]})"
        for (group, row), slot in np.ndenumerate(ties.slots)
    }
    return tuple(names[slot] for slot in range(ties.size))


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

    Example:
        >>> import eqjax
        >>> likelihood = eqjax.Likelihood(eqjax.example(), eqjax.structures.compound_symmetry, estimator="reml")
        >>> at = {"variance": 5.0, "correlation": 0.5}
        >>> likelihood.score(at).shape, likelihood.observed_information(at).shape
        ((4,), (4, 4))
    """

    @float64()
    def __init__(self, data: DataLike, structure: Structure, *, mean: str = "constant", estimator: str = "ml") -> None:
        specification = OneModel.of(Model(structure), mean, estimator)
        data = reported_rows(as_data(data), specification)
        design = _design_as_written(data, specification)
        model = specification.at(design.structure_times, len(design.n), data.factors).model
        mapped = parameterize(model, mean, design, data.groups, reml=estimator == "reml", absorb=False)
        limits.require_parameters(str(model), 0, 0, mapped.ties.size)

        self._structure, self._design, self._groups = model.structure, design, data.groups
        origin, width = np.zeros(mapped.origin.shape), np.ones(mapped.origin.shape)
        self._model = replace(mapped, structure=_unmapped(model.structure), origin=origin, width=width)
        self._sample = design.as_fitted(mean, mapped.blocks)(design.sample_of(data, mean, centred=False)[0])
        self._constant = loglik_constant(mapped, design, mean, estimator, 1.0)
        self._columns = design.means[mean].columns
        self.names = _slot_names(mapped, data.groups, () if self._columns is None else self._columns.names)

    def _at(self, params: Params, program: Program, *more: np.ndarray) -> SameKind:
        require_float64_if_traced(list(params.values()))
        model, groups = self._model, self._groups
        for name in params:
            require_choice("parameter", name, dict.fromkeys([*self._structure.domains, *model.labels()]))
        with float64():
            values = checked_params("the given", self._structure, params, self._design, groups)
            if "mean" in params:
                values["mean"] = by_group("mean", params["mean"], (model.mean_rows,), len(groups))
                if self._columns is not None and np.size(params["mean"]) != model.mean_rows:
                    raise DataError(f"'mean' takes the {model.mean_rows} coefficients of all groups as one list.")
            answer = program(model, self._sample, _point(model, self._sample, values), *more)
            return answer if is_traced(answer) else np.array(to_host(answer))

    def loglik(self, params: Params) -> SameKind:
        """Return the log-likelihood, with the 2 pi constant; under REML, as nlme defines it."""
        value = self._at(params, _loglik) + self._constant
        return value if is_traced(value) else float(value)

    def score(self, params: Params) -> SameKind:
        """Return the gradient of the log-likelihood."""
        return self._at(params, _score)

    def observed_information(self, params: Params) -> SameKind:
        """Return minus the Hessian of the log-likelihood."""
        return self._at(params, _observed_information)

    def expected_information(self, params: Params) -> SameKind:
        """Return Fisher's information."""
        return self._at(params, _expected_information)

    def _positions(self) -> np.ndarray:
        if self._model.restricted:
            raise DataError("The canonical form is that of the full likelihood. Use estimator='ml'.")
        return canonical.positions(self._model, self._sample)

    @float64()
    def sufficient_statistics(self) -> np.ndarray:
        """Return t: for each block of the rotated data, its sums, and then its sums of squares and products.

        For compound symmetry with a constant mean these are, each by group, the sums of sqrt(p) times the
        subject means, their sums of squares, and the sums of squares within subjects.
        """
        return np.array(to_host(canonical.statistic(self._model, self._sample, self._positions())))

    def canonical_parameter(self, params: Params) -> SameKind:
        """Return the derivative of the log-likelihood in t, in which it is linear."""
        return self._at(params, canonical.parameter, self._positions())

    def tau(self, params: Params) -> SameKind:
        """Return the expectation of t."""
        return self._at(params, canonical.tau, self._positions())

    def omega(self, params: Params) -> SameKind:
        """Return the covariance of t: the inverse of the canonical parameter's derivative in tau."""
        positions = self._positions()
        limits.require_parameters("saturated in every pattern of gaps", 0, 0, len(positions))
        return self._at(params, canonical.omega, positions)
