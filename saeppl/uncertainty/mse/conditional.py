"""Cho and Berg's MSE: the conditional variance, plus the error from estimating the parameters."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Literal

from saeppl.core.arrays import Array
from saeppl.errors import InputError, check_choice
from saeppl.uncertainty.method import MseMethod, MseOfBlock, View
from saeppl.uncertainty.mse.corrections import CORRECTIONS, correct, positive_or
from saeppl.uncertainty.mse.wild_refits import over_refits
from saeppl.uncertainty.resampling import Resampler


@dataclass(frozen=True)
class Conditional(MseMethod):
    """M1 + M2, from Cho and Berg.

    M1 is the variance of θ given the data. M2 is the mean squared change in the estimate when the
    parameters are replaced by bootstrap refits and the data are kept.

    Parameters
    ----------
    correction
        How the bias of M1 is removed: "none", "additive", "multiplicative", "compromise" or
        "hall-maiti".
    adjusted
        Work from the adjusted likelihood, so that an area variance near zero does not give an MSE
        near zero. "auto" does so if any bootstrap refit puts that variance at zero. False is the
        paper's method, except that a fit exactly at zero is still adjusted.
    """

    correction: str = "hall-maiti"
    _: KW_ONLY
    adjusted: bool | Literal["auto"] = "auto"
    _needs = ("conditional_law",)

    def __post_init__(self) -> None:
        check_choice("correction", self.correction, CORRECTIONS)
        if self.adjusted not in (True, False, "auto"):
            raise InputError(f"adjusted must be True, False or 'auto', not {self.adjusted!r}.")

    def _prepare(self, resampler: Resampler) -> MseOfBlock:
        world = resampler.world_clear_of_zero() if self.adjusted == "auto" else resampler.world(self.adjusted)

        def of_block(view: View) -> Array:
            centre = view.centre(world.psi)
            refitted = view.under_refits(world)
            squares = (refitted.estimate - centre.estimate[..., None]) ** 2
            mse = over_refits(
                view, lambda m1, m2: correct(centre.leading, m1, self.correction) + m2, refitted.leading, squares
            )
            return positive_or(view, mse, centre.leading + squares.mean(axis=-1))

        return of_block
