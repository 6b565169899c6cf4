"""What the hypotheses about instruments need of a study: who read whom, and how often."""

from collections.abc import Sequence

import numpy as np

from eqjax.data.container import Data
from eqjax.design.design import Design
from eqjax.design.sample import Squares
from eqjax.errors import DataError
from eqjax.models.question import Question


def _counts(data: Data) -> np.ndarray:
    """Return [subjects, instruments]: how often each instrument read each subject."""
    readings, count = data.readings, len(data.instruments or ())
    assert readings is not None and data.instrument_of is not None
    cell = readings.subject * count + data.instrument_of[readings.occasion]
    return np.bincount(cell, minlength=sum(data.n) * count).reshape(-1, count).astype(float)


def _all_pairs_meet(data: Data) -> bool:
    return all((rows.T @ rows).all() for rows in np.split(_counts(data), np.cumsum(data.n)[:-1]))


def hypotheses_for_instruments(data: Data) -> list[str]:
    """Return the usual hypotheses about the data's instruments, of those that its design allows."""
    if not data.instruments:
        return []
    if len(data.instruments) == 2 and _all_pairs_meet(data):
        return ["equal_precision"]
    if _counts(data).max(0).min() < 2:
        return []
    return ["equal_repeatability", "equal_reliability"] if _all_pairs_meet(data) else ["equal_repeatability"]


def put_to_instruments(question: Question, data: Data) -> Question:
    """Return the question for the data's instruments; of their errors alone, if two have no subject in common."""
    count = len(data.instruments or ())
    errors_alone = question.of_errors_alone(count)
    return errors_alone if errors_alone and not _all_pairs_meet(data) else question.for_instruments(count)


def leaves_out_dependence(question: Question, design: Design) -> bool:
    """Say whether the model takes the instruments to have subjects of their own, though some share subjects."""
    structure = question.hypothesis.alternative.structure
    return structure.errors_alone and bool(np.count_nonzero(design.subject_patterns, axis=-1).max() > 1)


def require_instruments(question: Question, design: Design, groups: Sequence[str], names: Sequence[str] | None) -> None:
    """Refuse a design in which the instruments have not read enough for the question."""
    structure = question.hypothesis.alternative.structure
    readings = design.subject_patterns  # how often each instrument read a subject of each term
    count = readings.shape[-1]
    labels = [repr(name) for name in names] if names else [str(index + 1) for index in range(count)]

    def place(group: int) -> str:
        return f" of group {groups[group]!r}" if len(groups) > 1 else ""

    if (absent := np.argwhere(readings.max(1) == 0)).size:
        group, instrument = absent[0]
        raise DataError(f"Instrument {labels[instrument]} read no subject{place(group)}. Leave one of the two out.")
    if (apart := np.argwhere(readings.mT @ readings == 0)).size and not structure.errors_alone:
        group, first, second = apart[0]
        pair = "both instruments" if count == 2 else f"both instrument {labels[first]} and instrument {labels[second]}"
        remedy = "read their column as `group`, and test equal_correlation"
        if readings.max(1).min() > 1:
            remedy = f"test equal_repeatability, which needs none in common; or {remedy}"
        raise DataError(
            f"No subject{place(group)} was read by {pair}, and {question.hypothesis} needs some. "
            f"Where instruments have subjects of their own, {remedy}."
        )
    if (once := np.argwhere(readings.max(1) < 2)).size and structure.least_occasions > count:
        group, instrument = once[0]
        remedy = "Repeat its readings, or leave it out."
        if count == 2:
            remedy = "Repeat its readings, or use equal_precision, which assumes no such bias."
        elif readings.max() < 2:
            remedy = "With one reading by each, zero_correlation tests their ICC, and gives it with its interval."
        raise DataError(
            f"Instrument {labels[instrument]} read no subject{place(group)} twice, so its errors cannot be told "
            f"from its bias for each subject. {remedy}"
        )


def require_errors(data: Data, errors: Sequence[Squares], unit: float) -> None:
    """Refuse an instrument whose repeats always agree. The `errors` are those of the data divided by `unit`."""
    assert data.readings is not None and data.instruments is not None
    rounding = (1e-14 * np.abs(data.readings.values).max() / unit) ** 2
    sums, df = (np.stack(figures, -1) for figures in zip(*errors, strict=True))
    steady = np.argwhere((sums <= df * rounding + 1e-20 * sums.max()) & (df > 0))
    if steady.size:
        group, instrument = steady[0]
        place = f" in group {data.groups[group]!r}" if len(data.groups) > 1 else ""
        raise DataError(
            f"The repeated readings of {data.instruments[instrument]!r} always agree{place}, so its error variance "
            "would be 0, and no ratio to it can be tested. The scale may be too coarse to show its errors. Read to "
            "more digits, or leave out that instrument's rows."
        )
