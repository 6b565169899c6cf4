"""Who was measured when, reading by reading: all that a rotation needs to know of a study."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from eqjax.data.container import Data
from eqjax.data.readings import Readings


class Timetable(NamedTuple):
    readings: Readings
    times: Float[np.ndarray, " p"]  # of the occasions
    instrument_of: Int[np.ndarray, " p"] | None

    @classmethod
    def of(cls, data: Data) -> "Timetable":
        assert data.readings is not None
        return cls(data.readings, data.times, data.instrument_of)

    @property
    def p(self) -> int:
        return len(self.times)

    @property
    def reading_times(self) -> Float[np.ndarray, " readings"]:
        return self.times[self.readings.occasion] if self.readings.times is None else self.readings.times
