"""Short phrases that several reports share."""

from collections.abc import Iterable

from eqjax.data.container import Data
from eqjax.design.mean_kinds import is_formula
from eqjax.procedures.answer import TestResult
from eqjax.report.document import probability


def pvalue_cell(test: TestResult) -> str:
    return f"<= {probability(test.pvalue)}" if test.is_bound else probability(test.pvalue)


def mean_words(means: Iterable[str]) -> str:
    distinct = " against ".join(dict.fromkeys(means))
    return f"mean {distinct}" if is_formula(distinct) else f"{distinct} mean"


def circumstances(lead: str, means: Iterable[str], estimator: str, data: Data) -> str:
    """Return the line that says what was fitted to which data."""
    return f"{lead}; {mean_words(means)}, {estimator.upper()}. Data: {data.describe()}."


def described(data: Data) -> dict[str, object]:
    """Return what a stored result records of its data."""
    named = {name: getattr(data, name) for name in ("groups", "n", "occasions", "instruments", "notes")}
    return {"description": data.describe(), **named}
