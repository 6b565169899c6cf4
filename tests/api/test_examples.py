"""Every public function has an example in its docstring, and the example is right."""

import doctest
import inspect

import matplotlib as mpl
import pytest

import eqjax
from tests.api.test_public_names import NAMES

WITHOUT_EXAMPLE = ("DataError", "FitError")


def public_objects():
    for module in NAMES:
        for name in module.__all__:
            if not inspect.ismodule(member := getattr(module, name)) and name not in WITHOUT_EXAMPLE:
                yield pytest.param(member, id=f"{module.__name__}.{name}")
    for name in ("from_arrays", "from_icc", "from_instruments", "from_summary", "select"):
        yield pytest.param(getattr(eqjax.Data, name), id=f"Data.{name}")
    for name in ("anova", "means", "differences", "contrast"):
        yield pytest.param(getattr(eqjax.FittedModel, name), id=f"FittedModel.{name}")


@pytest.mark.parametrize("member", list(public_objects()))
@pytest.mark.slow
def test_the_example_runs(member, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mpl.use("Agg")
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(member), {}, "example", None, 0)
    assert example.examples
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example).failed == 0
