"""Groups that share their whole covariance, written as one group with all their terms.

Under REML with regressors, each group's copy of a shared parameter costs a pass of every derivative. One group has one.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from eqjax.backend.aliases import PyTree, Tensor
from eqjax.core.parameterization import Parameterization
from eqjax.core.ties import Ties


class Merged(NamedTuple):
    model: Parameterization
    terms: Int[Tensor, " terms"] | None = None  # where each is among all the groups'; None if the groups stay apart

    def taking(self, by_term: PyTree) -> PyTree:
        """Return arrays of [groups, terms, ...] as the model takes them."""
        if self.terms is None:
            return by_term
        return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[self.terms][None], by_term)


def merged(model: Parameterization) -> Merged:
    """Return the model as one group if that is the same likelihood, and otherwise as it is."""
    block, *further = model.blocks
    is_alike = all((values == values[0]).all() for values in (model.origin, model.width))
    is_plain = not (further or model.equations or model.rotation.terms)
    if not (model.ties.joined and model.pooled and model.restricted and is_alike and is_plain):
        return Merged(model)
    into = Merged(model, np.flatnonzero(block.copies))
    own = {name: getattr(model, name)[:1] for name in ("origin", "width", "fixed")}
    design = {"patterns": into.taking(model.patterns), "blocks": into.taking(model.blocks)}
    subjects = model.subjects.sum(keepdims=True)
    return into._replace(model=replace(model, ties=Ties(model.ties.slots[:1]), subjects=subjects, **own, **design))
