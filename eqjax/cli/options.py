"""Flags that several commands share, and the parsing of their values."""

import json
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from eqjax.errors import DataError

Mean = Annotated[str | None, Option(help="constant, parallel, free, or a formula such as '~ arm * visit + age'.")]
Estimator = Annotated[str, Option(help="ml or reml.")]
EstimatorOrBest = Annotated[str | None, Option(help="ml or reml. By default ml, or reml where that fails.")]
Structure = Annotated[
    str | None,
    Option(help="A structure other than compound_symmetry, for equal_correlation, equal_variance and the like."),
]
Components = Annotated[
    list[str] | None, Option(help="In place of --structure: random intercepts, such as lot,lot:wafer.")
]
Correlation = Annotated[float | None, Option(help="The value that given_correlation or given_agreement tests.")]
Margin = Annotated[
    float | None, Option(help="Test equivalence within this difference of correlations, or ratio of variances.")
]
Tests = Annotated[list[str] | None, Option(help="The tests to compute, separated by commas.")]
Resamples = Annotated[int | None, Option(help="Resamples for the calibrated and robust tests.")]
Seed = Annotated[int, Option(help="The seed of the random numbers.")]
Nuisance = Annotated[str, Option(help="Skovgaard's nuisance block: full, or untied as in Gill et al.")]
Alternative = Annotated[str, Option(help="two-sided, greater or less, for a hypothesis with one constraint.")]
Control = Annotated[str | None, Option(help="The control group of srivastava_control.")]
Level = Annotated[float, Option(help="The significance level.")]
Replicates = Annotated[int, Option(help="The number of simulated data sets.")]
Json = Annotated[bool, Option("--json", help="Print strict JSON.")]
Output = Annotated[Path | None, Option("--output", help="Also write the results to this .json or .csv file.")]
OutputOrPage = Annotated[Path | None, Option("--output", help="Also write a .json or .csv file, or an .html report.")]
Plot = Annotated[Path | None, Option(help="Also draw a figure into this .png, .pdf or .svg file.")]


def names(given: list[str] | None) -> list[str] | None:
    """A flag may be repeated or list its values with commas; a backslash keeps a comma."""
    if not given:
        return None
    return [part.replace("\\,", ",").strip() for flag in given for part in re.split(r"(?<!\\),", flag)]


def structure_names(given: list[str] | None) -> list[str]:
    """Return the names in some lists. A comma within brackets, as in separable(ar1, ar1), belongs to a name."""
    return [
        name.strip() for text in given or () for name in re.split(r",(?![^(]*(?:\(\d+\))?\))", text) if name.strip()
    ]


def structure_of(structure: str | None, components: list[str] | None) -> str | None:
    """Return the name of the structure that these two flags give."""
    if structure and components:
        raise DataError("--components is a structure of its own. Leave out --structure.")
    return f"components({', '.join(terms)})" if (terms := names(components)) else structure


def numbers(flag: str, text: str | None) -> Any:
    """Parse one number, numbers with commas between them, or nested lists in brackets."""
    if text is None:
        return None
    padded = re.sub(r"(?<![\d])\.(?=\d)", "0.", text)
    try:
        values = json.loads(f"[{padded}]")
    except ValueError:
        values = []
    if not values:
        raise DataError(f"{flag} takes a number, or numbers separated by commas, not {text!r}.")
    return values[0] if len(values) == 1 else values


def weights_of(flag: str, given: str) -> dict[str, float]:
    """Return the numbers in "group[2]=1, group[2]:time=3" by their names."""
    weights = {}
    for pair in re.split(r"[,;](?![^\[(]*[\])])", given):  # a comma within brackets belongs to a name
        name, _, value = pair.rpartition("=")
        try:
            weights[name.strip()] = float(value if name else "")
        except ValueError:
            raise DataError(f"{flag} takes COEFFICIENT=NUMBER, such as 'group[2]=1', not {pair!r}.") from None
    return weights


def truth_of(given: list[str], means: list[str] | None = None) -> dict[str, Any]:
    """Return the truth. Each of the `means` is one group's profile, or they name a formula's coefficients."""
    truth: dict[str, Any] = {}
    for pair in (part for flag in given for part in re.split(r"[,; ]+(?=[\w:]+\s*=)", flag)):
        name, equals, value = pair.partition("=")
        if not equals:
            raise DataError(f"--truth takes NAME=VALUE, such as correlation=0.2,0.6, not {pair!r}.")
        truth[name.strip()] = numbers(f"--truth {name}", value)
    if means and "=" in means[0]:
        truth["mean"] = weights_of("--true-mean", ",".join(means))
    elif means:
        profiles = [numbers("--true-mean", own) for own in means]
        truth["mean"] = profiles if len(profiles) > 1 else profiles[0]
    return truth


def times_of(given: list[str] | None) -> dict[str, float] | None:
    times = {}
    for pair in names(given) or ():
        label, _, time = pair.rpartition("=")
        try:
            times[label.strip()] = float(time if label else "")
        except ValueError:
            raise DataError(f"--occasion-times takes OCCASION=NUMBER, such as Baseline=0, not {pair!r}.") from None
    return times or None
