"""The times that occasions' labels spell: "Week 12", "1:30", "2 days 04:00:00", "45 min"."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from eqjax.data.phrases import listed, quoted

Guess = Literal["", "spacing", "order"]
"""What had to be assumed of the occasions. Where it is their order, it is their spacing too."""

_DAYS_IN = {
    unit: days
    for units, days in {
        "ms millisecond": 1 / 86_400_000,
        "s sec second": 1 / 86_400,
        "min minute": 1 / 1_440,
        "h hr hour": 1 / 24,
        "d day": 1.0,
        "w wk week": 7.0,
        "mo month": 365.25 / 12,
        "y yr year": 365.25,
    }.items()
    for name in units.split()
    for unit in (name, f"{name}s")
}
_UNSIGNED = r"\d+(?:\.\d+|,(?!\d{3}(?!\d))\d+)?"  # the comma of 1,500 is no decimal mark
_NUMBER = re.compile(rf"((?:(?<![^\s_(])[-+])?{_UNSIGNED})")  # the hyphen of Week-2 is no sign
_ANY_SIGN = re.compile(rf"([-+]?{_UNSIGNED})")
_CLOCK = re.compile(
    r"(?:(?P<days>-?\d+) days?,? )?(?P<sign>[-+]?)(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:\.\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
)
_HOUR = re.compile(r"(\d\d?) ?([ap]\.?m\.?)")
_AMOUNTS = re.compile(rf"({_UNSIGNED}) ?([a-z]+) ?")
_UNIT_FIRST = re.compile(rf"([a-z]+)[ _]?(-?{_UNSIGNED})")
_ISO_DURATION = re.compile(r"p(?:([\d.]+)w)?(?:([\d.]+)d)?(?:t(?:([\d.]+)h)?(?:([\d.]+)m)?(?:([\d.]+)s)?)?")


class Spelled(NamedTuple):
    times: np.ndarray
    note: str
    is_clock: bool = False  # then labels with one time are one occasion, and a day may have ended among them


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _clock(text: str) -> float | None:
    if hour := _HOUR.fullmatch(text):
        text = f"{hour[1]}:00 {hour[2]}"
    if not (found := _CLOCK.fullmatch(text)):
        return None
    hours = int(found["h"]) % 12 + 12 * (found["half"] == "p") if found["half"] else int(found["h"])
    seconds = 3_600 * hours + 60 * int(found["m"]) + float(found["s"] or 0)
    return int(found["days"] or 0) + (-seconds if found["sign"] == "-" else seconds) / 86_400


def _duration(text: str) -> float | None:
    if text[-1:].isalpha() and text not in ("p", "pt") and (iso := _ISO_DURATION.fullmatch(text)):
        amounts = [(amount or "0", unit) for amount, unit in zip(iso.groups(), "w d h min s".split(), strict=True)]  # noqa: SIM905
    elif first := _UNIT_FIRST.fullmatch(text):
        amounts = [(first[2], first[1])] if len(first[1]) > 1 else []  # S1 and H2 are rather names
    else:
        amounts = [] if _AMOUNTS.sub("", text.removeprefix("-")) else _AMOUNTS.findall(text)
    if not amounts or any(unit not in _DAYS_IN or amount.count(".") > 1 for amount, unit in amounts):
        return 0.0 if text == "0" else _clock(text)
    return sum(_number(amount) * _DAYS_IN[unit] for amount, unit in amounts) * (-1 if text[0] == "-" else 1)


def _one_number(texts: Sequence[str], pattern: re.Pattern[str]) -> list[float] | None:
    """The number in which alone the labels differ, but for spacing and a plural."""
    parts = [pattern.split(text) for text in texts]
    words = {tuple(re.sub(r"[\s_]+|(?<=[a-z]{2})s\b", "", word) for word in each[::2]) for each in parts}
    if len(words) > 1:
        return None
    varying = [each for each in zip(*(map(_number, each[1::2]) for each in parts), strict=True) if len(set(each)) > 1]
    return list(varying[0]) if len(varying) == 1 else None


def _plain(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).replace("\u2212", "-").lower().split())


def clock_days(labels: Sequence[str]) -> np.ndarray | None:
    """Return the days in labels that are all clock times or durations as programs write them: 8:30, PT2H."""
    days = []
    for text in map(_plain, labels):
        found = _duration(text) if _ISO_DURATION.fullmatch(text) else _clock(text)
        if found is None:
            return None
        days.append(found)
    return np.array(days)


def spelled_times(labels: Sequence[str]) -> Spelled | None:
    """None unless every label has a time. Clock times and durations in several units come in days."""
    texts = list(map(_plain, labels))

    def found(times: Sequence[float | None] | None, lead: str, is_clock: bool = False) -> Spelled | None:
        if times is None or None in times or len(set(times)) < (2 if is_clock else max(len(times), 2)):
            return None
        array = np.array(times, float)
        shown = listed(f"{quoted(labels[i])} is {array[i]:.6g}" for i in np.argsort(array))
        return Spelled(array, f"{lead}: {shown}.", is_clock) if np.isfinite(array).all() else None

    in_days = "Read the occasions as times, in days"
    return (
        found([_clock(text) for text in texts], in_days, is_clock=True)
        or found(
            _one_number(texts, _NUMBER) or _one_number(texts, _ANY_SIGN),
            "Took the number in each occasion's label as its time",
        )
        or found([_duration(text) for text in texts], in_days)
    )
