import pytest

from eqjax.backend.precision import float64


@pytest.fixture
def precise():
    with float64():
        yield
