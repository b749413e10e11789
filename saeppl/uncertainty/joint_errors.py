"""Draws of the estimates' errors, jointly over areas and with the error of the parameters that they share."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from saeppl.core.arrays import Array, Parameters
from saeppl.prediction.block import Block, FittedDistribution
from saeppl.uncertainty.method import View
from saeppl.uncertainty.replicates import BootstrapRun


def errors_on_demand(view: View, spare: BootstrapRun | None) -> Callable[[], Array] | None:
    """Return a function that gives the errors (K, A, L), or None if no refits are at hand to draw them from.

    Each draw of θ is moved and stretched as its distribution is under one refit, which is the same in every area.
    If no method has used the refits so, those of `spare` serve. The block is then kept, so it must be small.
    """
    if (found := view.any_refits()) is not None:
        world, refitted = found
        centre = view.centre(world.psi)
        moves = _moves(centre, refitted.estimate, refitted.variance)
        return partial(_errors, centre.draws_on_demand(), partial(np.asarray, moves))
    if spare is None:
        return None
    return partial(_errors_under, view.block, spare.psi, spare.refits)


def _errors_under(block: Block, psi: Parameters, refits: Parameters) -> Array:
    with np.errstate(all="ignore"):
        centre = block.centre(psi)
        refitted = centre.vary(refits)
        return _errors(centre.draws_on_demand(), partial(_moves, centre, refitted.estimate, refitted.variance))


def _moves(centre: FittedDistribution, estimates: Array, variances: Array) -> Array:
    """Return each refit's shift of the estimate and ratio of standard deviations, (2, K, A, B)."""
    own = centre.variance[..., None]
    ratios = np.divide(variances, own, out=np.ones(variances.shape), where=own > 0)
    return np.array([estimates - estimates.mean(axis=-1, keepdims=True), np.sqrt(ratios)], dtype=np.float32)


def _errors(draws: Callable[[], Array], moves: Callable[[], Array]) -> Array:
    with np.errstate(all="ignore"):
        values, found = draws(), moves()
        shifts, ratios = found[..., np.arange(values.shape[-1]) % found.shape[-1]]
        return shifts + ratios * (values - values.mean(axis=-1, keepdims=True))
