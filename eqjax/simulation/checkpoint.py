"""A study's progress on disk: one JSON file for each finished piece, named by what was computed.

A file is used only if its own record of the setting and the replicates matches and its checksum holds, so a
folder may serve several studies, and nothing foreign or damaged is ever mixed in.
"""

import json
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eqjax import __version__
from eqjax.errors import DataError
from eqjax.report.files import PathLike, plain, write_atomically
from eqjax.simulation.fingerprint import digest
from eqjax.simulation.tally import Moments, Rejections, Tally

FORMAT = "eqjax.checkpoint"
FORMAT_VERSION = 1
_RECORDS = "tests", "estimates"


def _is_of_first_release(path: Path) -> bool:
    """The pieces of eqjax 0.1 do not say which version saved them."""
    try:
        return "eqjax" not in json.loads(path.read_bytes())
    except (OSError, ValueError, TypeError):
        return False


def _stored(record: Rejections | Moments) -> dict[str, Any]:
    if isinstance(record, Moments):
        return {"sums": list(map(repr, record.sums.tolist()))}  # as text, since JSON has no infinity
    return {"defined": record.defined, "rejections": record.counts}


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
            "tests": {name: _stored(test) for name, test in tally.tests.items()},
        }
        if tally.estimates:
            piece["estimates"] = {name: _stored(record) for name, record in tally.estimates.items()}
        content = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "eqjax": __version__,
            "piece": piece,
            "sha256": digest(piece),
        }
        write_atomically(self._path(setting, span), json.dumps(plain(content)))

    def spans_of(self, setting: str) -> list[range]:
        """Return the replicates of a setting that the folder has, by the names of its files."""
        names = (re.fullmatch(r".*-(\d+)-(\d+)", path.stem) for path in self.folder.glob(f"{setting[:20]}-*.json"))
        return [range(int(name[1]), int(name[2])) for name in names if name]

    def replicates_of(self, setting: str) -> int:
        return sum(map(len, self.spans_of(setting)))

    def pieces(self, setting: str, replicates: int) -> Iterator[tuple[range, Tally | None]]:
        """Yield the first replicates in order: each saved piece, whatever its size, and with None each gap."""
        done = 0
        for span in sorted(self.spans_of(setting), key=lambda span: (span.start, -span.stop)):
            if done <= span.start < span.stop <= replicates and (tally := self.load(setting, span)):
                if done < span.start:
                    yield range(done, span.start), None
                yield span, tally
                done = span.stop
        if done < replicates:
            yield range(done, replicates), None

    def has_pieces_of_first_release(self) -> bool:
        return any(map(_is_of_first_release, self.folder.glob("*.json")))

    def note_untrusted(self, spans: Sequence[range], settings: Sequence[str]) -> None:
        """Warn if eqjax 0.1 may have saved these spans of users' structures, which are about to be computed.

        It did not see every constant of a structure, so two structures could share a piece. Its pieces carry no
        version, and have other names than the same study's now.
        """
        starts, ours = {str(span.start) for span in spans}, {setting[:20] for setting in settings}
        for path in self.folder.glob("*.json") if starts else ():
            setting, start, *_ = *path.name.split("-"), ""
            if start in starts and setting not in ours and _is_of_first_release(path):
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
            is_newer = content["format"] == FORMAT and content["format_version"] > FORMAT_VERSION
            piece = {} if is_newer else content["piece"]
            expected = digest(piece), setting, [span.start, span.stop]
            is_sound = not is_newer and (content["sha256"], piece["setting"], piece["replicates"]) == expected
        except (OSError, ValueError, KeyError, TypeError):
            is_newer = is_sound = False
        if is_newer:
            raise DataError(f"{str(path)!r} was written by a newer eqjax. Upgrade, or use another folder.")
        if not is_sound:
            warnings.warn(f"{str(path)!r} is damaged or belongs to another study; it is recomputed.", stacklevel=2)
            return None
        tests, estimates = ({name: self._restored(own) for name, own in piece.get(key, {}).items()} for key in _RECORDS)
        return Tally(len(span), piece["failures"], piece["resample_failures"], tests, estimates)

    def _restored(self, stored: dict[str, Any]) -> Rejections | Moments:
        if "sums" in stored:
            return Moments(np.array(stored["sums"], float))
        return Rejections(self.levels, np.array(stored["rejections"]), stored["defined"])
