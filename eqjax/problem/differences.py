"""Sphericity concerns only the differences between occasions, so it can be tested where the levels are degenerate.

That is so for changes from baseline, for centred subjects, and with as many subjects as occasions.
"""

from dataclasses import replace

import numpy as np

from eqjax.data.container import Data
from eqjax.data.readings import Summary


def differences(data: Data) -> Data | None:
    """Each occasion less the first that every subject has; None if there is no such occasion."""
    readings = data.readings
    everyone = np.ones(data.p, bool) if readings is None else np.bincount(readings.occasion) == sum(data.n)
    if not everyone.any() or data.exchangeable or data.instruments or data.has_repeats:
        return None
    reference = int(everyone.argmax())
    others = np.arange(data.p) != reference
    labels = tuple(f"{label} - {data.occasions[reference]}" for label in np.array(data.occasions)[others])
    data = replace(data, occasions=labels, times=data.times[others])
    if readings is None:
        assert data.summary is not None
        summary, matrix = data.summary, np.eye(len(others))[others] - ~others
        return replace(
            data, summary=Summary(summary.means @ matrix.T, matrix @ summary.scatters @ matrix.T, summary.pooled)
        )

    kept = readings.occasion != reference  # a subject with that occasion alone has no difference
    values = readings.values - np.repeat(readings.values[~kept], readings.sizes)
    readings = replace(readings, values=values, occasion=readings.occasion - (readings.occasion > reference))
    data = replace(data, readings=readings).taking(np.flatnonzero(kept))
    return data if all(data.n) else None
