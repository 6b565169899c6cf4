"""A question put on a design, checked and ready for the core."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from eqjax import limits
from eqjax.backend.batches import batch_for
from eqjax.backend.policy import Batch
from eqjax.backend.programs import to_host
from eqjax.core.parameterization import Mask, Parameterization, entries_at
from eqjax.core.ties import FIXED, Ties
from eqjax.design.design import Design
from eqjax.design.regression import RegressionDesign
from eqjax.design.rotation import PatternRotation
from eqjax.design.sample import Block, Sample
from eqjax.errors import DataError
from eqjax.models.model import Model
from eqjax.models.question import Question
from eqjax.problem import validity
from eqjax.problem.chi_square import ChiSquare, Law, OneSided, likelihood_ratio_law
from eqjax.problem.instruments import require_instruments
from eqjax.problem.parameterize import parameterize


@dataclass(frozen=True, eq=False)
class Problem:
    question: Question
    design: Design
    groups: tuple[str, ...]
    unit: float  # the core sees the data divided by this
    null: Parameterization
    alternative: Parameterization
    law: ChiSquare | None  # of w
    pinned: bool  # the null lies on the alternative's boundary
    direction: str = ""  # in words, where the alternative has one side

    @property
    def df(self) -> int:
        return self.alternative.ties.size - self.null.ties.size

    @property
    def pair(self) -> tuple[Parameterization, Parameterization]:
        return self.null, self.alternative

    @property
    def regressed(self) -> bool:
        """Whether the fits carry the mean, rather than leaving it absorbed."""
        return self.null.blocks[0].regressors is not None

    def law_of(self, test: str) -> Law | None:
        """The large-sample law of a likelihood test. Only w has a mixture at a boundary."""
        if self.direction:
            return OneSided()
        return self.law if test == "w" else ChiSquare(self.df)

    def fitted(self, sample: Sample) -> Sample:
        return fitted_sample(self.null, sample, self.question.mean)

    @property
    def work(self) -> int:
        """Roughly the multiplications in one replicate's Hessian. Batches, budgets and a study's pieces follow it."""
        design, ties = self.design, self.alternative.ties
        rows = max(model.ties.slots.shape[1] for model in self.pair) * (len(design.n) if ties.joined else 1)
        joint = 0 if ties.unconstrained else ties.size
        return design.work(rows, self.alternative.restricted)[0] + joint**3 // 8

    @property
    def work_by_subject(self) -> int:
        """The same for a resample of subjects, which handles every reading and takes each subject's score."""
        rows = self.alternative.ties.slots.shape[1] if self.null.narrower_mean else self.alternative.covariance_rows
        each = 20 + 2 * rows * self.design.work(1, False)[1]
        return self.work + self.design.observations * each + int(self.design.n.sum()) * len(self.groups) * rows**2 // 8

    @property
    def ties_groups(self) -> bool:
        """Whether all that the null adds is that some groups have the same parameters."""
        null, alternative = self.question.models
        alike = (null.equal, repr(null.fixed)) == (alternative.equal, repr(alternative.fixed))
        return alike and self.null.has_rows_of(self.alternative)

    def batch(self, drawn: int = 0) -> Batch:
        """For its replicates, of which each may first draw this many measurements."""
        laws = self.design.laws(False)
        work = self.work * laws[0].freedom.shape[1] / laws[0].terms  # the padding takes room too
        return batch_for(max(round(work) // self.design.work(1, False)[1], drawn // 4, 1))


def fitted_sample(model: Parameterization, sample: Sample, mean: str) -> Sample:
    """A rotation's sample as the likelihood takes it, without the means that are absorbed."""
    first, *others = model.rotation.fitted(sample, mean) if isinstance(model.rotation, PatternRotation) else sample
    return Block(None, first.scatter) if model.blocks[0].regressors is None else first, *others


def formulate(
    question: Question,
    design: Design,
    groups: tuple[str, ...],
    unit: float,
    variances: Float[np.ndarray, " groups"],
    instruments: tuple[str, ...] | None = None,
) -> Problem:
    """`variances` are roughly those within a subject, of the data divided by `unit`."""
    if question.of_instruments:
        require_instruments(question, design, groups, instruments)
    options = {"reml": question.estimator == "reml", "absorb": question.means[0] == question.means[1]}
    null, alternative = (
        parameterize(model, mean, design, groups, narrower=mean != question.means[1], **options).in_units(
            unit, variances
        )
        for model, mean in zip(question.models, question.means, strict=True)
    )
    ties = alternative.ties
    limits.require_parameters(str(question.hypothesis.alternative), 0, 0, 0 if ties.unconstrained else ties.size)
    require_estimable(question.models[1], question.means[1], alternative, design, groups, unit, variances)
    _require_subjects(null, design, groups)
    validity.require_identified(question.models[0], null, design, groups, variances)
    pinned = validity.pinned_entries(question, design, null, alternative, variances)
    if ties.size <= null.ties.size:
        raise DataError(_nothing_to_test(question, design))
    law = likelihood_ratio_law(null, alternative, pinned)
    return Problem(question, design, groups, unit, null, alternative, law, bool(pinned.any()))


def require_estimable(
    model: Model,
    mean: str,
    parameterized: Parameterization,
    design: Design,
    groups: tuple[str, ...],
    unit: float,
    variances: np.ndarray,
) -> None:
    _require_subjects(parameterized, design, groups)
    has_sparse_cells = mean == "free" and not design.aligned
    may_fit_exactly = design.n.min() < 2 or isinstance(design, RegressionDesign) or has_sparse_cells
    if may_fit_exactly and not parameterized.restricted:
        # ML would take a subject's zero distance from a mean of its own for information.
        parameterized = parameterize(model, mean, design, groups, reml=True, absorb=True).in_units(unit, variances)
    validity.require_identified(model, parameterized, design, groups, variances)


def holding(model: Parameterization, entries: Mask) -> Parameterization:
    """Return the model with these entries fixed, at values that give a valid covariance and mean nothing more."""
    anywhere = to_host(entries_at(model.untied(), np.zeros(entries.shape)))
    ties = Ties(np.where(entries, FIXED, model.ties.slots), joined=model.ties.joined)
    return replace(model, ties=ties, fixed=np.where(entries, anywhere, model.fixed))


def _nothing_to_test(question: Question, design: Design) -> str:
    hypothesis = question.hypothesis
    if question.key == "sphericity" and design.p == 2:
        return "With two occasions sphericity always holds, since there is one difference: there is nothing to test."
    null, alternative = question.models
    ties_more = null.structure is alternative.structure and set(null.shared) - set(alternative.shared)
    if len(design.n) == 1 and (ties_more or "parallel" in question.means):
        return (
            f"{hypothesis} compares groups, and there is only one group. "
            "Give at least two groups (in a table, name their column with `group`). For one group's intraclass "
            "correlation, test zero_correlation or given_correlation."
        )
    if question.has_formula and question.means[0] != question.means[1]:
        return f"The means {question.means[0]!r} and {question.means[1]!r} are the same here: there is nothing to test."
    return (
        f"With {design.p} occasions the null of {hypothesis} has as many free parameters as the alternative, so "
        "there is nothing to test. Use a narrower null, or more occasions."
    )


def _require_subjects(model: Parameterization, design: Design, groups: tuple[str, ...]) -> None:
    structure, slots = model.structure, model.ties.slots[:, 0]
    needed = structure.least_freedom(design.p)
    freedom = np.bincount(slots + 1, design.n - 1)[slots + 1]
    for group in np.flatnonzero((freedom < needed) & (slots >= 0) & (needed > 1)):
        members = slots == slots[group]
        place = f"group {groups[group]!r} has" if members.sum() == 1 else "the groups together have"
        raise DataError(
            f"Too few subjects for the {structure.name} covariance of {design.p} occasions: {place} "
            f"{design.n[members].sum()}, and at least {needed + members.sum()} are needed. Use fewer occasions, or "
            "a structure with fewer parameters; the equicorrelation tests work at any p."
        )
