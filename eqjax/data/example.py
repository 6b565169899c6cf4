"""The example data that ship with eqjax."""

from pathlib import Path
from typing import TypedDict

from eqjax.data.container import Data


class _Columns(TypedDict):
    group: str
    subject: str
    occasion: str
    value: str


EXAMPLE_PATH = Path(__file__).with_name("potthoff_roy.csv")
EXAMPLE_COLUMNS: _Columns = {"group": "sex", "subject": "child", "occasion": "age", "value": "distance"}


def example() -> Data:
    """Return the dental growth of 16 boys and 11 girls at ages 8, 10, 12 and 14.

    Each of the 108 values is the distance in millimetres from the pituitary to the pterygomaxillary
    fissure. Source: R. F. Potthoff and S. N. Roy (1964), A generalized multivariate analysis of
    variance model useful especially for growth curve problems, Biometrika 51, 313-326.

    Example:
        >>> import eqjax
        >>> eqjax.example()
        <Data: 2 groups, 27 subjects (16, 11), 4 occasions, no gaps>
    """
    from eqjax.data.reader import read  # It imports pandas, which the constants above do without.

    return read(EXAMPLE_PATH, **EXAMPLE_COLUMNS)
