"""The sphericity of one effect is that of its contrasts, so the data are turned into those."""

from dataclasses import replace
from functools import reduce

import numpy as np

from eqjax.data.container import Data
from eqjax.data.factors import Factor, is_full_grid
from eqjax.data.phrases import counted, listed, quoted
from eqjax.errors import DataError, require_choice
from eqjax.models.named import sphericity_of_contrasts
from eqjax.models.question import Question


def _factors_of(data: Data) -> tuple[Factor, ...]:
    if data.factors is not None:
        return data.factors
    name = (data.table and (data.table.roles.occasion or data.table.roles.time)) or "occasion"
    return (Factor.of(name, data.occasions, None, np.arange(data.p)),)


def _contrasts(factors: tuple[Factor, ...], names: list[str]) -> np.ndarray:
    """Return orthonormal columns: the products of the named factors' contrasts, averaged over any other factor."""

    def of_one(factor: Factor) -> np.ndarray:
        rotation = np.linalg.qr(np.tri(len(factor.labels)))[0][list(factor.of_occasion)]
        return rotation[:, 1:] if factor.name in names else rotation[:, :1]

    return reduce(lambda left, right: (left[:, :, None] * right[:, None]).reshape(len(left), -1), map(of_one, factors))


def _complete_subjects(data: Data) -> Data:
    assert data.readings is not None
    is_complete = data.readings.sizes == data.p
    if not np.bincount(data.readings.group, is_complete).all():
        raise DataError("The contrasts of an effect need every reading of a subject, and a group has no such subject.")
    if is_complete.all():
        return data
    names = listed(quoted(data.readings.names[at]) for at in np.flatnonzero(~is_complete).tolist())
    note = f"Left out {counted(int((~is_complete).sum()), 'subject')} with a gap: {names}."
    data = data.taking(np.flatnonzero(is_complete[data.readings.subject]))
    return replace(data, notes=(*data.notes, note), cautions=(*data.cautions, note))


def of_effect(data: Data, question: Question, effect: object) -> tuple[Data, Question]:
    """Return the subjects that can be used, and the question about an effect such as "side:visit"."""
    if question.key != "sphericity" or question.mean != "free":
        raise DataError("effect is for the hypothesis sphericity, with its usual mean 'free'.")
    if data.table is None or data.exchangeable or data.has_repeats or (data.factors and not is_full_grid(data.factors)):
        raise DataError("effect needs the readings, with at most one of each subject in every cell of a full grid.")
    factors, group = _factors_of(data), data.table.roles.group or ""
    names = [name.strip() for name in str(effect).split(":")]
    between = [group] if len(data.n) > 1 else []
    for name in names:
        require_choice("factor in effect", name, [*(own.name for own in factors), *between])
    if names == [group]:
        raise DataError(f"Sphericity concerns the factors within a subject: {listed(own.name for own in factors)}.")
    if (contrasts := _contrasts(factors, names)).shape[1] < 2:
        raise DataError(
            f"{quoted(effect)} has a single contrast, so sphericity always holds and its F test needs no correction. "
            "For that test, use fit(...).anova()."
        )
    asked = sphericity_of_contrasts(":".join(names), contrasts, by_group=group in names)
    return _complete_subjects(data), replace(asked, estimator=question.estimator)


def as_contrasts(data: Data, contrasts: np.ndarray) -> Data:
    """Return complete data with each subject's contrasts in place of its occasions."""
    assert data.readings is not None
    values, count = data.readings.values.reshape(-1, data.p) @ contrasts, contrasts.shape[1]
    data = data.taking(np.flatnonzero(data.readings.occasion < count))
    assert data.readings is not None
    return replace(
        data,
        occasions=tuple(f"contrast {index + 1}" for index in range(count)),
        times=np.arange(count, dtype=float),
        readings=replace(data.readings, values=values.ravel(), times=None),
        **dict.fromkeys(("factors", "instruments", "instrument_of", "replicate_of")),  # type: ignore[arg-type]
    )
