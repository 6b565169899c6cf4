"""The times that occasions' labels spell: "Week 12", "1:30", "2 days 04:00:00", "45 min"."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from eqjax.data.phrases import listed, quoted

Guess = Literal["", "spacing", "order"]
"""What had to be assumed of the occasions. Where it is their order, it is their spacing too."""

_UNITS = {
    ("ms", "millisecond"): 1 / 86_400_000,
    ("s", "sec", "second"): 1 / 86_400,
    ("min", "minute"): 1 / 1_440,
    ("h", "hr", "hour"): 1 / 24,
    ("d", "day"): 1.0,
    ("w", "wk", "week"): 7.0,
    ("mo", "month"): 365.25 / 12,
    ("y", "yr", "year"): 365.25,
}
_DAYS_IN = {unit: days for names, days in _UNITS.items() for name in names for unit in (name, f"{name}s")}
_UNSIGNED = r"\d+(?:\.\d+|,(?!\d{3}(?!\d))\d+)?"  # the comma of 1,500 is no decimal mark
_NUMBER = re.compile(rf"((?:(?<![^\s_(])[-+])?{_UNSIGNED})")  # the hyphen of Week-2 is no sign
_ANY_SIGN = re.compile(rf"([-+]?{_UNSIGNED})")
_SPACING_OR_PLURAL = re.compile(r"[\s_]+|(?<=[a-z]{2})s\b")
_CLOCK = re.compile(
    r"(?:(?P<days>-?\d+) days?,? )?(?P<sign>[-+]?)(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:\.\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
)
_HOUR = re.compile(r"(\d\d?) ?([ap]\.?m\.?)")
_AMOUNTS = re.compile(rf"({_UNSIGNED}) ?([a-z]+) ?")
_UNIT_FIRST = re.compile(rf"([a-z]+)[ _]?(-?{_UNSIGNED})")
_ISO_DURATION = re.compile(r"p(?:([\d.]+)w)?(?:([\d.]+)d)?(?:t(?:([\d.]+)h)?(?:([\d.]+)m)?(?:([\d.]+)s)?)?")
_ISO_UNITS = ("w", "d", "h", "min", "s")  # the units of its groups


class Spelled(NamedTuple):
    """The time of each label, and a note on how it was read."""

    times: np.ndarray
    note: str
    is_clock: bool = False  # then labels with one time are one occasion, and a day may have ended among them


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _clock(text: str) -> float | None:
    """Return the days in a text such as "8:30", "3 pm" or "2 days 04:00:00"; None for any other."""
    if hour := _HOUR.fullmatch(text):
        text = f"{hour[1]}:00 {hour[2]}"
    match = _CLOCK.fullmatch(text)
    if match is None:
        return None
    parts = match.groupdict(default="0")
    hours = int(parts["h"])
    if parts["half"] == "a":
        hours = hours % 12
    elif parts["half"] == "p":
        hours = hours % 12 + 12
    seconds = 3_600 * hours + 60 * int(parts["m"]) + float(parts["s"])
    if parts["sign"] == "-":
        seconds = -seconds
    return int(parts["days"]) + seconds / 86_400


def _amounts(text: str) -> list[tuple[str, str]]:
    """Return the pairs of an amount and a unit in a text such as "pt2h", "week 12" or "1 h 30 min"."""
    iso = _ISO_DURATION.fullmatch(text)
    if iso and text[-1:].isalpha() and text not in ("p", "pt"):
        return list(zip(iso.groups(default="0"), _ISO_UNITS, strict=True))
    if unit_first := _UNIT_FIRST.fullmatch(text):
        unit, amount = unit_first.groups()
        return [(amount, unit)] if len(unit) > 1 else []  # S1 and H2 are rather names
    left_over = _AMOUNTS.sub("", text.removeprefix("-"))
    return [] if left_over else _AMOUNTS.findall(text)


def _duration(text: str) -> float | None:
    """Return the days in a text that is a duration or a clock time; None for any other."""
    amounts = _amounts(text)
    if not amounts or any(unit not in _DAYS_IN or amount.count(".") > 1 for amount, unit in amounts):
        return 0.0 if text == "0" else _clock(text)
    days = sum(_number(amount) * _DAYS_IN[unit] for amount, unit in amounts)
    return -days if text.startswith("-") else days


def _one_number(texts: Sequence[str], pattern: re.Pattern[str]) -> list[float] | None:
    """Return the number in which alone the labels differ, but for spacing and a plural."""
    split_texts = [pattern.split(text) for text in texts]  # words and numbers alternate, with a word first
    wordings = {tuple(_SPACING_OR_PLURAL.sub("", word) for word in parts[::2]) for parts in split_texts}
    if len(wordings) > 1:
        return None
    numbers_by_label = [map(_number, parts[1::2]) for parts in split_texts]
    varying = [numbers for numbers in zip(*numbers_by_label, strict=True) if len(set(numbers)) > 1]
    return list(varying[0]) if len(varying) == 1 else None


def _plain(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).replace("\u2212", "-").lower().split())


def clock_days(labels: Sequence[str]) -> np.ndarray | None:
    """Return the days in labels that are all clock times or durations as programs write them: 8:30, PT2H."""
    days = []
    for text in map(_plain, labels):
        time = _duration(text) if _ISO_DURATION.fullmatch(text) else _clock(text)
        if time is None:
            return None
        days.append(time)
    return np.array(days)


def spelled_times(labels: Sequence[str]) -> Spelled | None:
    """Return the labels' times, or None unless each has one. Clock times and durations in mixed units come in days."""
    texts = list(map(_plain, labels))
    in_days = "Read the occasions as times, in days"
    if clock_times := _if_usable(labels, [_clock(text) for text in texts], in_days, is_clock=True):
        return clock_times
    numbers = _one_number(texts, _NUMBER)
    if numbers is None:
        numbers = _one_number(texts, _ANY_SIGN)
    if numbered := _if_usable(labels, numbers, "Took the number in each occasion's label as its time"):
        return numbered
    return _if_usable(labels, [_duration(text) for text in texts], in_days)


def _if_usable(
    labels: Sequence[str], times: Sequence[float | None] | None, lead: str, is_clock: bool = False
) -> Spelled | None:
    """Return the times with a note that opens with `lead`, if every label has a finite one and enough differ."""
    if times is None or None in times:
        return None
    fewest_distinct = 2 if is_clock else max(len(times), 2)
    array = np.array(times, float)
    if len(set(times)) < fewest_distinct or not np.isfinite(array).all():
        return None
    shown = listed(f"{quoted(labels[index])} is {array[index]:.6g}" for index in np.argsort(array))
    return Spelled(array, f"{lead}: {shown}.", is_clock)
