"""Which column has which role, from the arguments of `read`."""

from collections import Counter
from dataclasses import dataclass

from eqjax.data.header import folded
from eqjax.data.long_table import Roles
from eqjax.data.options import as_texts
from eqjax.data.phrases import quoted
from eqjax.data.table import cell_text
from eqjax.errors import DataError


@dataclass(frozen=True)
class ColumnRoles:
    """The roles of a table's columns. A wide table has several `values`, whose names are its occasions.

    If its rows have occasions of their own, those names are its instruments.
    """

    roles: Roles
    values: tuple[str, ...]
    is_wide: bool

    @property
    def has_instruments_in_header(self) -> bool:
        return self.is_wide and self.roles.occasion is not None

    @property
    def labelled(self) -> dict[str, str]:
        """The role of each column that labels the readings, by its name."""
        roles = self.roles
        pairs: list[tuple[str | None, str]] = [(name, "subject") for name in roles.subject]
        pairs += [(getattr(roles, role), role) for role in ("group", "occasion", "time", "instrument")]
        pairs.append((roles.crossed, "occasion"))
        return {name: role for name, role in pairs if name is not None}

    @property
    def wanted(self) -> list[str]:
        """Every column in use, the values last."""
        return [*self.labelled, *self.roles.covariates, *self.values]


def layout_of(value: object, subject: object, covariates: object, **one_column_roles: object) -> ColumnRoles:
    """Return the layout that these names of columns describe, or refuse roles that do not go together."""
    if isinstance(factors := one_column_roles["occasion"], list):
        if len(factors) not in (1, 2):
            raise DataError(f"occasion takes one column, or two crossed factors, and not {len(factors)}.")
        one_column_roles |= dict(zip(("occasion", "crossed"), reversed(factors), strict=False))
    for role, name in one_column_roles.items():
        if isinstance(name, list | set):
            raise DataError(f"{role} takes the name of one column. Combine several into one first.")
    names = {role: cell_text(name) for role, name in one_column_roles.items() if name is not None}
    ids = as_texts(subject)
    values = as_texts(value)
    if not any(values):
        raise DataError("value names no column. Give one (long table), or one an occasion (wide table).")
    timing_roles = sorted(names.keys() & {"occasion", "time"})
    looks_long = isinstance(value, str) or bool(ids) or bool(timing_roles)
    is_wide = len(values) > 1 or not looks_long
    if "crossed" in names and (is_wide or names.keys() & {"time", "instrument"}):
        raise DataError("Two columns of occasions take one value column, and neither time nor instrument.")
    if is_wide and ("time" in names or {"occasion", "instrument"} <= names.keys()):
        raise DataError(
            "Several value columns make a wide table, whose columns are its occasions. "
            f"Leave {timing_roles[-1]} out, or give one value column."
        )
    if not ids and ("instrument" in names or (is_wide and "occasion" in names)):
        raise DataError("Readings of several instruments are matched by subject. Set subject to the column of ids.")
    if not ids and not is_wide:
        raise DataError("A long table needs subject, the column of ids. A wide one needs a list of value columns.")
    if {"time", "instrument"} <= names.keys():
        raise DataError(
            "The instruments' structures take no times. To use that column in a formula, list it in covariates."
        )
    if "time" in names and folded(names["time"]) == folded(names.get("occasion", "")):
        del names["occasion"]
    if len(ids) > 1 and "group" in names:  # ids restart in each group anyway
        other_ids = tuple(name for name in ids if folded(name) != folded(names["group"]))
        if other_ids:
            ids = other_ids
    with_role = [*ids, *names.values(), *values]
    if repeated := [name for name, uses in Counter(with_role).items() if uses > 1]:
        raise DataError(f"Column {quoted(repeated[0])} is named twice. Give each column one role.")
    taken = set(map(folded, with_role))
    further = {folded(name): name for name in as_texts(covariates) if folded(name) not in taken}
    roles = Roles(value="value" if is_wide else values[0], subject=ids, covariates=tuple(further.values()), **names)
    return ColumnRoles(roles, values, is_wide)
