"""From measurements to a sample: real data term by term on the host, and arrays all at once within a program."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float, Int

from eqjax.data.container import Data
from eqjax.data.readings import Summary
from eqjax.design import means
from eqjax.design.rotation import PatternRotation
from eqjax.design.sample import Block, Sample, Tensor, power_of_two

if TYPE_CHECKING:
    from eqjax.design.patterns import PatternDesign


def observed_sample(data: Data, design: "PatternDesign", mean: str | None) -> tuple[Sample, float]:
    readings = data.readings
    if readings is None:
        assert data.summary is not None
        return _summary_sample(data.summary, design, mean)
    values, unit = readings.values, 1.0
    if mean is not None:
        values = means.residuals(readings, data, mean)
        unit = power_of_two(np.abs(values).max())
        values /= unit

    samples, counts = [], design.subjects[design.subjects > 0]
    for (group, term), subjects in zip(design.terms(), np.split(design.order, np.cumsum(counts)[:-1]), strict=True):
        occasions = design.occasions(group, term)
        width = design.p if design.rotation.knows_occasions else occasions.max() + 1
        table, seen = np.zeros((len(subjects), width)), np.bincount(occasions, minlength=width).astype(float)
        table[:, occasions] = values[readings.starts[subjects, None] + np.arange(len(occasions))]
        samples.append(
            design.rotation.summarise(table, np.ones(len(table)), seen, design.instrument_of, design.aligned)
        )

    def by_term(*each: np.ndarray) -> np.ndarray:
        whole = np.zeros((*design.subjects.shape, *each[0].shape))
        whole[design.subjects > 0] = each
        return whole

    return jax.tree.map(by_term, *samples), unit


def _summary_sample(summary: Summary, design: "PatternDesign", mean: str | None) -> tuple[Sample, float]:
    n = design.n
    if summary.correlations is not None:  # the sums of squares that give these estimates, for a variance near 1
        rho, p = summary.correlations, design.largest
        between, within = ((n - 1) * (1 + (p - 1) * rho), n * (p - 1) * (1 - rho))
        blocks = (each[:, None, None, None] for each in (between, within, 0 * within))
        return tuple(Block(None if i else np.zeros((len(n), 1, 1)), each) for i, each in enumerate(blocks)), 1.0
    centred, unit = summary.means, 1.0
    if mean is not None:
        counts = np.outer(n, np.ones(design.p))
        centred = centred - means.fitted_cells(centred * counts, counts, mean, None)
        unit = power_of_two(np.sqrt((summary.scatters / n[:, None, None]).max()))
    return design.rotation.of_summary(n, centred / unit, summary.scatters / unit / unit), unit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Table:
    """A design's measurements as one array, [groups, terms, subjects, occasions], with every term padded alike."""

    rotation: PatternRotation = field(metadata={"static": True})
    aligned: bool = field(metadata={"static": True})
    present: Float[Tensor, "groups terms subjects"]
    seen: Float[Tensor, "groups terms occasions"]
    instrument_of: Int[Tensor, " occasions"] | None

    @classmethod
    def of(cls, design: "PatternDesign") -> "Table":
        seen = np.zeros((*design.subjects.shape, design.p))
        for group, term in design.terms():
            seen[group, term, design.occasions(group, term)] = 1
        present = np.arange(design.subjects.max()) < design.subjects[..., None]
        return cls(design.rotation, design.aligned, present.astype(float), seen, design.instrument_of)

    def sample(self, values: Float[Tensor, "groups terms subjects occasions"]) -> Sample:
        """The padding must be finite, and is ignored."""
        values = values * self.present[..., None] * self.seen[..., None, :]
        return self.rotation.summarise(values, self.present, self.seen, self.instrument_of, self.aligned)
