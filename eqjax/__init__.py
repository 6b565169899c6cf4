"""Do these groups share a covariance structure, and can the p-value be trusted when the samples are small?

Start with `read` and `hypotest` for data, or `simulate` and `power` for a design.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

# Names load on first use, so that `eqjax --help` and reading a file do not wait for JAX.
_HOMES = {
    "Data": "data.container",
    "DataError": "errors",
    "FitError": "errors",
    "Hypothesis": "models.model",
    "Likelihood": "inference.pieces",
    "Model": "models.model",
    "Result": "inference.result",
    "Simulation": "simulation.simulate",
    "example": "data.example",
    "hypotest": "inference.hypotest",
    "interval": "models.domains",
    "nonnegative": "models.domains",
    "positive": "models.domains",
    "power": "simulation.power",
    "read": "data.reader",
    "real": "models.domains",
    "sample_size": "simulation.power",
    "simulate": "simulation.simulate",
    "study": "simulation.grid",
    "structure": "models.structure",
}
_MODULES = ("plot", "structures", "theory")

__all__ = sorted([*_HOMES, *_MODULES])


def __getattr__(name: str) -> _Any:
    if name in _MODULES:
        return _import_module(f"eqjax.{name}")
    if name in _HOMES:
        return getattr(_import_module(f"eqjax.{_HOMES[name]}"), name)
    if name == "__version__":
        return _import_module("importlib.metadata").version("eqjax")
    raise AttributeError(f"module 'eqjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
