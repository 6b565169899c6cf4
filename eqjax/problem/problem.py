"""A question put on a design, checked and ready for the core."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eqjax.backend.batches import batch_for
from eqjax.backend.policy import Batch
from eqjax.core.one_group import Merged, merged
from eqjax.core.parameterization import Parameterization
from eqjax.data.container import Data
from eqjax.design.design import Design
from eqjax.design.layout import Layout
from eqjax.design.sample import AsFitted
from eqjax.errors import DataError
from eqjax.models.question import Question
from eqjax.problem import validity
from eqjax.problem.chi_square import ChiSquare, Law, OneSided, likelihood_ratio_law
from eqjax.problem.instruments import require_instruments
from eqjax.problem.posing import ScaledDesign


@dataclass(frozen=True, eq=False, kw_only=True)
class Nested:
    """Two parameterizations on one design: a test's two models, or a model with and without one quantity held."""

    design: Design
    groups: tuple[str, ...]
    unit: float  # the core sees the data divided by this
    mean: str  # the narrower one, of whose residuals a sample is taken
    null: Parameterization
    alternative: Parameterization

    @property
    def df(self) -> int:
        return self.alternative.dimension - self.null.dimension

    @property
    def pair(self) -> tuple[Parameterization, Parameterization]:
        return self.null, self.alternative

    @cached_property
    def merged(self) -> Merged:
        """The alternative as it is fitted alone."""
        return merged(self.alternative)

    @property
    def layout(self) -> Layout:
        return self.design.means[self.mean].layout

    def values_of(self, data: Data) -> np.ndarray:
        """Return every reading less a fitted mean, in the problem's unit and in the order of its layout."""
        assert data.readings is not None
        mean = self.design.means[self.mean]
        return np.asarray(mean.residuals(data.readings.values[mean.layout.rows])) / self.unit

    @property
    def fitted(self) -> AsFitted:
        """The step from a sample of the design to the one that the two likelihoods take."""
        return self.design.as_fitted(self.mean, self.null.blocks)

    @property
    def carries_mean(self) -> bool:
        """Whether the fits carry the mean, rather than leaving it absorbed."""
        return self.fitted.keeps_mean

    @property
    def work(self) -> int:
        """Roughly the multiplications in one replicate's Hessian. Batches, budgets and a study's pieces follow it."""
        ties = self.alternative.ties
        rows = max(model.ties.slots.shape[1] for model in self.pair)
        if ties.joined and (self.null is not self.alternative or self.merged.terms is None):
            rows *= len(self.groups)
        joint = 0 if ties.unconstrained else ties.size
        if self.null.equations is not None:
            joint = max(joint, self.null.ties.size)
        return self.design.cost.of(rows, restricted=self.alternative.restricted) + joint**3 // 8

    @property
    def work_by_subject(self) -> int:
        """The `work` of a resample of subjects, which handles every reading and takes each subject's score."""
        design = self.design
        rows = self.alternative.ties.slots.shape[1] if self.null.narrower_mean else self.alternative.covariance_rows
        by_reading = 20 + 2 * rows * design.cost.largest_block
        return self.work + design.observations * by_reading + int(design.n.sum()) * len(self.groups) * rows**2 // 8

    def size(self, drawn: int = 0) -> int:
        """Return roughly the numbers that a replicate takes, if it first draws this many measurements."""
        design = self.design
        work = self.work * design.strata[0].freedom.shape[1] / design.terms_drawn[0]  # the padding takes room too
        return max(round(work) // design.cost.largest_block, drawn // 4, 1)

    def batch(self, drawn: int = 0) -> Batch:
        return batch_for(self.size(drawn))


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(Nested):
    question: Question
    law: ChiSquare | None = None  # of w
    null_on_boundary: bool = False  # of the alternative
    direction: str = ""  # in words, where the alternative has one side

    def law_of(self, statistic: str) -> Law | None:
        """Return the large-sample law of a likelihood statistic. Only w has a mixture at a boundary."""
        if self.direction:
            return OneSided()
        return self.law if statistic == "w" else ChiSquare(self.df)

    @property
    def ties_groups(self) -> bool:
        """Whether all that the null adds is that some groups have the same parameters."""
        null, alternative = self.question.models
        is_otherwise_alike = (null.equal, null.fixed_content) == (alternative.equal, alternative.fixed_content)
        are_apart = self.design.levels is None or not self.design.levels.span_groups
        return is_otherwise_alike and are_apart and self.null.has_rows_of(self.alternative)


def formulate(question: Question, scaled: ScaledDesign, instruments: tuple[str, ...] | None = None) -> Problem:
    """Return the problem, or refuse it."""
    design, groups, unit, variances = scaled
    if question.of_instruments:
        require_instruments(question, design, groups, instruments)
    (narrow, wide), (narrow_mean, wide_mean) = question.models, question.means
    if question.has_coefficients:
        model = scaled.posed(wide, wide_mean, reml=True, is_tested=False)
        if model.left_open is not None:
            raise DataError(f"On this design the mean uses up part of {wide}. Use more subjects, or a simpler model.")
        return Problem(
            design=design,
            groups=groups,
            unit=unit,
            mean=wide_mean,
            null=model.parameterization,
            alternative=model.parameterization,
            question=question,
        )
    options = {"reml": question.estimator == "reml", "absorb": question.has_one_mean}
    null = scaled.parameterized(narrow, narrow_mean, narrower=not question.has_one_mean, **options)
    alternative = scaled.posed(wide, wide_mean, **options).parameterization
    validity.require_estimable(narrow, narrow_mean, null, design, groups, variances)
    at_edge = validity.entries_held_at_edge(question, design, groups, null, alternative, variances)
    if alternative.dimension <= null.dimension:
        raise DataError(_nothing_to_test(question, design))
    return Problem(
        design=design,
        groups=groups,
        unit=unit,
        mean=question.mean,
        null=null,
        alternative=alternative,
        question=question,
        law=likelihood_ratio_law(null, alternative, at_edge),
        null_on_boundary=bool(at_edge.any()),
    )


def _nothing_to_test(question: Question, design: Design) -> str:
    hypothesis = question.hypothesis
    if question.on_differences is not None and design.p == 2:
        return "With two occasions sphericity always holds, since there is one difference: there is nothing to test."
    null, alternative = question.models
    ties_more = null.structure is alternative.structure and len(list(null.shared)) > len(list(alternative.shared))
    if len(design.n) == 1 and (ties_more or any(kind.shares_profile for kind in question.mean_kinds)):
        return (
            f"{hypothesis} compares groups, and there is only one group. "
            "Give at least two groups (in a table, name their column with `group`). For one group's intraclass "
            "correlation, test zero_correlation or given_correlation."
        )
    if question.has_formula and not question.has_one_mean:
        return f"The means {question.means[0]!r} and {question.means[1]!r} are the same here: there is nothing to test."
    return (
        f"With {design.p} occasions the null of {hypothesis} has as many free parameters as the alternative, so "
        "there is nothing to test. Use a narrower null, or more occasions."
    )
