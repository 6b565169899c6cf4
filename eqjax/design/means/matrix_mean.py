"""A mean with any design matrix. Every column is shared by all groups, even if it is zero in most."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Int

from eqjax.backend.aliases import Tensor
from eqjax.design.layout import Layout
from eqjax.design.mean_kinds import MeanKind
from eqjax.design.means.columns import Columns
from eqjax.design.means.mean import Demands, Mean
from eqjax.design.sample import BlockDesign, Sample, Squares, Stratum


@dataclass(frozen=True, eq=False)
class MatrixMean(Mean):
    kind: MeanKind
    matrix: Columns
    by_reading: Layout
    strata: tuple[Stratum, ...]
    terms: tuple[BlockDesign, ...]  # each block, with the rows that the matrix has in it

    @property
    def columns(self) -> Columns:
        return self.matrix

    @property
    def layout(self) -> Layout:
        return self.by_reading

    def residuals(self, values: Tensor) -> Tensor:
        return self.matrix.residuals(values)

    def blocks(self, *, reml: bool, absorb: bool) -> tuple[tuple[BlockDesign, ...], np.ndarray]:
        return self.terms, np.ones(len(self.matrix.triangle), bool)

    def as_written(self) -> "MatrixMean":
        """Return the mean with the formula's own columns in place of orthogonal ones."""
        triangle = self.matrix.triangle
        written = self.matrix._replace(
            basis=self.matrix.basis @ triangle,
            triangle=np.eye(len(triangle)),
            aliased_loadings=np.linalg.solve(triangle, self.matrix.aliased_loadings),
        )
        terms = tuple(block._replace(regressors=block.regressors @ triangle) for block in self.terms)
        return replace(self, matrix=written, terms=terms)

    def profiled(self, blocks: tuple[BlockDesign, ...]) -> tuple[int, float]:
        return len(self.matrix.names), 2 * float(np.log(np.diag(self.matrix.triangle)).sum())

    def holds(self, other: "MatrixMean") -> bool:
        return other is self or self.matrix.holds(other.matrix)

    @property
    def may_fit_exactly(self) -> bool:
        return True

    def residual_squares(self, sample: Sample, block: int, row: int = 0) -> Squares:
        copies = np.asarray(self.terms[block].copies) * self.strata[block].observed[..., row]
        weights = np.sqrt(copies)[..., None]
        regressors = weights * np.asarray(self.terms[block].regressors)[..., row, :]
        directions, lengths, _ = np.linalg.svd(regressors, full_matrices=False)
        is_fitted = lengths > 1e-8 * np.sqrt(len(self.matrix.basis))
        directions = directions * is_fitted[:, None]
        means = weights * np.asarray(sample[block].mean)[..., row, None]
        left = means - directions @ (directions.mT @ means)
        sums = np.asarray(sample[block].scatter)[..., row, row].sum(-1) + (left * left).sum((-2, -1))
        return Squares(sums, np.rint(copies.sum(-1)).astype(int) - is_fitted.sum(-1))


@dataclass(frozen=True, eq=False)
class SubjectsMean(MatrixMean):
    """A mean on a design whose subjects are independent."""

    occasions_seen: Int[np.ndarray, " subjects"]  # the different times of each subject
    fills_its_block: Bool[np.ndarray, " subjects"]  # the subject has every occasion or instrument, if those matter

    def leaves_enough(self, demands: Demands) -> bool:
        """The mean can use up no more of a group's subjects than the sum of their leverages."""
        readings = self.layout.readings
        is_informative = self.occasions_seen >= demands.least_occasions
        if demands.every_occasion:
            is_informative &= self.fills_its_block
        leverages = (self.matrix.basis**2).sum(1) / len(readings.values)
        used = np.bincount(readings.group[readings.subject], leverages)
        return bool(np.all(np.bincount(readings.group, is_informative) > used + 0.999))

    def mean_squares(self, sample: Sample) -> tuple[Tensor, Tensor]:
        squares: dict[str, Tensor] = {"subjects": np.zeros(()), "errors": np.zeros(())}
        entries = dict(squares)
        for stratum, design, block in zip(self.strata, self.terms, sample, strict=True):
            squares[stratum.name] = squares[stratum.name] + block.spread(design.copies, 0.0).trace(0, -2, -1).sum(1)
            entries[stratum.name] = entries[stratum.name] + (design.copies * stratum.observed.sum(-1)).sum(1)
        between = squares["subjects"] / entries["subjects"]
        # A group whose rotation sets no errors apart has only the one figure.
        return between, (squares["errors"] + between * (entries["errors"] == 0)) / np.maximum(entries["errors"], 1)
