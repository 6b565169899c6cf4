"""What a test of sphericity shows in place of its models' parameters: W, the epsilons and the corrected F tests."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from eqjax.errors import DataError
from eqjax.inference.findings import Findings
from eqjax.procedures.battery import offered
from eqjax.report.document import Table, number, probability

KEYS = "sphericity", "spherical_differences", "spherical_contrasts"


def _of_mauchly(findings: Findings) -> Mapping[str, Any] | None:
    test = offered(findings.battery.setting)["mauchly"]
    with suppress(DataError):
        if not test.obstacle():
            return (findings.tests.get("mauchly") or test.on_data(findings.observed)).details
    return None


def _of_the_fit(findings: Findings) -> str:
    matrix = findings.alternative.params["covariance"][0]
    if findings.question.key == "spherical_differences":
        matrix = np.pad(matrix, (1, 0))
    centring = np.eye(len(matrix)) - 1 / len(matrix)
    values = np.linalg.eigvalsh(matrix if findings.question.effect else centring @ matrix @ centring)
    values = values[0 if findings.question.effect else 1 :]
    values /= values.mean()
    return (
        f"The fitted covariance has a Mauchly's W of {number(values.prod())}, and a Greenhouse-Geisser epsilon of "
        f"{1 / np.mean(values**2):.4f}. The corrected F tests need complete data and a plain mean; "
        "fit(data, 'unstructured').anova() does not."
    )


def lead(findings: Findings) -> Iterator[str | Table]:
    if (details := _of_mauchly(findings)) is None:
        yield _of_the_fit(findings)
        return
    cut = f" (cut from {details['huynh_feldt_uncut']:.4f})" if details["huynh_feldt_uncut"] > 1 else ""
    yield (
        f"Mauchly's W is {number(details['W'])}. Epsilons: Greenhouse-Geisser {details['greenhouse_geisser']:.4f}, "
        f"Huynh-Feldt {details['huynh_feldt']:.4f}{cut}."
    )
    table, effect = findings.data.table, findings.question.effect
    group = (table and table.roles.group) or "group"
    within = ":".join(name for name in (effect.name if effect else "occasion").split(":") if name != group)
    pvalues = "pvalue", "greenhouse_geisser_pvalue", "huynh_feldt_pvalue"
    rows = [
        [
            f"{group}:{within}" if kind == "by_group" else within,
            number(test["f"]),
            f"{test['df']}, {test['denominator_df']}",
            *(probability(test[name]) for name in pvalues),
        ]
        for kind, test in details["f_tests"].items()
    ]
    header = ["effect", "F", "df", "p if spherical", "p, Greenhouse-Geisser", "p, Huynh-Feldt"]
    yield Table("F tests of the means (Type III)", header, rows)
