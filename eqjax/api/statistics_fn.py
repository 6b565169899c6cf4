"""`statistics_fn`: the core as a pure function of raw arrays, for researchers who bring their own data generator."""

from collections.abc import Callable, Iterable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from eqjax.backend.aliases import SameKind
from eqjax.backend.precision import float64, is_traced, require_float64_if_traced
from eqjax.backend.programs import Program, to_host
from eqjax.core.analysis import FAILED, analyse
from eqjax.core.climbs import EXHAUSTIVE
from eqjax.data.container import Data
from eqjax.errors import DataError, require_choice
from eqjax.models.model import Hypothesis
from eqjax.models.named import ask
from eqjax.models.structure import Structure
from eqjax.problem.planned import Sizes, plan
from eqjax.problem.posing import ScaledDesign
from eqjax.problem.problem import formulate
from eqjax.procedures import likelihood
from eqjax.procedures.battery import Battery, select
from eqjax.procedures.setting import setting_of
from eqjax.solving.data_set import first_effort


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
) -> Callable[[Sequence[ArrayLike]], dict[str, SameKind]]:
    """Return a pure JAX function from one data set to its likelihood statistics, for `jax.jit`, `vmap` and `grad`.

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

    Example:
        >>> import numpy as np
        >>> import eqjax
        >>> statistics = eqjax.statistics_fn("equal_correlation", n=[6, 6], p=3, tests="w")
        >>> groups = list(np.random.default_rng(0).normal(size=(2, 6, 3)))
        >>> sorted(statistics(groups))
        ['converged', 'w']
    """
    if tests is not None:
        tests = [tests] if isinstance(tests, str) else list(tests)
        for name in tests:
            require_choice("likelihood test", name, likelihood.NAMES)
    if isinstance(design, Data) and design.has_repeats:  # an array has a column for each of a subject's readings
        design = design.by_position()
    with float64():
        asked = ask(hypothesis, mean, estimator, structure, correlation)
        question, planned, labels, like = plan(asked, Sizes(n, p, q, times), design)
        problem = formulate(question, ScaledDesign(planned, labels, 1.0, np.ones(len(labels))))
    battery = select(setting_of(problem), tests, likelihood.NAMES)
    for name, test in battery.tests.items():
        if name != "w" and (reason := test.why_no_law()):  # only w still has a statistic there
            battery = battery.without(name, f"Here {reason}.")
    widths = np.full(len(labels), planned.p) if design is not None else planned.largest
    shapes = list(zip(planned.n.tolist(), widths.tolist(), strict=True))
    program = Program(_of_arrays(battery, like))

    def statistics(groups: Sequence[ArrayLike]) -> dict[str, SameKind]:
        require_float64_if_traced(groups)
        with float64():
            arrays = [(jnp if is_traced(group) else np).asarray(group, float) for group in groups]
            if (given := [array.shape for array in arrays]) != shapes:
                raise DataError(
                    f"Give a list with one subjects x occasions array for each group, of the shapes {shapes}, not "
                    f"{given}. For many data sets at once, use jax.vmap."
                )
            by_name = program(arrays)
            return by_name if is_traced(by_name) else {name: value[()] for name, value in to_host(by_name).items()}

    return statistics


def _of_arrays(battery: Battery, like: Data | None) -> Callable[..., dict[str, Array]]:
    problem = battery.setting.problem
    design, question, layout = problem.design, problem.question, problem.layout
    mean = design.means[question.mean]
    if like is None or like.readings is None:
        rows, columns = layout.readings.subject, layout.readings.occasion
    else:
        rows, columns = like.readings.subject[layout.rows], like.readings.occasion[layout.rows]

    def of_arrays(groups: list[Float[Array, "subjects occasions"]]) -> dict[str, Array]:
        table = jnp.vstack([jnp.pad(group, ((0, 0), (0, design.p - group.shape[1]))) for group in groups])
        values = mean.residuals(table[rows, columns])
        # No statistic depends on the unit, nor on the rough variances that scale a coordinate.
        unit = lax.stop_gradient(jnp.abs(values).max()) if question.has_units else 1.0
        sample = layout.summarise(values / unit)
        between, within = lax.stop_gradient(mean.mean_squares(sample))
        null, alternative = (model.in_units(unit, jnp.where(within > 0, within, between)) for model in problem.pair)
        effort, wanted = jnp.asarray(first_effort(problem)), battery.workload.wanted
        analysis = analyse(null, alternative, effort, problem.fitted(sample), wanted=wanted, up_to=EXHAUSTIVE)
        converged = analysis.status & FAILED == 0
        return {**{name: analysis.statistics[name] for name in battery.tests}, "converged": converged}

    return of_arrays
