"""Read dates from text. The format is the only one that every cell agrees with."""

import re

import numpy as np
import pandas as pd

from eqjax.data.phrases import Place, quoted
from eqjax.errors import DataError

_ISO = "ISO8601"
_FULL_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})(?!\d)")
_MAYBE_DATE = re.compile(r"\w+\W+\w+\W+\d|\d{4}-\d\d$|[^\W\d]+[ -]\d{4}$|\d{0,2}[A-Za-z]{3}-?\d\d")
_DAYS = (
    *("%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%y/%m/%d"),
    *("%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d"),
    *("%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y", "%B %d %Y"),
    *("%b %Y", "%B %Y", "%b-%Y", "%b-%y", "%b%Y", "%d%b%Y", "%d%b%y"),
)
_CLOCKS = (" %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p", ":%H:%M", ":%H:%M:%S")


def parse_dates(texts: list[str], date_format: str | None, place: Place, notes: list[str]) -> np.ndarray | None:
    """Return the moments that `texts` name, in UTC where they have a zone; None if they are no dates."""
    if date_format is not None:
        moments = _parsed(texts, date_format)
        if np.isnat(moments).any():
            index = int(np.argmax(np.isnat(moments)))
            raise DataError(
                f"{quoted(texts[index])} in {place(index)} is no date of the form {quoted(date_format)}. "
                "Correct it, or change date_format."
            )
        return moments
    sample = next((text for text in texts if _MAYBE_DATE.match(text)), None)
    if sample is None:
        return None
    clocks = _CLOCKS if ":" in sample else ("",)
    formats = [_ISO, *(day + clock for day in _DAYS for clock in clocks)]
    attempts = {form: _parsed(texts, form) for form in formats if matches_format([sample], form)[0]}
    complete = {form: moments for form, moments in attempts.items() if not np.isnat(moments).any()}
    if not complete:
        _refuse_broken_dates(texts, list(attempts.values()), place)
        return None
    (form, moments), *others = complete.items()
    for other_form, other in others:
        if (other != moments).any():
            index = int(np.argmax(other != moments))
            raise DataError(
                f"The date {quoted(texts[index])} in {place(index)} is ambiguous. "
                f"Set date_format to {form!r} or {other_form!r}."
            )
    if form == "%b-%y" and _could_be_days(texts, moments):
        return None
    if form != _ISO:
        notes.append(f"Read the occasions as dates of the form {form!r}.")
    return moments


def matches_format(texts: list[str], date_format: str) -> np.ndarray:
    """Return which of the texts are dates of this form."""
    return ~np.isnat(_parsed(texts, date_format))


def _could_be_days(texts: list[str], months: np.ndarray) -> bool:
    """Return whether the texts lie far closer together as days than as months, as Jan-24, Jan-31 and Feb-07 do."""
    days = _parsed([f"{text}-2000" for text in texts], "%b-%d-%Y")
    return not np.isnat(days).any() and bool(np.ptp(days) + np.timedelta64(31, "D") < np.ptp(months))


def _parsed(texts: list[str], form: str) -> np.ndarray:
    try:
        moments = pd.to_datetime(texts, format=form, errors="coerce", utc=True)
    except (ValueError, TypeError, re.error):
        raise DataError(f"date_format {quoted(form)} cannot be used. Write it like '%d/%m/%Y'.") from None
    # pandas reads "now" and "today" as the present under any format.
    is_written_out = [text not in ("now", "today") for text in texts]
    return moments.tz_localize(None).where(is_written_out).to_numpy()


def _refuse_broken_dates(texts: list[str], attempts: list[np.ndarray], place: Place) -> None:
    """Refuse dates with a typing error, which would lose their order and spacing if they passed as labels."""
    full_dates = sum(bool(_FULL_DATE.match(text)) for text in texts)
    if 2 * full_dates > len(texts):
        unread = min(map(np.isnat, attempts), key=np.count_nonzero, default=np.array([True]))
        index = int(np.argmax(unread))
        raise DataError(
            f"The column seems to hold dates, but {quoted(texts[index])} in {place(index)} is no valid date "
            "in the form of the others. Write all the dates one way, or set date_format."
        )


def date_labels(moments: np.ndarray) -> list[str]:
    """Return ISO 8601 text, with the time of day only if some moment has one."""
    for unit in ("D", "s"):
        if (moments == moments.astype(f"datetime64[{unit}]")).all():
            return np.datetime_as_string(moments.astype(f"datetime64[{unit}]")).tolist()
    return np.datetime_as_string(moments).tolist()
