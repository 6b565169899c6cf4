"""The equal-correlation and equal-covariance size studies in vectorised NumPy, from hand-derived formulas."""

import numpy as np

_CHUNK = 8_192


def _equal_correlation(between: np.ndarray, within: np.ndarray, n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    ratio, step = (p - 1) * between.sum(0) / within.sum(0), np.ones(1)
    while np.abs(step).max() > 1e-7:
        share = between / (between + ratio * within)
        step = np.clip((share - 1 / p).sum(0) / (share * (1 - share)).sum(0), -1, 1)
        ratio = ratio * np.exp(step)
    error = (between / ratio + within) / (n * p)
    return ratio * error, error


def sizes(hypothesis: str, groups: int, n: int, p: int, replicates: int, critical: float) -> np.ndarray:
    """The rejection rates of w, w*, w** and the score statistic."""
    generator, rejected, m = np.random.default_rng(0), np.zeros(4), n * (p - 1)
    df = (groups - 1) * (1 if hypothesis == "equal_correlation" else 2)
    for start in range(0, replicates, _CHUNK):
        shape = groups, min(_CHUNK, replicates - start)
        between, within = generator.chisquare(n - 1, shape), generator.chisquare(m, shape)
        if hypothesis == "equal_correlation":
            first, second = _equal_correlation(between, within, n, p)
        else:
            first, second = between.mean(0) / n, within.mean(0) / m
        a, b = between / (n * first), within / (m * second)
        log_a, log_b, square_a, square_b = np.log(a), np.log(b), n * (a - 1) ** 2 / 2, m * (b - 1) ** 2 / 2
        w, score = (n * (a - 1 - log_a) + m * (b - 1 - log_b)).sum(0), (square_a + square_b).sum(0)
        log_delta = df / 2 * np.log(score / w) + np.log(w / (square_a / a + square_b / b).sum(0))
        log_delta -= (1.5 * log_a + log_b).sum(0)
        if hypothesis == "equal_correlation":
            log_delta += np.log((a * (p - a)).mean(0) / (p - 1)) / 2
        rejected += (np.array([w, (w - log_delta) ** 2 / w, w - 2 * log_delta, score]) > critical).sum(1)
    return rejected / replicates
