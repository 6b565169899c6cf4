"""Models (a structure, with ties and fixed values) and hypotheses (two models)."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from eqjax.design.mean_kinds import MEANS, is_formula
from eqjax.errors import DataError, require_choice, unknown
from eqjax.models.functions import Function, checked_function, name_of
from eqjax.models.structure import Structure

_MOST_SHOWN = 12


def require_mean(mean: object) -> None:
    if not (isinstance(mean, str) and (is_formula(mean) or mean in MEANS)):
        raise DataError(f"{unknown('mean', mean, MEANS)} Or give a formula, such as '~ group * time + age'.")


def _shown(value: Any) -> str:
    if isinstance(value, Mapping):
        return " and ".join(f"{_shown(own)} in {str(group)!r}" for group, own in value.items())
    if isinstance(value, str) or not np.iterable(value):
        return "free" if value is None else f"{value:.10g}" if isinstance(value, Real) else str(value)
    shown = list(map(_shown, value))
    return f"[{', '.join(shown if len(shown) <= _MOST_SHOWN else [*shown[:_MOST_SHOWN], '...'])}]"


@dataclass(frozen=True, eq=False)
class Model:
    """A covariance structure for every group, with some parameters tied or fixed.

    Args:
        shared: Parameter names tied across all groups, or "all". To tie only some groups, map a name to their
            labels, or to several lists of labels: `{"correlation": ["A", "B"]}`.
        fixed: Name to value. A value may be a mapping from group label to value, to fix those groups alone.
            In a list for a vector of separate entries, None leaves that entry free.
        equal: Vector parameters whose entries are all equal within a group. To tie only some entries, map a name
            to their positions.
        mean: This model's own mean or formula, for a hypothesis about means. By default the test's `mean` is used.

    In `shared` and `fixed`, a function of the parameters may stand for a name. It is written with `jax.numpy`, and
    receives what `fit.params` holds: an array for each name, with the groups first. To be shared, it must give one
    value for each group.

    Example:
        >>> import eqjax
        >>> print(eqjax.Model(eqjax.structures.ar1, shared=["correlation"]))
        ar1 (shared correlation)
        >>> def error_variance(params):
        ...     return params["variance"] * (1 - params["correlation"])
        >>> print(eqjax.Model(eqjax.structures.compound_symmetry, shared=[error_variance]))
        compound_symmetry (shared error_variance)
    """

    structure: Structure
    _: KW_ONLY
    shared: str | Iterable[str | Function] | Mapping[str | Function, Any] = ()
    fixed: Mapping[Any, Any] | None = None
    equal: str | Iterable[str] | Mapping[str, Any] = ()
    mean: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.structure, Structure):
            raise DataError(
                f"A Model needs a structure, not {self.structure!r}. Take one from eqjax.structures "
                "(antedependence needs its order), or decorate your function with @eqjax.structure."
            )
        if not isinstance(self.fixed or {}, Mapping):
            raise DataError(f"fixed must map parameter names to values, not {self.fixed!r}.")
        for option in ("shared", "equal"):
            names = getattr(self, option) or ()
            if isinstance(names, str):
                names = self.structure.domains.keys() if (option, names) == ("shared", "all") else [names]
            elif callable(names):
                names = [names]
            object.__setattr__(self, option, dict(names) if isinstance(names, Mapping) else tuple(names))
        object.__setattr__(self, "fixed", dict(self.fixed or {}))
        for name in (*self.equal, *(name for name in (*self.shared, *(self.fixed or ())) if not callable(name))):
            require_choice(f"parameter of {self.structure.name}", name, self.structure.domains)
        for name in self.equal:
            domain = self.structure.domains[name]
            if domain.size is None or not domain.elementwise:
                raise DataError(f"equal takes vectors of separate entries, and {name!r} is not one.")
        if self.mean is not None:
            require_mean(self.mean)

    @property
    def names_groups(self) -> bool:
        """Whether some tie or value is given for particular groups."""
        by_label = any(isinstance(given, Mapping) for given in (self.shared, *(self.fixed or {}).values()))
        return by_label or any(map(callable, self.fixed or ()))

    @property
    def shares_all(self) -> bool:
        """Whether it ties every parameter across all the groups."""
        return isinstance(self.shared, tuple) and set(self.shared) >= set(self.structure.domains)

    @property
    def functions(self) -> list[Function]:
        """The functions of the parameters that it shares or fixes."""
        return [name for name in dict.fromkeys([*self.shared, *(self.fixed or ())]) if callable(name)]

    def with_checked_functions(self, p: int, groups: int) -> "Model":
        """Return the model with its functions checked, and held to what they compute now."""
        if not self.functions:
            return self
        checked: dict[Any, Any] = {
            given: checked_function(given, self.structure, p, groups) for given in self.functions
        }
        shared: Any = [checked.get(name, name) for name in self.shared]
        if isinstance(self.shared, Mapping):
            shared = dict(zip(shared, self.shared.values(), strict=True))
        fixed = {checked.get(name, name): value for name, value in (self.fixed or {}).items()}
        return replace(self, shared=shared, fixed=fixed)

    def __str__(self) -> str:
        return self._described(list(self.fixed or ()))

    @property
    def fixed_values(self) -> list[str]:
        """Each fixed value, in words."""
        return [f"{name_of(name)} = {_shown(value)}" for name, value in (self.fixed or {}).items()]

    @property
    def fixed_content(self) -> str:
        """A text that is the same for models that fix the same things at the same values."""
        return repr([(getattr(name, "computation", name), value) for name, value in (self.fixed or {}).items()])

    def with_values(self) -> str:
        """Return the model in words, with the values that it fixes."""
        return self._described(self.fixed_values)

    def _described(self, fixed: Iterable[str | Function]) -> str:
        options = {"shared": self.shared, "fixed": fixed, "equal": self.equal}
        said = [f"{option} {', '.join(map(name_of, names))}" for option, names in options.items() if names]
        return self.structure.name + (f" ({'; '.join(said)})" if said else "")


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A null model, the alternative that holds it, and optionally a name to print.

    Example:
        >>> from eqjax import Hypothesis, Model, structures
        >>> print(Hypothesis(Model(structures.ar1, shared="all"), Model(structures.ar1)))
        ar1 (shared variance, correlation) against ar1
    """

    null: Model
    alternative: Model
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        for role, model in (("null", self.null), ("alternative", self.alternative)):
            if not isinstance(model, Model):
                raise DataError(f"The {role} must be an eqjax.Model, not {model!r}. Write Model(structure).")

    def __str__(self) -> str:
        return self.name or f"{self.null} against {self.alternative}"
