"""The papers' tables, recomputed. Each module has `recompute`, which gives a frame, and `document`."""

from pathlib import Path

import pandas as pd


def printed(name: str) -> pd.DataFrame:
    """Return a paper's printed figures. The file's first line cites them."""
    return pd.read_csv(Path(__file__).with_name(f"{name}.csv"), comment="#")
