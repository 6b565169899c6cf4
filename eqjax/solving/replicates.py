"""The analysis of a batch of simulated or resampled data sets."""

from collections.abc import Hashable
from functools import partial

import numpy as np

from eqjax.backend import batches
from eqjax.backend.policy import Batch
from eqjax.backend.programs import to_host
from eqjax.core.analysis import DOUBTFUL, UNCONFIRMED, Analysis, analyse, fit_alone, statistics_at
from eqjax.core.climbs import CAREFUL, EXHAUSTIVE, QUICK
from eqjax.design.sample import Sample
from eqjax.problem.problem import Nested


def _in_batch(
    problem: Nested,
    effort: int,
    sample: Sample,
    count: int,
    batch: Batch,
    *,
    wanted: tuple[str, ...],
    fits: bool,
    **static: Hashable,
) -> Analysis:
    if problem.null is problem.alternative:
        return fit_alone.over(batch, count, (problem.merged, np.int64(effort)), (sample,), **static)
    return analyse.over(batch, count, (*problem.pair, np.int64(effort)), (sample,), wanted=wanted, fits=fits, **static)


def solve_replicates(
    problem: Nested,
    wanted: tuple[str, ...],
    sample: Sample,
    count: int,
    batch: Batch,
    *,
    fits: bool = False,
    insist: bool = True,
) -> Analysis:
    """Analyse the first `count` of a batch. It stays on its device, and only the status is read.

    Unless it is to `insist`, it gives up sooner: for replicates of which some are expected to be singular.
    If the problem's two models are one, it is fitted once.
    """
    most = EXHAUSTIVE if insist else CAREFUL
    if batch.on_host:
        return _in_batch(
            problem, QUICK, sample, count, batch, wanted=wanted, fits=fits, trusting=not insist, up_to=most
        )

    # Where the fits are kept, the further statistics are a second program, so tests that need only w share the first.
    run = partial(_in_batch, problem, wanted=() if fits else wanted, fits=fits)
    analysis = run(QUICK, sample, count, batch, trusting=True)
    status = to_host(analysis.status)[:count]
    confirmed = status & UNCONFIRMED == 0
    for effort in range(CAREFUL, most + 1):
        if not (doubtful := status & DOUBTFUL > 0).any():
            break
        for trusting in (True, False) if insist else (True,):
            hard = np.flatnonzero(doubtful & (confirmed == trusting))
            analysis = batches.retry(partial(run, effort, trusting=trusting), sample, analysis, hard, batch)
        status = to_host(analysis.status)[:count]
    if not (fits and wanted):
        return analysis
    at_fits = sample, analysis.points, analysis.status
    return analysis._replace(statistics=statistics_at.over(batch, count, problem.pair, at_fits, wanted=wanted))
