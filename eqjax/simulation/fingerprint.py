"""The name of a simulation's setting. Saved pieces are found by it, so what it holds is part of their format."""

import hashlib
import json

import numpy as np

from eqjax.core.parameterization import Parameterization
from eqjax.data.container import Data
from eqjax.data.long_table import Variable
from eqjax.design.design import Design
from eqjax.models.model import Model
from eqjax.report.files import plain
from eqjax.simulation.experiment import Experiment
from eqjax.simulation.population import Variates

GENERATOR = 1  # raise it whenever a seed comes to give other replicates, so that old pieces are not mixed with new


def digest(content: object) -> str:
    return hashlib.sha256(json.dumps(plain(content), sort_keys=True).encode()).hexdigest()


def _of_model(model: Model, mean: str, parameterized: Parameterization) -> list[object]:
    fixed = sorted((name, repr(plain(value))) for name, value in (model.fixed or {}).items() if isinstance(name, str))
    content: list[object] = [model.structure.fingerprint, mean, parameterized.ties.slots.T, fixed]
    if (equations := parameterized.equations) is not None:
        content += [[function.fingerprint for function in equations.functions], equations.weights, equations.targets]
    return content


def _numbers(column: Variable) -> np.ndarray:
    """Return a column as version 1 of the format has it: codes as their numbers, and dates from their own first.

    The design matrix is recorded too, and says how a formula read the column.
    """
    values = column.values
    if column.levels and not column.is_declared and all(level.isdecimal() for level in column.levels):
        values = column.by_level([float(level) for level in column.levels])
    return np.nan_to_num(values - np.fmin.reduce(values) if column.is_date else values)


def _of_readings(design: Design, data: Data) -> list[object]:
    readings, table = data.readings, data.table
    assert readings is not None and table is not None
    occasion, roles = readings.position if readings.repeated_rows.size else readings.occasion, table.roles
    names = [*roles.covariates, roles.occasion] if roles.occasion and roles.time else list(roles.covariates)
    arrays = [readings.starts, readings.group, occasion, data.reading_times, *(_numbers(table[name]) for name in names)]
    digests = [hashlib.sha256(array.tobytes()).hexdigest() for array in arrays]
    # A design matrix is computed, so its last digits may differ on a worker.
    matrices = (mean.columns for mean in design.means.values() if mean.columns is not None)
    columns = [(matrix.names, [f"{length:.5e}" for length in np.diag(matrix.triangle)]) for matrix in matrices]
    if design.levels is not None:
        digests += [hashlib.sha256(codes.tobytes()).hexdigest() for codes in design.levels.codes]
    return [type(design.rotation).__name__, design.instrument_of, names, digests, columns]


def _of_design(design: Design) -> list[object]:
    source = design.source
    if isinstance(source, Data):
        return _of_readings(design, source)
    return [source.times, source.instrument_of, source.patterns.T, source.subjects.T, source.aligned]


def fingerprint(experiment: Experiment, levels: tuple[float, ...]) -> str:
    """Return a digest of all that decides a replicate's result, and of the levels that it is counted at."""
    problem, truth, population, battery = (
        experiment.problem,
        experiment.truth,
        experiment.population,
        experiment.battery,
    )
    question, setting = problem.question, battery.setting
    content = {
        "generator": GENERATOR,
        "models": [question.key, question.estimator, *map(_of_model, question.models, question.means, problem.pair)],
        "design": _of_design(problem.design),
        "truth": [truth.structure.fingerprint, truth.params, truth.means, population.given_t_df],
        "tests": [list(battery.tests), setting.key("log_delta"), setting.options.alternative, setting.options.control],
        "draws": [setting.seed, setting.resamples],
        "levels": levels,
    }
    if problem.direction and battery.needs_fits:
        content["signed"] = True
    if setting.margin is not None:
        content["margin"] = setting.margin.value
    if population.variates is Variates.EFFECTS_AND_ERRORS:
        content["distributions"] = population.distributions
    if setting.effect is not None:
        columns = problem.design.means[problem.mean].columns
        assert columns is not None
        content["effect"] = (
            np.round(setting.effect.rows @ columns.triangle.T, 9) + 0.0
        )  # the weights as they were given
    if experiment.estimator is not None:
        content["estimates"] = (
            [function.computation.fingerprint for function in experiment.estimator.functions],
            experiment.limits,
        )
    if experiment.own_functions:
        content["functions"] = [own.fingerprint for own in experiment.own_functions]
    return digest(content)
