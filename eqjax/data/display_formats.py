"""SPSS, Stata and SAS store dates and times as numbers. A variable's display format says what they count."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from eqjax.data.arrays import Floats
from eqjax.data.phrases import quoted
from eqjax.errors import DataError

_DAY = 86_400.0
_FIRST = np.datetime64("0001-01-01", "us")
_MIDDLE = "5000-01-01"  # a duration is checked as if it began here, so that it may have either sign
_LAST = np.datetime64("9999-12-31T23:59:59", "us")


class _Count(NamedTuple):
    """The thing that the numbers of some display formats count."""

    pattern: str  # it matches the formats, without their widths
    seconds: float  # the length of one unit
    since: str | None  # None for a duration


_SAS = (
    _Count(r"TIME(AMPM)?|HHMM|MMSS|HOUR|TOD|[BE]8601(TM|TZ|LZ)|NLTIM\w*", 1.0, None),
    _Count(r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|[BEI]S?8601D[TNZX]|NLDATM\w*|EURDFDT", 1.0, "1960-01-01"),
    _Count(
        r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|JULIAN"
        r"|[BEI]S?8601DA|NLDATE\w*|EURDF(DD|DE|MY|WDX|WKX)",
        _DAY,
        "1960-01-01",
    ),
)
_COUNTS = {
    "SPSS": (
        _Count(r"[DM]?TIME", 1.0, None),
        _Count(r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR", 1.0, "1582-10-14"),
    ),
    "Stata": (
        _Count(r"%-?t[cC](HH|hh|Hh|hH|MM|SS|[aA]\.?[mM]\.?|[_:.!s])+", 1e-3, None),
        _Count(r"%-?t[cC].*", 1e-3, "1960-01-01"),
        _Count(r"%-?t?d.*", _DAY, "1960-01-01"),
    ),
    "SAS": _SAS,
    "SAS transport": _SAS,
}
_PERIODS_A_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}  # Stata counts them from 1960


def as_displayed(name: str, numbers: pd.Series, program: str, display_format: str) -> pd.Series:
    """Return the numbers as dates or durations if their format shows them so, and otherwise as they are."""
    bare = display_format if program == "Stata" else display_format.upper().rstrip("0123456789.")
    count = next((known for known in _COUNTS[program] if re.fullmatch(known.pattern, bare)), None)
    period = re.match(r"%-?t([wmqh])", bare) if program == "Stata" else None
    if count is None and period is None:
        return numbers
    values = numbers.to_numpy(float, na_value=np.nan)
    if period is not None:
        values = _first_days(values, _PERIODS_A_YEAR[period[1]])
        count = _Count("", _DAY, "1960-01-01")
    assert count is not None
    origin = np.datetime64(_MIDDLE if count.since is None else count.since, "us")
    earliest, latest = ((end - origin) / np.timedelta64(1, "s") / count.seconds for end in (_FIRST, _LAST))
    outside = np.flatnonzero((values < earliest) | (values > latest))
    if outside.size:
        raise DataError(
            f"In case {outside[0] + 1}, {quoted(name)} holds {numbers.iloc[outside[0]]:g}, which is no date or time "
            f"of its format, {display_format}. Correct it, or declare it missing."
        )
    # Whole units and their fractions are converted apart, since microseconds since 1582 overflow a float's digits.
    fractions, wholes = np.modf(np.nan_to_num(values))
    unit = round(1e6 * count.seconds)
    elapsed = (wholes.astype(np.int64) * unit + np.rint(fractions * unit).astype(np.int64)).astype("timedelta64[us]")
    elapsed[np.isnan(values)] = np.timedelta64("NaT", "us")
    if count.since is None:
        return pd.Series(elapsed)
    moments = pd.Series(origin + elapsed)
    present = moments.dropna()
    are_whole_days = (present == present.dt.normalize()).all()
    return moments.dt.date if are_whole_days else moments


def _first_days(periods: Floats, a_year: int) -> Floats:
    """Return the day since 1960 on which each of Stata's weeks, months, quarters or half years begins."""
    years, within = np.divmod(np.nan_to_num(periods).clip(-1e9, 1e9).astype(np.int64), a_year)
    is_weekly = a_year == 52
    month_of_year = 0 if is_weekly else within * (12 // a_year)
    days = np.asarray(7 * within if is_weekly else 0, "timedelta64[D]")
    months = (12 * years + month_of_year).astype("timedelta64[M]")
    first = (np.datetime64("1960-01") + months).astype("datetime64[D]") + days
    return np.where(np.isnan(periods), np.nan, (first - np.datetime64("1960-01-01")) / np.timedelta64(1, "D"))
