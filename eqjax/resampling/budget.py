"""How many resamples a test takes by default, and where it may stop early."""

MOST_RESAMPLES = 9_999
MOST_ON_HOST = 30_000  # more resamples of one data set repay compiling their whole search
STOPPING_POINTS = (199, 399, 999, 1_999, 3_999)
SLOW_WORK = 300  # above it, compiling and running 9,999 resamples take more than a few seconds
TOO_SLOW = "This model is too slow to resample by default. Ask for it with `resamples`, such as 99."

_FEWEST_RESAMPLES = 99
_WORK_BUDGET = 1_500_000_000  # about a minute of one core


def affordable(work: int) -> int:
    """Return the default number of resamples that each cost `work`; 0 if even the fewest would take too long."""
    choices = _FEWEST_RESAMPLES, *STOPPING_POINTS, MOST_RESAMPLES
    return max((count for count in choices if count <= _WORK_BUDGET // work), default=0)
