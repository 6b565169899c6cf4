"""A user's test or distribution in a simulation. It runs on the device if JAX can trace it, and else on the host."""

import hashlib
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from eqjax.backend import batches, lapack
from eqjax.backend.aliases import Tensor
from eqjax.backend.policy import Batch
from eqjax.backend.programs import Program
from eqjax.errors import DataError
from eqjax.models.functions import Computation, name_of
from eqjax.models.identity import fingerprint_of_trace
from eqjax.procedures.answer import TestResult
from eqjax.procedures.base import Outcomes, Replicates, Test
from eqjax.procedures.observed import Observed
from eqjax.procedures.setting import Setting
from eqjax.resampling.variates import Stream, indices
from eqjax.simulation.truth import Truth

_TRIALS = 4  # of a function, before any work
_TRIAL_DRAWS = 100_000
_WORK_A_READING, _WORK_ON_HOST = 20, 20_000
_in_turn = threading.Lock()  # a user's function on the host need not be safe in threads


@Program
def _traced(argument: Array, *, computation: Computation) -> Array:
    return computation.values(argument)  # type: ignore[arg-type]


def _text_of(function: object) -> list[str]:
    """Return the names and constants in a function's code. Unlike its bytes, those outlast a version of Python."""
    code = getattr(function, "__code__", function)
    inner = (_text_of(each) if hasattr(each, "co_names") else [repr(each)] for each in getattr(code, "co_consts", ()))
    return [*getattr(code, "co_names", ()), *(text for texts in inner for text in texts if "frozenset" not in text)]


class OwnFunction:
    """A user's function, as one of a vector.

    Args:
        what: Its kind and its name, for messages.
        call: Calls it on one vector, in NumPy or JAX.
        trials: Some vectors that it may be given.
        shape: That of its result.
    """

    def __init__(
        self, what: str, function: object, call: Callable[[Any], Any], trials: np.ndarray, shape: tuple[int, ...]
    ) -> None:
        self.what, self._call, self.shape = what, call, shape
        self.computation = self._computation(jax.ShapeDtypeStruct(trials.shape[1:], trials.dtype))
        if self.computation is not None:
            self.fingerprint = self.computation.fingerprint
            return
        # Its answers show what it reads from elsewhere, unless it has random numbers of its own.
        first, second = ([f"{value:.7e}" for value in self.on_host(trials).ravel()] for _ in range(2))
        content = what, _text_of(function), first if first == second else None
        self.fingerprint = hashlib.sha256(repr(content).encode()).hexdigest()

    @property
    def note(self) -> str:
        return f"{self.what} ran on the host, one replicate at a time, which is slower. With jax.numpy it would not."

    def _checked(self, result: Any) -> Any:
        is_array = isinstance(result, np.ndarray | np.generic | Array | float | int) and not isinstance(result, bool)
        if (
            not is_array
            or np.dtype(getattr(result, "dtype", float)).kind not in "fiu"
            or np.shape(result) not in (self.shape, self.shape or (1,))
        ):
            found = f"an array of shape {np.shape(result)}" if is_array else f"a {type(result).__name__}"
            wanted = f"real numbers of the shape that it is given, {self.shape}" if self.shape else "one p-value"
            raise DataError(f"{self.what} must return {wanted}, and it returned {found}.")
        return (jnp if isinstance(result, Array) else np).reshape(result, self.shape).astype(float)

    def _computation(self, argument: jax.ShapeDtypeStruct) -> Computation | None:
        frozen, again = (jax.jit(lambda vector: self._checked(self._call(vector))) for _ in range(2))
        try:
            traces = [each.trace(argument).jaxpr for each in (frozen, again)]
        except Exception:  # the host then shows whether the function itself is at fault
            return None
        first, second = (fingerprint_of_trace(trace, self.what) for trace in traces)
        if first != second:  # it draws random numbers with NumPy, which a trace would keep for every replicate
            return None
        values = (
            partial(lapack.unbatched(lambda _, vector: frozen(vector)), ())
            if lapack.is_called_by(traces[0])
            else frozen
        )
        return Computation(first, None, frozenset(), values)

    def on_host(self, arguments: Iterable[np.ndarray]) -> np.ndarray:
        results = []
        with _in_turn:
            for argument in arguments:
                try:
                    result = self._call(argument)
                except Exception as error:
                    raise DataError(f"{self.what} failed: {type(error).__name__}: {error}") from error
                results.append(self._checked(result))
        return np.array(results)

    def over(self, arguments: Tensor, count: int, batch: Batch) -> Tensor:
        """Return the results for a batch, whose replicates are the last axis."""
        if self.computation is not None:
            return _traced.over(batch, count, (), (arguments,), computation=self.computation)
        results = np.zeros((*self.shape, batch.capacity))
        results[..., :count] = self.on_host(np.ascontiguousarray(batches.fetch(arguments, slice(count)).T)).T
        return results


@dataclass(frozen=True, eq=False)
class OwnTest(Test):
    function: OwnFunction

    @property
    def needs_fits(self) -> bool:
        return False

    @property
    def needs_readings(self) -> bool:
        return True

    @property
    def work(self) -> int:
        return _WORK_A_READING * self.problem.design.observations + _WORK_ON_HOST * (self.function.computation is None)

    def on_data(self, observed: Observed) -> TestResult:
        raise DataError(f"{self.function.what} is for simulations. Call it on your data yourself.")

    def on_replicates(self, replicates: Replicates) -> Outcomes:
        count, readings = len(replicates.span), replicates.drawn.readings
        assert readings is not None
        pvalues = batches.fetch(self.function.over(readings, count, replicates.batch), slice(count))
        if (wrong := pvalues[(pvalues < -1e-12) | (pvalues > 1 + 1e-12)]).size:
            raise DataError(f"{self.function.what} returned {wrong[0]:g}, and a p-value lies between 0 and 1.")
        return replicates.outcomes(pvalues, pvalues.clip(0, 1))


def own_test(function: Callable[..., object], setting: Setting, truth: Truth) -> OwnTest:
    """Return the test that gives a function each group's readings, with their true means and NaN for the gaps."""
    problem, readings = setting.problem, setting.problem.layout.readings
    means = truth.of_readings(problem.mean) - truth.centres(problem.mean)  # the part that a sampler leaves out
    places = np.full((len(readings.group), 1 + max(readings.occasion.max(), readings.position.max())), -1)
    places[readings.subject, readings.position if readings.repeated_rows.size else readings.occasion] = np.arange(
        len(means)
    )
    by_group = [places[readings.group == group] for group in range(len(problem.groups))]
    by_group = [own[:, : 1 + np.flatnonzero((own >= 0).any(0)).max()] for own in by_group]

    def call(drawn: Any) -> object:
        values, where = drawn * problem.unit + means, drawn.__array_namespace__().where
        return function([where(own < 0, np.nan, values[own]) for own in by_group])

    generator = np.random.RandomState(0)  # its numbers are the same in every version of NumPy
    trials = generator.normal(size=(_TRIALS, len(means))) + generator.normal(size=len(places))[readings.subject]
    name = name_of(function)  # type: ignore[arg-type]
    return OwnTest(name, setting, OwnFunction(f"The test {name}", function, call, trials, ()))


class OwnDistribution:
    """A `function(key, shape)` that gives all of a replicate's variates at once. Its key is two 32-bit numbers."""

    def __init__(self, function: Callable[..., object], slots: int) -> None:
        what, keys = f"The distribution {name_of(function)}", np.arange(2 * _TRIALS, dtype=np.uint32).reshape(-1, 2)  # type: ignore[arg-type]
        self.function = OwnFunction(what, function, lambda key: function(key, (slots,)), keys, (slots,))
        many = OwnFunction(what, function, lambda key: function(key, (_TRIAL_DRAWS,)), keys[:0], (_TRIAL_DRAWS,))
        _require_standard(what, *many.on_host(keys[:2]))

    def variates(self, key: np.ndarray, span: range, batch: Batch) -> Tensor:
        bits = Stream(key, indices(span, batch)).bits(np.zeros(1, int))  # no other variate has the slot 0
        return self.function.over(np.stack([bits >> 32, bits]).astype(np.uint32), len(span), batch)


def _require_standard(what: str, draws: np.ndarray, other_draws: np.ndarray) -> None:
    """Heavy tails make a sample's variance fall short more often than not, so that side has more room."""
    if not np.isfinite(draws).all():
        raise DataError(f"{what} must return finite numbers.")
    if np.array_equal(draws, other_draws):
        raise DataError(f"{what} gives the same draws for two keys, so all replicates would be one. Draw from the key.")
    mean, variance, error = draws.mean(), draws.var(), 6 * np.std(draws**2) / np.sqrt(len(draws))
    if abs(mean) > 0.03 or not 1 - max(error, 0.25) < variance < 1 + max(error, 0.05):
        raise DataError(
            f"{what} has a mean of about {mean:.2f} and a variance of about {variance:.2f}. They must be 0 and 1, for "
            "the data to have the truth's covariance."
        )
