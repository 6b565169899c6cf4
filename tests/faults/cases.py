"""Made-up studies of the kinds that go wrong, with right values from dense fits in SciPy and from nlme."""

import json
from pathlib import Path

import eqjax
from eqjax import Hypothesis, Model

INPUTS = Path(__file__).with_name("inputs")
TABLES = Path(__file__).with_name("tables")
RIGHT = json.loads((INPUTS / "right.json").read_text())
COLUMNS = {"group": "group", "subject": "subject", "occasion": "occasion", "value": "value"}


def study(name, **options):
    return eqjax.read(next(INPUTS.glob(f"{name}.*")), **COLUMNS | options)


def shared_correlation(structure):
    return Hypothesis(Model(structure, shared="correlation"), Model(structure))


def warned(result):
    return " ".join(result.warnings)


def printed(answer):
    return " ".join(str(answer).split())
