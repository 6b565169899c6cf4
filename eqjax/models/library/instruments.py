"""The structures of several instruments that read the same subjects. Their times say which took each reading."""

from collections.abc import Callable, Mapping
from functools import cache
from math import comb
from typing import Any

import numpy as np
from jax import Array

from eqjax.backend import linalg
from eqjax.backend.namespace import xp
from eqjax.design.rotations.levels import Instruments
from eqjax.design.rotations.rotation import Moments
from eqjax.models.domains import Domain, Interval, Nonnegative, Positive
from eqjax.models.library.common import COMPONENT, correlations
from eqjax.models.matrix_domains import Correlations, Semidefinite
from eqjax.models.structure import Params, Structure


def _structure(
    name: str, count: int, domains: Mapping[str, Domain], effects: Callable[..., Array], **known: Any
) -> Structure:
    """`effects(**parameters)` is the covariance of a subject's effects on the instruments."""

    def covariance(times: Array, **params: Array) -> Array:
        member = 1.0 * (xp.asarray(times)[:, None] == np.arange(count))
        return member @ effects(**params) @ member.T + xp.diag(member @ params["error_variance"])

    def effects_and_errors(**params: Array) -> tuple[Array, Array]:
        return effects(**params), params["error_variance"]

    fingerprint = known.pop("fingerprint", f"{name}({count})")
    rotation = Instruments(count)
    return Structure(
        name, covariance, domains, False, fingerprint, rotation=rotation, effects=effects_and_errors, **known
    )


@cache
def instruments(count: int) -> Structure:
    """Return the structure of two instruments that see the same effect of a subject, as in Kallenberg et al."""

    def starts(moments: Moments, times: Array) -> list[Params]:
        # The likelihood can peak with the subjects' variation credited to either instrument, or to neither.
        errors, subject, shares = moments.variance, xp.maximum(moments.covariance, 0.0), np.array([0.2, 2.0])
        tilted = [
            {"subject_variance": subject + errors[i] / 2, "error_variance": errors * share}
            for i, share in enumerate((shares, shares[::-1]))
        ]
        return [{"subject_variance": subject, "error_variance": errors}, *tilted]

    def effects(subject_variance: Array, error_variance: Array) -> Array:
        return subject_variance[..., None, None] * np.ones((count, count))

    domains = {"subject_variance": COMPONENT, "error_variance": Nonnegative(count, power=2)}
    known = {"starts": starts, "fingerprint": "instruments", "rebuild": (instruments, (count,))}
    return _structure("instruments", count, domains, effects, **known)


@cache
def instrument_effects(count: int) -> Structure:
    """Return the structure with any `subject_covariance` of the instruments, and each one's `error_variance`."""

    def starts(moments: Moments, times: Array) -> list[Params]:
        return [{"subject_covariance": moments.matrix, "error_variance": moments.variance}]

    domains = {"subject_covariance": Semidefinite(count, power=2), "error_variance": Positive(count, power=2)}
    known = {"starts": starts, "least_occasions": count + 1, "rebuild": (instrument_effects, (count,))}
    return _structure("instrument_effects", count, domains, lambda subject_covariance, **_: subject_covariance, **known)


@cache
def separate_instruments(count: int) -> Structure:
    """Return the structure that treats each instrument as if it had subjects of its own."""

    def starts(moments: Moments, times: Array) -> list[Params]:
        return [{"subject_variance": linalg.diagonal(moments.matrix), "error_variance": moments.variance}]

    def effects(subject_variance: Array, error_variance: Array) -> Array:
        return subject_variance[..., None] * np.eye(count)

    domains = {"subject_variance": Nonnegative(count, power=2), "error_variance": Positive(count, power=2)}
    known = {"starts": starts, "least_occasions": count + 1, "rebuild": (separate_instruments, (count,))}
    return _structure("separate_instruments", count, domains, effects, errors_alone=True, **known)


@cache
def instrument_reliabilities(count: int) -> Structure:
    """Return `instrument_effects` by each one's `reliability`, and the `subject_correlation` of each pair's effects."""
    pairs = Correlations(comb(count, 2), power=0)

    def starts(moments: Moments, times: Array) -> list[Params]:
        own, errors = linalg.diagonal(moments.matrix), moments.variance
        between = correlations(moments)[np.tril_indices(count, -1)]
        return [{"reliability": own / (own + errors), "error_variance": errors, "subject_correlation": between}]

    def effects(reliability: Array, error_variance: Array, subject_correlation: Array) -> Array:
        deviations = xp.sqrt(error_variance * reliability / (1 - reliability))
        return linalg.outer(deviations, deviations) * pairs.matrix(subject_correlation)

    domains = {
        "reliability": Interval(count, power=0),
        "error_variance": Positive(count, power=2),
        "subject_correlation": pairs,
    }
    known = {"starts": starts, "least_occasions": count + 1, "rebuild": (instrument_reliabilities, (count,))}
    return _structure("instrument_reliabilities", count, domains, effects, **known)
