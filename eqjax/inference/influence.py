"""The test without each subject in turn, and the warning that one subject decides it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from eqjax.backend import batches
from eqjax.backend.host.control import together
from eqjax.core.analysis import analyse
from eqjax.core.climbs import CAREFUL, EXHAUSTIVE
from eqjax.data.phrases import quoted
from eqjax.design.omission import Omissions
from eqjax.errors import DataError
from eqjax.procedures.likelihood import asymptotic_pvalue, likelihood_test
from eqjax.procedures.observed import Observed
from eqjax.report.document import LEVEL, p_is
from eqjax.solving.data_set import first_effort

_SUSPECTS = 4  # for each way in which a subject can stand out
_MOST_WORK = 3_000_000
_RAISED, _LOWERED = 5, 300  # the factors by which a p-value must move, as well as cross the level


class Influence:
    """The subjects here are the layout's independent units, and are numbered as it has them."""

    def __init__(self, observed: Observed) -> None:
        if observed.data.readings is None:
            raise DataError("Influence needs the subjects, and these data are only summaries.")
        if why := observed.problem.design.why_no_units:
            raise DataError(f"Influence leaves out each independent unit in turn, and here {why}.")
        self.observed, self.problem, self.names = observed, observed.problem, observed.data.readings.names
        self.layout, self.units = self.problem.layout, self.problem.layout.units
        self.omissions = Omissions(self.layout.reduction, observed.values, len(self.units.group))

    def label(self, subject: int) -> dict[str, str]:
        group = "all" if self.units.span_groups else self.problem.groups[self.units.group[subject]]
        if self.units.name_of is not None:
            return {"group": group, "subject": self.units.name_of(subject)}
        return {"group": group, "subject": str(self.names[int(self.layout.subjects[subject])])}

    def figures(
        self, subjects: Sequence[int | None], wanted: tuple[str, ...], least: int, most: int
    ) -> Float[np.ndarray, "subjects 3"]:
        """Return w, w* and the p-value without each of these subjects, or with all for None. A failed fit has NaN.

        The effort rises from the `least` to the `most`.
        """
        problem, setting = self.problem, self.observed.setting
        whole = problem.fitted(self.observed.sample), [model.blocks for model in problem.pair]
        refit = partial(analyse, wanted=wanted, fits=False, trusting=most < EXHAUSTIVE, up_to=most)

        def without(subject: int | None) -> tuple[object, ...]:
            sample, blocks = whole if subject is None else self.omissions.without(subject, *whole)
            pair = (replace(model, blocks=own) for model, own in zip(problem.pair, blocks, strict=True))
            return *pair, np.int64(least), sample

        batch = batches.on_host(problem.size(sum(map(np.size, jax.tree.leaves(problem.null.blocks)))))
        spans = batches.spans(range(len(subjects)), batch.capacity)
        analyses = [each for span in spans for each in together(refit, [without(subjects[index]) for index in span])]
        statistics = {name: np.array([each.statistics[name] for each in analyses]) for name in analyses[0].statistics}
        w_star = statistics.get(setting.key("w_star"), np.nan * statistics["w"])
        return np.column_stack([statistics["w"], w_star, asymptotic_pvalue(setting, statistics)])

    def _suspects(self) -> list[int]:
        """Return the subjects whose level, or whose variation about it, is furthest above that of their group."""
        units, values = self.units, self.observed.values
        levels = np.bincount(units.of_reading, values) / units.sizes
        squares = np.bincount(units.of_reading, (values - levels[units.of_reading]) ** 2)
        suspects = []
        for variation in (levels**2, squares / np.maximum(units.sizes - 1, 1)):
            share = variation / (np.bincount(units.group, variation)[units.group] + 1e-300)
            suspects += np.argsort(-share)[:_SUSPECTS].tolist()
        return list(dict.fromkeys(suspects))

    def warning(self, rejected: bool) -> str | None:
        """Name a subject who decides the verdict. Only the likeliest are tried."""
        with_all = _pvalue_with_all(self.observed)
        if (with_all <= LEVEL) != rejected or np.isnan(with_all):
            return None
        suspects = self._suspects()
        wanted = tuple(name for name in self.observed.workload.wanted if name.startswith("log_delta"))
        without = dict(zip(suspects, self.figures(suspects, wanted, CAREFUL, CAREFUL)[:, -1].tolist(), strict=True))
        if rejected:
            deciding = [subject for subject, pvalue in without.items() if pvalue > max(_RAISED * with_all, LEVEL)]
        else:
            deciding = [subject for subject, pvalue in without.items() if pvalue <= min(with_all / _LOWERED, LEVEL)]
        if not deciding:
            return None
        subject = (max if rejected else min)(deciding, key=without.__getitem__)
        label = self.label(subject)
        place = (
            f" of group {quoted(label['group'])}" if len(self.problem.groups) > 1 and not self.units.span_groups else ""
        )
        return (
            f"One subject decides the verdict. Without {quoted(label['subject'])}{place}, the large-sample "
            f"{p_is(with_all)} becomes {p_is(without[subject])}. See result.influence() or --influence."
        )


def _pvalue_with_all(observed: Observed) -> float:
    return float(asymptotic_pvalue(observed.setting, observed.analysis.statistics))


def influence_rows(observed: Observed) -> Iterator[dict[str, object]]:
    """Yield a row for each subject, in the data's order. With a margin it is that of the least clear side."""
    sides = [Influence(side) for side in observed.sides]
    layout = sides[0].layout
    subjects = np.argsort(layout.subjects).tolist() if layout.joined_sets is None else range(len(layout.units.group))
    wanted, least = (
        likelihood_test("w_star", sides[0].observed.setting).wanted,
        min(first_effort(sides[0].problem), CAREFUL),
    )
    by_side = np.array([side.figures([None, *subjects], wanted, least, EXHAUSTIVE) for side in sides])
    (*_, with_all), *without = by_side[by_side[..., -1].argmax(0), np.arange(len(subjects) + 1)]
    for subject, (w, w_star, pvalue) in zip(subjects, without, strict=True):
        changes_verdict = bool(np.isfinite(pvalue) and (pvalue <= LEVEL) != (with_all <= LEVEL))
        yield {
            **sides[0].label(subject),
            "w": w,
            "w_star": w_star,
            "pvalue": pvalue,
            "changes_verdict": changes_verdict,
        }


def deciding_subject(observed: Observed, pvalue: float | None) -> str | None:
    if pvalue is None or observed.data.readings is None or observed.problem.work_by_subject > _MOST_WORK:
        return None
    if observed.problem.design.why_no_units:
        return None
    return Influence(max(observed.sides, key=_pvalue_with_all)).warning(pvalue <= LEVEL)
