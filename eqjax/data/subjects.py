"""Tell a table's subjects apart, by one column of ids or by several."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from eqjax.data.arrays import Integers
from eqjax.data.labels import Labels, natural_ranks
from eqjax.data.phrases import DIFFERENT_IN_EACH_GROUP
from eqjax.data.table import Column


def combined_ids(parts: Sequence[Labels]) -> Labels:
    """Return one label for each combination of these columns' labels, such as "Oslo/3". A blank in any is a blank."""
    if len(parts) == 1:
        return parts[0]
    keys = np.zeros(len(parts[0].codes), np.int64)
    for part in parts:
        keys = pd.factorize(keys * (len(part.names) + 1) + part.codes + 1)[0]
    rows = np.flatnonzero(np.all([part.codes >= 0 for part in parts], 0))
    _, first, combination = np.unique(keys[rows], return_index=True, return_inverse=True)
    codes = np.full(len(keys), -1)
    codes[rows] = combination
    texts = [part.names.take(part.codes[rows[first]]).cast(pa.string()) for part in parts]
    names = pc.binary_join_element_wise(*texts, "/")
    column = Column("/".join(part.column.name for part in parts), pa.chunked_array([names]))
    return Labels(column, codes, names, ordered=False)


def subject_numbers(ids: Labels | None, rows: Integers, group: Integers) -> Integers:
    """Number the readings' subjects from 0, by group and then by id, so that the order of rows is immaterial."""
    within = rows if ids is None else natural_ranks(ids.names)[ids.codes[rows]]
    return pd.factorize(group * (within.max() + 1) + within, sort=True)[0]


def shared_ids(ids: Labels, row_of_subject: Integers, notes: list[str]) -> Integers | None:
    """Return a number for each subject's id, if any id occurs in several groups."""
    codes = ids.codes[row_of_subject]
    shared = np.bincount(codes)[codes] > 1
    if not shared.any():
        return None
    example = ids.at(row_of_subject[np.argmax(shared)])
    notes.append(f"Ids such as {example} {DIFFERENT_IN_EACH_GROUP}")
    return codes
