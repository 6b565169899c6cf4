"""Turns a block's many members into few terms, however their rows of the design matrix differ.

Members with one covariance stay independent under any rotation among themselves. One such rotation puts all their
regressors into a few of them. Each of those becomes a term, and the first takes the others as its scatter.
"""

import numpy as np
from jaxtyping import Float, Int

from eqjax.design.padding import roomy
from eqjax.design.reduction import Members

Bases = dict[int, tuple[np.ndarray, np.ndarray]]  # for some cells, the members and their `span`

_NEGLIGIBLE = 1e-9  # of a design matrix whose columns have a mean square of 1


def span(rows: Float[np.ndarray, "members columns"], spare: Float[np.ndarray, " members"]) -> np.ndarray:
    """Return an orthonormal basis of the columns, or `spare` if they are zero. No library chooses its signs."""
    vectors, values, _ = np.linalg.svd(rows, full_matrices=False)
    vectors = vectors[:, values > _NEGLIGIBLE * np.sqrt(len(rows))]
    if vectors.shape[1] == 0:
        return spare[:, None] / (np.linalg.norm(spare) or 1.0)
    probes = np.random.default_rng(0).normal(size=vectors.shape)
    turn, triangle = np.linalg.qr(vectors.T @ probes)
    return vectors @ (turn * np.sign(np.diag(triangle)))


def members_of(cell: Int[np.ndarray, " members"]) -> list[np.ndarray]:
    return np.split(np.argsort(cell, kind="stable"), np.cumsum(np.bincount(cell))[:-1])


def compress(
    observed: Float[np.ndarray, "members size"],
    subject: Int[np.ndarray, " members"],
    cell: Int[np.ndarray, " members"],
    group: Int[np.ndarray, " cells"],
    copies: Int[np.ndarray, " cells"],
    bases: Bases,
    groups: int,
) -> tuple[Members, Float[np.ndarray, "groups terms"]]:
    """Return the members, and each term's copies. The cells come in the order of their groups.

    `bases` has the members and their `span` for each cell with more than one.
    """
    ranks = np.ones(len(group), int)
    ranks[list(bases)] = [basis.shape[1] for _, basis in bases.values()]
    combinations = np.eye(1, ranks.max()).repeat(len(cell), 0)
    for members, basis in bases.values():
        combinations[members, : basis.shape[1]] = basis

    terms = int(np.bincount(group, ranks).max())
    terms = terms if terms < 3 else roomy(terms, 3)
    before = np.cumsum(ranks) - ranks
    first = group * terms + before - before[np.searchsorted(group, group)]
    used = np.arange(ranks.max()) < ranks[:, None]
    term_of = first[:, None] + np.arange(ranks.max()) * used
    count, combination_of = np.zeros(groups * terms), np.zeros(groups * terms, int)
    count[term_of[used]], combination_of[term_of[used]] = 1, np.flatnonzero(used)
    count[first] += copies - ranks
    by_term, combination = count.reshape(groups, terms), combination_of.reshape(groups, terms)
    scale = (by_term > 0) / np.sqrt(np.maximum(by_term, 1))
    return Members(observed, subject, cell, first[cell], combinations, term_of, combination, scale), by_term
