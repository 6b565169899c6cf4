"""A study's progress on disk: one JSON file for each finished piece, named by what was computed.

A file is used only if its own record of the setting and the replicates matches and its checksum holds, so a
folder may serve several studies, and nothing foreign or damaged is ever mixed in.
"""

import hashlib
import json
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eqjax import __version__
from eqjax.core.parameterization import Parameterization
from eqjax.data.long_table import Variable
from eqjax.design.design import Design
from eqjax.design.patterns import PatternDesign
from eqjax.design.regression import RegressionDesign
from eqjax.errors import DataError
from eqjax.models.model import Model
from eqjax.report.files import PathLike, plain, write_atomically
from eqjax.simulation.experiment import Experiment
from eqjax.simulation.tally import Counts, Tally

FORMAT = "eqjax.checkpoint"
FORMAT_VERSION = 1
GENERATOR = 1  # raise it whenever a seed comes to give other replicates, so that old pieces are not mixed with new


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(plain(content), sort_keys=True).encode()).hexdigest()


def _model(model: Model, mean: str, parameterized: Parameterization) -> Any:
    fixed = [(name, repr(plain(value))) for name, value in sorted((model.fixed or {}).items())]
    return [model.structure.fingerprint, mean, parameterized.ties.slots.T, fixed]


def _numbers(column: Variable) -> np.ndarray:
    """Return a column as version 1 of the format has it: codes as their numbers, and dates from their own first.

    The design matrix is recorded too, and says how a formula read the column.
    """
    values = column.values
    if column.levels and not column.is_declared and all(level.isdecimal() for level in column.levels):
        values = column.by_level([float(level) for level in column.levels])
    return np.nan_to_num(values - np.fmin.reduce(values) if column.is_date else values)


def _design(design: Design) -> Any:
    if isinstance(design, PatternDesign):
        return [design.times, design.instrument_of, design.patterns.T, design.subjects.T, design.aligned]
    assert isinstance(design, RegressionDesign)
    readings, roles = design.readings, design.table.roles
    occasion = readings.position if readings.repeated_rows.size else readings.occasion
    names = [*roles.covariates, roles.occasion] if roles.occasion and roles.time else list(roles.covariates)
    arrays = [readings.starts, readings.group, occasion, design.reading_times]
    arrays += [_numbers(design.table[name]) for name in names]
    # A design matrix is computed, so its last digits may differ on a worker.
    columns = [(each.names, [f"{x:.5e}" for x in np.diag(each.triangle)]) for each in design.columns.values()]
    digests = [hashlib.sha256(each.tobytes()).hexdigest() for each in arrays]
    return [type(design.rotation).__name__, design.instrument_of, names, digests, columns]


def fingerprint(experiment: Experiment, levels: tuple[float, ...]) -> str:
    """Everything that decides a replicate's result, and the levels that it is counted at.

    Saved pieces are found by it, so its layout is part of the format.
    """
    problem, truth, battery = experiment.problem, experiment.truth, experiment.battery
    design, question, options = problem.design, problem.question, battery.options
    return _digest(
        {
            "generator": GENERATOR,
            "models": [question.key, question.estimator, *map(_model, question.models, question.means, problem.pair)],
            "design": _design(design),
            "truth": [truth.structure.fingerprint, truth.params, truth.means, experiment.t_df],
            "tests": [battery.names, battery.key("log_delta"), options.alternative, options.control],
            "draws": [experiment.seed, experiment.resamples],
            "levels": levels,
            **({"signed": True} if problem.direction and experiment.fits else {}),
            **({"distributions": experiment.distributions} if experiment.by_reading else {}),
        }
    )


def _is_of_first_release(path: Path) -> bool:
    """The pieces of eqjax 0.1 do not say which version saved them."""
    try:
        return "eqjax" not in json.loads(path.read_bytes())
    except (OSError, ValueError, TypeError):
        return False


class Checkpoint:
    def __init__(self, folder: PathLike, levels: tuple[float, ...]) -> None:
        self.folder, self.levels = Path(folder), levels
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DataError(f"Cannot use {str(folder)!r} as a checkpoint: {error.strerror}. Name a folder.") from None

    def _path(self, setting: str, span: range) -> Path:
        return self.folder / f"{setting[:20]}-{span.start}-{span.stop}.json"

    def save(self, setting: str, span: range, tally: Tally) -> None:
        piece = {
            "setting": setting,
            "replicates": [span.start, span.stop],
            "failures": tally.failures,
            "resample_failures": tally.resample_failures,
            "tests": {name: {"defined": each.defined, "rejections": each.counts} for name, each in tally.tests.items()},
        }
        content = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "eqjax": __version__,
            "piece": piece,
            "sha256": _digest(piece),
        }
        write_atomically(self._path(setting, span), json.dumps(plain(content)))

    def replicates_of(self, setting: str) -> int:
        """Return how many replicates of a setting the folder has, by the names of its files."""
        spans = (re.fullmatch(r".*-(\d+)-(\d+)", path.stem) for path in self.folder.glob(f"{setting[:20]}-*.json"))
        return sum(int(span[2]) - int(span[1]) for span in spans if span)

    def has_pieces_of_first_release(self) -> bool:
        return any(map(_is_of_first_release, self.folder.glob("*.json")))

    def note_untrusted(self, spans: Sequence[range], settings: Sequence[str]) -> None:
        """Before these spans of users' structures are computed: warn if eqjax 0.1 may have saved them already.

        It did not see every constant of a structure, so two structures could share a piece. Its pieces carry no
        version, and have other names than the same study's now.
        """
        endings, ours = {f"{span.start}-{span.stop}.json" for span in spans}, {setting[:20] for setting in settings}
        for path in self.folder.glob("*.json") if endings else ():
            setting, _, ending = path.name.partition("-")
            if ending in endings and setting not in ours and _is_of_first_release(path):
                warnings.warn(
                    f"{str(self.folder)!r} has pieces from eqjax 0.1, which could mistake one user's structure for "
                    "another. Those of this study's structures are recomputed. No file is deleted.",
                    stacklevel=3,
                )
                return

    def load(self, setting: str, span: range) -> Tally | None:
        path = self._path(setting, span)
        if not path.exists():
            return None
        try:
            content = json.loads(path.read_bytes())
            newer = content["format"] == FORMAT and content["format_version"] > FORMAT_VERSION
            piece = {} if newer else content["piece"]
            expected = _digest(piece), setting, [span.start, span.stop]
            sound = not newer and (content["sha256"], piece["setting"], piece["replicates"]) == expected
        except (OSError, ValueError, KeyError, TypeError):
            newer = sound = False
        if newer:
            raise DataError(f"{str(path)!r} was written by a newer eqjax. Upgrade, or use another folder.")
        if not sound:
            warnings.warn(f"{str(path)!r} is damaged or belongs to another study; it is recomputed.", stacklevel=2)
            return None
        tests = {
            name: Counts(self.levels, np.array(each["rejections"]), each["defined"])
            for name, each in piece["tests"].items()
        }
        return Tally(len(span), piece["failures"], piece["resample_failures"], tests)
