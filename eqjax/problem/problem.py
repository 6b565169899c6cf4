"""A hypothesis, a design and the user's options, checked against each other and ready for the engine."""

from dataclasses import dataclass, replace

import numpy as np

from eqjax import limits
from eqjax.engine.programs import Plan
from eqjax.engine.spec import Frame
from eqjax.errors import DataError, require_choice
from eqjax.models.model import MEANS
from eqjax.models.named import Question
from eqjax.numerics.devices import platform
from eqjax.numerics.tiles import Tiling, fitting
from eqjax.problem import validity
from eqjax.problem.binding import Bound, Setting, bind
from eqjax.problem.reference import ChiSquare, likelihood_ratio_law
from eqjax.problem.units import with_units
from eqjax.sufficient.design import Design
from eqjax.sufficient.sample import Sample, likelihood_blocks


@dataclass(frozen=True)
class Request:
    """A question with the means and estimator settled, before any data are seen."""

    question: Question
    means: tuple[str, str]
    estimator: str

    @property
    def mean(self) -> str:
        """The narrower of the two means."""
        return min(self.means, key=MEANS.index)

    def rotation(self, aligned: bool) -> str:
        hypothesis = self.question.hypothesis
        rotations = {hypothesis.null.structure.rotation, hypothesis.alternative.structure.rotation}
        if "instruments" in rotations:
            return "instruments"
        blockwise = set(self.means) == {"constant"} or (set(self.means) == {"free"} and aligned)
        return "exchangeable" if rotations == {"exchangeable"} and blockwise else "dense"

    def scales(self, times: np.ndarray) -> bool:
        """Whether both structures can be fitted in another unit than the data's."""
        hypothesis = self.question.hypothesis
        structures = (with_units(model.structure, times) for model in (hypothesis.null, hypothesis.alternative))
        return all(domain.power is not None for each in structures for domain in each.domains.values())


def request(question: Question, mean: str | None, estimator: str) -> Request:
    require_choice("estimator", estimator, ("ml", "reml"))
    if mean is not None:
        require_choice("mean", mean, MEANS)
    null, alternative = (
        model.mean or mean or question.mean for model in (question.hypothesis.null, question.hypothesis.alternative)
    )
    if mean is not None and mean not in (null, alternative):
        raise DataError(f"{question.hypothesis} sets its own means, {null} and {alternative}. Leave `mean` out.")
    if estimator == "reml" and null != alternative:
        raise DataError(
            f"REML cannot compare a {null} mean with a {alternative} one: their residual likelihoods are "
            "those of different data. Use estimator='ml'."
        )
    if question.mean == "instrument" and null != "instrument":
        raise DataError(f"{question.hypothesis} gives each instrument one mean. Leave `mean` out.")
    return Request(question, (null, alternative), estimator)


@dataclass(frozen=True, eq=False)
class Problem:
    request: Request
    setting: Setting
    null: Bound
    alternative: Bound
    law: ChiSquare | None  # of w
    pinned: bool  # the null lies on the alternative's boundary

    @property
    def design(self) -> Design:
        return self.setting.design

    @property
    def key(self) -> str | None:
        return self.request.question.key

    @property
    def df(self) -> int:
        return self.plan(frozenset()).df

    @property
    def frames(self) -> tuple[Frame, Frame]:
        return self.null.frame, self.alternative.frame

    @property
    def bounds(self) -> tuple[Bound, Bound]:
        return self.null, self.alternative

    @property
    def regressed(self) -> bool:
        """Whether the fits carry the mean, rather than leaving it absorbed."""
        return self.null.frame.terms[0].regressors is not None

    def law_of(self, test: str) -> ChiSquare | None:
        """The large-sample law of a likelihood test. Only w has a mixture at a boundary."""
        return self.law if test == "w" else ChiSquare(self.df)

    def blocks(self, sample: Sample) -> Sample:
        return likelihood_blocks(sample, self.design.rotation, self.request.mean, self.regressed)

    def plan(self, quantities: frozenset[str]) -> Plan:
        return Plan(self.null.spec, self.alternative.spec, tuple(sorted(quantities)))

    def for_replicates(self) -> "Problem":
        """The same problem, run in tiles that fit a CPU's cache or fill an accelerator."""
        size = max(1, self.work // len(self.design.shapes))
        budgets = ((2**15, 2**9), (2**21, 2**15)) if platform() == "cpu" else ((2**25, 2**17),) * 2
        width, capacity = (min(most, fitting(budget, size)) for budget, most in budgets)
        width = min(capacity, max(width, 8))  # a narrower tile would leave the vector registers half empty
        null, alternative = (
            replace(bound, spec=replace(bound.spec, tiling=Tiling(width, capacity))) for bound in self.bounds
        )
        return replace(self, null=null, alternative=alternative)

    @property
    def tiling(self) -> Tiling:
        return self.null.spec.tiling

    @property
    def work(self) -> int:
        """Roughly the multiplications in one replicate's Hessian. Tiles and budgets follow from it."""
        design = self.design
        rows = max(len(bound.spec.layout.slots) for bound in (self.null, self.alternative))
        rows *= len(design.n) if self.null.spec.family.joined else 1
        joint = 0 if self.alternative.spec.layout.unconstrained else self.alternative.spec.layout.size
        return design.subjects.size * rows * (len(design.shapes) ** 3 + rows + 2) + joint**3 // 8


def formulate(request: Request, design: Design, groups: tuple[str, ...], unit: float, variances: np.ndarray) -> Problem:
    hypothesis = request.question.hypothesis
    _require_suitable(request, design, groups)
    absorb = request.means[0] == request.means[1]
    setting = Setting(design, groups, request.estimator == "reml", absorb, unit, variances)
    null = bind(hypothesis.null, request.means[0], setting)
    alternative = bind(hypothesis.alternative, request.means[1], setting)
    layout = alternative.spec.layout
    limits.require_parameters(str(alternative.model), 0, 0, 0 if layout.unconstrained else layout.size)
    for bound in (alternative, null):
        _require_subjects(bound, setting)
        validity.require_identified(bound, setting)
    pinned = validity.pinned_entries(null, alternative, setting)
    if layout.size <= null.spec.layout.size:
        raise DataError(_nothing_to_test(request, design))
    return Problem(
        request,
        setting,
        null,
        alternative,
        likelihood_ratio_law(null, alternative, pinned),
        bool(pinned.any()),
    )


def _nothing_to_test(request: Request, design: Design) -> str:
    hypothesis = request.question.hypothesis
    if len(design.n) == 1 and (
        set(hypothesis.null.shared) - set(hypothesis.alternative.shared) or "parallel" in request.means
    ):
        return (
            f"{hypothesis} compares groups, and there is only one group. "
            "Give at least two groups (in a table, name their column with `group`)."
        )
    return (
        f"With {design.p} occasions the null of {hypothesis} has as many free parameters as the alternative, so "
        "there is nothing to test. Use a narrower null, or more occasions."
    )


def _require_suitable(request: Request, design: Design, groups: tuple[str, ...]) -> None:
    hypothesis = request.question.hypothesis
    for group in np.flatnonzero(design.n < 2):
        raise DataError(
            f"Group {groups[group]!r} has one subject, which says nothing of how subjects vary. "
            "Add subjects to it, or leave the group out."
        )
    structures = hypothesis.null.structure, hypothesis.alternative.structure
    if not all(structure.saturated or structure.starts is None for structure in structures):
        for group in np.flatnonzero((design.sizes * (design.subjects > 0)).max(0) < 2):
            raise DataError(
                f"Group {groups[group]!r} has one measurement a subject, which says nothing of a correlation. "
                "Check that `subject` names the column that repeats, or list every occasion's column in `value`."
            )
    if design.rotation == "instruments":
        for group in np.flatnonzero(~(design.shapes * design.subjects).all(0).any(0)):
            raise DataError(f"No subject of group {groups[group]!r} was read by both instruments. Some must be.")


def _require_subjects(bound: Bound, setting: Setting) -> None:
    design, layout, structure = setting.design, bound.spec.layout, bound.model.structure
    needed = structure.least_freedom(design.p)
    slots = layout.slots[0]
    freedom = np.bincount(slots + 1, design.n - 1)[slots + 1]
    for group in np.flatnonzero((freedom < needed) & (slots >= 0)):
        members = slots == slots[group]
        place = f"group {setting.groups[group]!r} has" if members.sum() == 1 else "the groups together have"
        raise DataError(
            f"Too few subjects for the {structure.name} covariance of {design.p} occasions: {place} "
            f"{design.n[members].sum()}, and at least {needed + members.sum()} are needed. Use fewer occasions, or "
            "a structure with fewer parameters; the equicorrelation tests work at any p."
        )
