"""A covariance structure: a function of the times and of named parameters."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, SupportsIndex

from jax import Array

from eqjax.backend.disk_cache import UNCACHED
from eqjax.design.rotations.dense import DENSE
from eqjax.design.rotations.rotation import Moments, Rotation, Term
from eqjax.errors import DataError
from eqjax.models.domains import Domain

Params = Mapping[str, Array]


@dataclass(frozen=True, eq=False, repr=False)
class Structure:
    """A family of covariance matrices. Make one with `eqjax.structure`; call it to get a matrix."""

    name: str
    function: Callable[..., Array]
    domains: Mapping[str, Domain]
    user_defined: bool = True
    fingerprint: str = ""  # equal for structures that compute the same; a user's gets one from `identity.fingerprinted`
    opaque: bool = False  # its fingerprint may miss an edit, so its programs are not kept between processes
    # The rest is what the built-in structures know of themselves.
    starts: Callable[[Moments, Array], Sequence[Params]] | None = None  # from one group's moments, and the times
    rotation: Rotation = DENSE
    effects: Callable[..., tuple[Array, Array]] | None = None  # for random effects: G, and the errors' variances
    terms: Mapping[str, Term] = field(default_factory=dict)  # the parameters that are variances of random intercepts
    by_term: Callable[..., dict[Term, Array]] | None = None  # the variance of each of its rotation's terms
    chain: Callable[..., tuple[Array, Array]] | None = None  # a Markov one's variances, and correlations of neighbours
    least_freedom: Callable[[int], int] = lambda p: 1  # the subjects, less one, that a fit needs
    least_occasions: int = 2  # on one subject, for its parameters to be identified
    pointwise: bool = False  # a covariance depends on its two times alone, and not on the list of occasions
    exact_start: bool = False  # on complete data, under its own rotation, its start is the maximum
    reads: Literal["", "order", "steps", "times"] = ""  # what it takes from the occasions; steps must be even
    saturated: bool = False  # it holds every covariance matrix
    errors_alone: bool = False  # it leaves out how the instruments' effects on a subject go together
    parts: "tuple[Structure, Structure] | None" = None  # of a Kronecker product
    rebuild: tuple[Callable[..., "Structure"], tuple[Any, ...]] | None = None  # how it is unpickled

    def __call__(self, times: Any, *args: Any, **params: Any) -> Array:
        return self.function(times, *args, **params)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return self.rebuild or super().__reduce_ex__(protocol)

    def __repr__(self) -> str:
        """Return a text that also tells structures apart in the cache of compiled programs."""
        mark = "" if self.fingerprint in ("", self.name) else f" {self.fingerprint}"
        if self.opaque:
            mark += f" {UNCACHED}"
        return f"<structure {self.name}({', '.join(self.domains)}){mark}>"


def structure(**domains: Domain) -> Callable[[Callable[..., Array]], Structure]:
    """Turn `function(times, **parameters) -> p x p matrix`, written with `jax.numpy`, into a structure.

    Each keyword names a parameter and gives its domain: `positive()`, `nonnegative()`,
    `interval(lower, upper)`, `real()`, `covariance_matrix()` or `correlation_matrix()`.
    Derivatives and starting values are found for you.

    Example:
        >>> import jax.numpy as jnp
        >>> import eqjax
        >>> @eqjax.structure(variance=eqjax.positive(), decay=eqjax.interval(0, 1))
        ... def exponential(times, variance, decay):
        ...     return variance * decay ** jnp.abs(times[:, None] - times[None, :])
        >>> exponential(jnp.array([0.0, 2.0]), variance=4.0, decay=0.5).tolist()
        [[4.0, 1.0], [1.0, 4.0]]
    """
    if not domains:
        raise DataError("A structure needs a parameter, as in @eqjax.structure(variance=eqjax.positive()).")
    for name, domain in domains.items():
        if not isinstance(domain, Domain):
            raise DataError(
                f"Parameter {name!r} has {domain!r} for a domain. Use eqjax.positive(), "
                "eqjax.nonnegative(), eqjax.interval(lower, upper) or eqjax.real(); or for a matrix, "
                "eqjax.covariance_matrix() or eqjax.correlation_matrix()."
            )
    if "mean" in domains:
        raise DataError("The parameter name 'mean' is kept for the mean of the data. Choose another.")

    def decorate(function: Callable[..., Array]) -> Structure:
        name = getattr(function, "__name__", "structure")
        try:
            inspect.signature(function).bind(None, **domains)
        except TypeError as error:
            raise DataError(
                f"{name} must take the times first, and then the parameters {', '.join(domains)}: {error}."
            ) from None
        return Structure(name, function, domains)

    return decorate
