"""The arguments of `hypotest`, apart from the data."""

from dataclasses import dataclass

from eqjax.models.model import Hypothesis
from eqjax.models.structure import Structure


@dataclass(frozen=True, kw_only=True)
class Request:
    """`hypotest` describes each field."""

    hypothesis: str | Hypothesis
    mean: str | None
    estimator: str | None
    tests: tuple[str, ...] | None
    resamples: int | None
    seed: int
    nuisance: str
    normal: bool
    alternative: str = "two-sided"
    control: object = None
    structure: Structure | str | None = None
    correlation: float | None = None
    margin: float | None = None
    effect: str | None = None
