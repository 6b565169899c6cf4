"""Sizes of model past which eqjax refuses at once, rather than exhausting memory."""

from eqjax.errors import DataError

DENSE_OCCASIONS = 1_000
DENSE_ENTRIES = 20_000_000  # in the p x p matrices of all groups and patterns of gaps
GROUP_PARAMETERS = 1_500
JOINT_PARAMETERS = 3_000  # in one information matrix that does not split by group
INFORMATION_ENTRIES = 50_000_000
JOINED_LEVELS = 2_500  # that crossed effects tie into one covariance matrix
JOINED_ENTRIES = 250_000_000  # those levels times the readings
DESIGN_COLUMNS = 1_000
DESIGN_ENTRIES = 100_000_000
DRAWN_READINGS = 50_000_000  # in one replicate
RESAMPLES = 10**7
REPLICATES = 10**11  # with the most resamples each, an index still fits 64 bits

_SMALLER = (
    "Use fewer occasions or groups, or compound symmetry with mean='constant' "
    "(or with mean='free' on complete data), which needs no p x p matrix."
)


def require_dense(p: int, matrices: int) -> None:
    if p > DENSE_OCCASIONS:
        raise DataError(
            f"This model needs p x p matrices, and p = {p:,} is above the limit of {DENSE_OCCASIONS:,}. {_SMALLER}"
        )
    if matrices * p * p > DENSE_ENTRIES:
        raise DataError(
            f"This model needs {matrices:,} matrices of {p} x {p}, one for each group and pattern of gaps, "
            f"which is above the limit of {DENSE_ENTRIES:,} entries. {_SMALLER}"
        )


def require_own_times(size: int, subjects: int) -> None:
    if size > DENSE_OCCASIONS or subjects * size * size > DENSE_ENTRIES:
        raise DataError(
            f"This model needs a matrix of {size:,} x {size:,} for each of {subjects:,} subjects, above the limit of "
            f"{DENSE_OCCASIONS:,} rows or {DENSE_ENTRIES:,} entries. compound_symmetry and random_slope need none."
        )


def require_design_matrix(rows: int, columns: int) -> None:
    if columns > DESIGN_COLUMNS or rows * columns > DESIGN_ENTRIES:
        raise DataError(
            f"The mean needs a design matrix of about {rows:,} x {columns:,}, above the limit of {DESIGN_COLUMNS:,} "
            f"columns or {DESIGN_ENTRIES:,} entries. Use fewer terms, and check that no number is taken for a category."
        )


def require_parameters(model: str, by_group: int, groups: int, joint: int) -> None:
    """Refuse a model with too many parameters: `by_group` in each of its groups, or `joint` in one estimate."""
    for count, limit, what in (
        (by_group, GROUP_PARAMETERS, "parameters a group"),
        (joint, JOINT_PARAMETERS, "parameters to be estimated jointly"),
        (by_group * by_group * groups, INFORMATION_ENTRIES, "entries in its information matrices"),
    ):
        if count > limit:
            raise DataError(
                f"The model {model} has {count:,} {what}, above the limit of {limit:,}. "
                "Use a structure with fewer parameters, or fewer occasions or groups."
            )


def require_joined_levels(levels: int, readings: int) -> None:
    if levels > JOINED_LEVELS:
        raise DataError(
            f"The crossed terms join about {levels:,} levels to each other, which is above the limit of "
            f"{JOINED_LEVELS:,}. Use fewer levels, or software with sparse matrices, such as lme4."
        )
    require_joined_entries(levels, readings)


def require_joined_entries(levels: int, readings: int) -> None:
    if levels * readings > JOINED_ENTRIES:
        raise DataError(
            f"The components need a matrix of {readings:,} readings by {levels:,} joined levels, which is above the "
            f"limit of {JOINED_ENTRIES:,} entries. Use fewer levels, or software with sparse matrices, such as lme4."
        )
