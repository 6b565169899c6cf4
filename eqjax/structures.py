"""The built-in covariance structures, for use in `eqjax.Model`."""

from eqjax.models.library import (
    antedependence,
    ar1,
    arma11,
    components,
    compound_symmetry,
    continuous_ar1,
    heterogeneous_ar1,
    heterogeneous_compound_symmetry,
    heterogeneous_toeplitz,
    random_effects,
    random_slope,
    separable,
    spherical,
    toeplitz,
    unstructured,
)

__all__ = [
    "antedependence",
    "ar1",
    "arma11",
    "components",
    "compound_symmetry",
    "continuous_ar1",
    "heterogeneous_ar1",
    "heterogeneous_compound_symmetry",
    "heterogeneous_toeplitz",
    "random_effects",
    "random_slope",
    "separable",
    "spherical",
    "toeplitz",
    "unstructured",
]
