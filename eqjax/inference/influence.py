"""The test without each subject in turn, and the warning that one subject decides it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from eqjax.backend import batches
from eqjax.backend.programs import Program
from eqjax.core.analysis import Analysis, analyse
from eqjax.core.parameterization import Parameterization
from eqjax.core.search import CAREFUL
from eqjax.data.phrases import quoted
from eqjax.design.by_subject import by_subject
from eqjax.design.omission import Blocks, Omissions
from eqjax.design.sample import Sample
from eqjax.errors import DataError
from eqjax.inference.observed import Observed
from eqjax.inference.pvalues import asymptotic_pvalue
from eqjax.problem.solve import first_effort
from eqjax.report.document import LEVEL, p_is

_SUSPECTS = 4  # for each way in which a subject can stand out
_MOST_WORK = 3_000_000
_RAISED, _LOWERED = 5, 300  # the factors by which a p-value must move, as well as cross the level


class Influence:
    def __init__(self, observed: Observed) -> None:
        if observed.data.readings is None:
            raise DataError("Influence needs the subjects, and these data are only summaries.")
        self.observed, self.problem, self.names = observed, observed.problem, observed.data.readings.names
        self.layout = by_subject(self.problem.design, self.problem.question.mean)
        self.omissions = Omissions(self.layout.reduction, observed.values, len(self.layout.order))
        self.sample = self.problem.fitted(observed.sample)

    def _without(self, subject: int) -> tuple[Sample, list[Blocks]]:
        return self.omissions.without(subject, self.sample, [model.blocks for model in self.problem.pair])

    def _label(self, subject: int) -> dict[str, str]:
        group = self.problem.groups[self.layout.readings.group[subject]]
        return {"group": group, "subject": str(self.names[int(self.layout.order[subject])])}

    def rows(self) -> Iterator[dict[str, Any]]:
        """In the data's order. A refit that fails has NaN."""
        problem, battery, subjects = self.problem, self.observed.battery, np.argsort(self.layout.order).tolist()
        wanted = () if problem.pinned else (battery.key("log_delta"),)
        batch = batches.batch_for_few(
            problem.batch(sum(np.size(each) for each in jax.tree.leaves(problem.null.blocks)))
        )
        shared = *problem.pair, np.int64(min(first_effort(problem), CAREFUL))

        def refitted(cases: Sequence[tuple[Sample, list[Blocks]]]) -> dict[str, np.ndarray]:
            found = _refit.over(batch, len(cases), shared, batches.stacked(cases, batch), wanted=wanted)
            return batches.fetch(found.statistics, slice(len(cases)))

        whole = asymptotic_pvalue(battery, refitted([(self.sample, [model.blocks for model in problem.pair])]))[0]
        for span in batches.spans(range(len(subjects)), batch.capacity):
            found = refitted([self._without(subjects[index]) for index in span])
            for at, pvalue in enumerate(asymptotic_pvalue(battery, found)):
                w_star = found[battery.key("w_star")][at] if wanted else np.nan
                crosses = bool(np.isfinite(pvalue) and (pvalue <= LEVEL) != (whole <= LEVEL))
                yield {
                    **self._label(subjects[span[at]]),
                    "w": found["w"][at],
                    "w_star": w_star,
                    "pvalue": pvalue,
                    "changes_verdict": crosses,
                }

    def _suspects(self) -> list[int]:
        """Those whose level, or whose variation about it, is furthest above that of their group."""
        readings, values = self.layout.readings, self.observed.values
        levels = np.bincount(readings.subject, values) / readings.sizes
        within = np.bincount(readings.subject, (values - levels[readings.subject]) ** 2) / np.maximum(
            readings.sizes - 1, 1
        )
        shares = (each / (np.bincount(readings.group, each)[readings.group] + 1e-300) for each in (levels**2, within))
        return list(dict.fromkeys(index for each in shares for index in np.argsort(-each)[:_SUSPECTS].tolist()))

    def warning(self, rejected: bool) -> str | None:
        """By the program that is already compiled, and so for the likeliest subjects only."""
        observed, problem = self.observed, self.problem
        whole = float(asymptotic_pvalue(observed.battery, observed.analysis.statistics))
        if (whole <= LEVEL) != rejected or np.isnan(whole):
            return None
        found = {}
        for subject in self._suspects():
            sample, blocks = self._without(subject)
            null, alternative = (replace(model, blocks=own) for model, own in zip(problem.pair, blocks, strict=True))
            analysis = observed.solved_quickly(replace(problem, null=null, alternative=alternative), sample)
            found[subject] = float(asymptotic_pvalue(observed.battery, analysis.statistics))
        limit = max(_RAISED * whole, LEVEL) if rejected else min(whole / _LOWERED, LEVEL)
        deciding = {
            subject: pvalue for subject, pvalue in found.items() if (pvalue > limit if rejected else pvalue <= limit)
        }
        if not deciding:
            return None
        subject = (max if rejected else min)(deciding, key=deciding.__getitem__)
        label = self._label(subject)
        return (
            f"One subject decides the verdict. Without {quoted(label['subject'])}"
            + f" of group {quoted(label['group'])}" * (len(problem.groups) > 1)
            + f", the large-sample {p_is(whole)} becomes {p_is(deciding[subject])}. "
            "See result.influence() or --influence."
        )


def deciding_subject(observed: Observed, pvalue: float | None) -> str | None:
    if pvalue is None or observed.data.readings is None or observed.problem.work_by_subject > _MOST_WORK:
        return None
    return Influence(observed).warning(pvalue <= LEVEL)


@Program
def _refit(
    null: Parameterization,
    alternative: Parameterization,
    effort: Array,
    sample: Sample,
    blocks: list[Blocks],
    *,
    wanted: tuple[str, ...],
) -> Analysis:
    pair = replace(null, blocks=blocks[0]), replace(alternative, blocks=blocks[1])
    return analyse(*pair, effort, sample, wanted=wanted, fits=False, persist=True)
