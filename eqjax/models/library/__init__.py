"""The built-in structures: each a covariance function, its domains, and starting values from moments."""

import re

from eqjax.errors import DataError, require_choice
from eqjax.models.library.components import agreement, components, rater_components
from eqjax.models.library.general import (
    huynh_feldt,
    scaled_matrix,
    spherical_differences,
    unstructured,
    variances_and_correlations,
)
from eqjax.models.library.instruments import (
    instrument_effects,
    instrument_reliabilities,
    instruments,
    separate_instruments,
)
from eqjax.models.library.kronecker import product
from eqjax.models.library.serial import (
    antedependence,
    ar1,
    arma11,
    continuous_ar1,
    heterogeneous_ar1,
    heterogeneous_toeplitz,
    toeplitz,
)
from eqjax.models.library.subjects import (
    compound_symmetry,
    heterogeneous_compound_symmetry,
    random_effects,
    random_slope,
    spherical,
)
from eqjax.models.structure import Structure

__all__ = [
    "agreement",
    "antedependence",
    "ar1",
    "arma11",
    "components",
    "compound_symmetry",
    "continuous_ar1",
    "heterogeneous_ar1",
    "heterogeneous_compound_symmetry",
    "heterogeneous_toeplitz",
    "huynh_feldt",
    "instrument_effects",
    "instrument_reliabilities",
    "instruments",
    "named",
    "random_effects",
    "random_slope",
    "rater_components",
    "scaled_matrix",
    "separable",
    "separate_instruments",
    "spherical",
    "spherical_differences",
    "toeplitz",
    "unstructured",
    "variances_and_correlations",
]

PUBLIC = (
    spherical,
    compound_symmetry,
    heterogeneous_compound_symmetry,
    random_effects,
    random_slope,
    ar1,
    heterogeneous_ar1,
    continuous_ar1,
    arma11,
    toeplitz,
    heterogeneous_toeplitz,
    antedependence(1),
    unstructured,
)


def separable(first: Structure | str = "unstructured", second: Structure | str = "unstructured") -> Structure:
    """Return the Kronecker product of two structures, one for each factor within a subject.

    The parameters are the parts', with `first_` or `second_` before their names. The first part carries the scale, so
    the second's variance, or its first one, is held at 1. SAS's UN@AR(1) is `separable("unstructured", "ar1")`.

    Example:
        >>> from eqjax import structures
        >>> list(structures.separable("unstructured", "ar1").domains)
        ['first_covariance', 'second_variance', 'second_correlation']
    """
    return product(named(first), named(second))


def named(given: object) -> Structure:
    """Return a structure, given itself or its name. "antedependence" without an order means the first."""
    if isinstance(given, Structure):
        return given
    if not isinstance(given, str):
        raise DataError(f"Expected a structure or its name, not {given!r}.")
    if order := re.fullmatch(r"antedependence(?:\((\d{1,4})\))?", given):
        return antedependence(int(order[1] or 1))
    if terms := re.fullmatch(r"components\((.*)\)", given):
        return components(*(term.strip() for term in terms[1].split(",")))
    if parts := re.fullmatch(r"separable(?:\(([^,]*),([^,]*)\))?", given):
        return separable(*(part.strip() for part in parts.groups() if part is not None))
    known = {structure.name: structure for structure in PUBLIC}
    require_choice("structure", given, known)
    return known[given]
