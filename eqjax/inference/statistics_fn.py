"""`statistics_fn`: the core as a pure function of raw arrays, for researchers who bring their own data generator."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from eqjax.backend.precision import float64, is_traced, require_float64_if_traced
from eqjax.backend.programs import Program, to_host
from eqjax.core.analysis import FAILED, analyse
from eqjax.data.container import Data
from eqjax.design.means import fitted_cells
from eqjax.design.measurements import Table
from eqjax.design.patterns import PatternDesign
from eqjax.design.regression import RegressionDesign
from eqjax.design.sample import Sample
from eqjax.errors import DataError, require_choice
from eqjax.models.model import Hypothesis
from eqjax.models.named import ask
from eqjax.models.structure import Structure
from eqjax.problem.battery import LIKELIHOOD_TESTS, Battery, select
from eqjax.problem.planned import plan
from eqjax.problem.problem import formulate
from eqjax.problem.solve import first_effort

Centring = Callable[[Any], Any]  # from all the subjects' rows to their values less a fitted mean
Summary = Callable[[Any], Sample]


def statistics_fn(
    hypothesis: str | Hypothesis,
    *,
    n: int | Sequence[int] | None = None,
    p: int | Sequence[int] | None = None,
    times: Iterable[float] | None = None,
    design: Data | None = None,
    mean: str | None = None,
    estimator: str = "ml",
    tests: str | Iterable[str] | None = None,
    q: int | None = None,
    structure: Structure | str | None = None,
    correlation: float | None = None,
) -> Callable[[Sequence[Any]], dict[str, Any]]:
    """A pure JAX function from one data set to its likelihood statistics, for `jax.jit`, `vmap` and `grad`.

    The function takes a list with one subjects x occasions array for each group. It returns a dict with each
    test's statistic, as `hypotest` would give it, and `converged`. It raises nothing for bad values: where a fit
    fails, `converged` is False and the statistics are NaN. All but w are also NaN with an estimate on a boundary.
    Under a transform it needs JAX's float64 turned on.

    Args:
        hypothesis: A name or a `Hypothesis`.
        n, p, times, q: The design, as in `simulate`. Instruments' readings lie side by side in one array.
        design: Data whose group sizes, times, gaps and covariates are copied. Whatever the arrays hold in a gap is
            ignored. Without occasions, a subject's readings come first in its row, in the order of their times.
        mean, estimator, structure, correlation: As in `hypotest`.
        tests: Of w, w_star, w_star_star, score and wald. By default, all that apply.
    """
    if tests is not None:
        tests = [tests] if isinstance(tests, str) else list(tests)
        for name in tests:
            require_choice("likelihood test", name, LIKELIHOOD_TESTS)
    if isinstance(design, Data) and design.has_repeats:  # an array has a column for each of a subject's readings
        design = design.by_position()
    with float64():
        question, planned, labels, like = plan(
            ask(hypothesis, mean, estimator, structure, correlation), n, p, q, times, design
        )
        problem = formulate(question, planned, labels, 1.0, np.ones(len(labels)))
    battery = select(problem, tests, LIKELIHOOD_TESTS)
    for name in battery.names:
        if name != "w" and (reason := battery.lacks_law(name)):
            battery = battery.without(name, f"Here {reason}.")
    widths = np.full(len(labels), planned.p) if design is not None else planned.largest
    shapes = list(zip(planned.n.tolist(), widths.tolist(), strict=True))
    program = Program(_of_arrays(battery, like))

    def statistics(groups: Sequence[Any]) -> dict[str, Any]:
        require_float64_if_traced(groups)
        with float64():
            arrays = [jnp.asarray(each, float) if is_traced(each) else np.asarray(each, float) for each in groups]
            if (given := [each.shape for each in arrays]) != shapes:
                raise DataError(
                    f"Give a list with one subjects x occasions array for each group, of the shapes {shapes}, not "
                    f"{given}. For many data sets at once, use jax.vmap."
                )
            found = program(arrays)
            return found if is_traced(found) else {name: value[()] for name, value in to_host(found).items()}

    return statistics


def _cells(
    design: PatternDesign, like: Data | None
) -> tuple[np.ndarray, Int[np.ndarray, "groups terms subjects occasions"]]:
    """Of all the subjects' rows, one below another: which cells are observed, and where `Table` finds its own."""
    readings, order = None if like is None else like.readings, design.order
    seen = np.repeat(np.arange(design.p) < design.sizes[:, :1], design.n, axis=0)
    if readings is not None:
        seen = np.zeros_like(seen)
        seen[readings.subject, readings.occasion] = True
    cells, first = np.zeros((*design.subjects.shape, design.subjects.max(), design.p), int), 0
    for group, term in design.terms():
        subjects = order[first : (first := first + design.subjects[group, term])]
        columns = seen[subjects].nonzero()[1].reshape(len(subjects), -1)
        cells[group, term][: len(subjects), design.occasions(group, term)] = subjects[:, None] * design.p + columns
    return seen, cells


def _by_patterns(design: PatternDesign, like: Data | None, mean: str) -> tuple[Centring, Summary]:
    (seen, cells), table = _cells(design, like), Table.of(design)
    group_of = np.repeat(np.arange(len(design.n)), design.n)
    counts = np.add.reduceat(seen.astype(float), np.cumsum(design.n) - design.n)

    def centred(values: Array) -> Array:
        sums = jax.ops.segment_sum(jnp.where(seen, values, 0.0), group_of, len(design.n))
        return jnp.where(seen, values - fitted_cells(sums, counts, mean, design.instrument_of)[group_of], 0.0)

    return centred, lambda values: table.sample(values.ravel()[cells])


def _by_regression(design: RegressionDesign, mean: str) -> tuple[Centring, Summary]:
    cells, reduction = (design.readings.subject, design.readings.occasion), design.reduction
    return lambda values: design.columns[mean].residuals(values[cells]), lambda values: reduction.sample(
        reduction.split(values)
    )


def _of_arrays(battery: Battery, like: Data | None) -> Callable[..., dict[str, Array]]:
    problem, design, question = battery.problem, battery.problem.design, battery.problem.question
    if isinstance(design, RegressionDesign):
        centred, summarised = _by_regression(design, question.mean)
    else:
        assert isinstance(design, PatternDesign)
        centred, summarised = _by_patterns(design, like, question.mean)

    def of_arrays(groups: list[Float[Array, "subjects occasions"]]) -> dict[str, Array]:
        values = centred(jnp.vstack([jnp.pad(each, ((0, 0), (0, design.p - each.shape[1]))) for each in groups]))
        # No statistic depends on the unit, nor on the rough variances that scale a coordinate.
        unit = lax.stop_gradient(jnp.abs(values).max()) if question.has_units else 1.0
        sample = summarised(values / unit)
        between, within = lax.stop_gradient(design.mean_squares(sample))
        variances = jnp.where(within > 0, within, between)
        null, alternative = (model.in_units(unit, variances) for model in problem.pair)
        effort = jnp.asarray(first_effort(problem))
        found = analyse(null, alternative, effort, problem.fitted(sample), wanted=battery.wanted, persist=True)
        return {**{name: found.statistics[name] for name in battery.names}, "converged": found.status & FAILED == 0}

    return of_arrays
