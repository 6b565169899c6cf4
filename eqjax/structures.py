"""The built-in covariance structures, for use in `eqjax.Model`."""

from eqjax.models.library import (
    antedependence,
    ar1,
    compound_symmetry,
    continuous_ar1,
    heterogeneous_compound_symmetry,
    random_effects,
    spherical,
    toeplitz,
    unstructured,
)

__all__ = [
    "antedependence",
    "ar1",
    "compound_symmetry",
    "continuous_ar1",
    "heterogeneous_compound_symmetry",
    "random_effects",
    "spherical",
    "toeplitz",
    "unstructured",
]
