"""The tilted MSE of Lahiri, Maiti, Katzoff and Parsons, which is never negative."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np

from saeppl.core.area_contract import Rule
from saeppl.core.arrays import Array, Parameters, Sample
from saeppl.errors import InputError, check_limit
from saeppl.prediction.block import Targets
from saeppl.uncertainty.method import MseMethod, MseOfBlock, View
from saeppl.uncertainty.mse.expected_leading import (
    FEWEST_SURVEYS,
    MOST_AREAS,
    MOST_SURVEYS,
    ExpectedLeading,
    has_formula,
)
from saeppl.uncertainty.mse.tilt import Space, Surface
from saeppl.uncertainty.mse.wild_refits import WILD, calm_mean, is_far
from saeppl.uncertainty.replicates import BootstrapRun
from saeppl.uncertainty.resampling import Resampler

# Finite-difference steps, in standard errors. The paper's step shrinks with the number of areas, and would magnify
# the jumps of simulated counts even on common random numbers.
_EXACT_STEP, _SIMULATED_STEP = 1e-4, 0.5
_ROUGH = 0.05  # a Monte Carlo standard error, as a share of M1
_NOTABLE_BIAS = 0.1  # as a share of the MSE


@dataclass(frozen=True)
class Tilted(MseMethod):
    """M1 + M2, with M1 taken at parameters that are moved just far enough to cancel its bias.

    M1 is the MSE at known parameters, averaged over the data, and M2 the error from estimating them.
    Nothing is subtracted, so the result cannot be negative. It serves area-level models.

    Parameters
    ----------
    analytic
        Take M1, M2 and the estimator's bias and variance from the model's formulas (the paper's
        LM1), and not from the bootstrap (LM2).
    all_directions
        Share the move between all the parameters that M1 depends on (the paper's Remark 3). By
        default only the one that matters most is moved.
    surveys
        The most that are simulated for each value of M1, where it has no formula. At least 1,000.
    """

    _: KW_ONLY
    analytic: bool = False
    all_directions: bool = False
    surveys: int = MOST_SURVEYS
    _needs = ("area_level", "can_simulate", "independent_areas", "conditional_law")
    _keeps_surveys = True

    def __post_init__(self) -> None:
        for name in ("analytic", "all_directions"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}.")
        if not isinstance(self.surveys, int) or self.surveys < FEWEST_SURVEYS:
            raise InputError(f"surveys must be a whole number of at least {FEWEST_SURVEYS:,}, not {self.surveys!r}.")
        check_limit("surveys", self.surveys, 100 * MOST_SURVEYS, 100)

    def _obstacle(self, targets: Targets) -> str | None:
        areas = targets.area_by_area
        predictor = areas.predictor
        if self.analytic and not (has_formula(areas) and predictor.variance_error and predictor.analytic_mse):
            return "this model, predictor and indicator have no formulas for its analytic form"
        if not has_formula(areas) and targets.solver.sample.n_areas > MOST_AREAS:
            return f"it simulates too many surveys for more than {MOST_AREAS:,} areas"
        return None

    def _prepare(self, resampler: Resampler) -> MseOfBlock:
        return self._by_formulas(resampler) if self.analytic else self._by_bootstrap(resampler)

    def _tilts(self, resampler: Resampler, surface: Surface, is_exact: bool) -> tuple[Array, Array]:
        shape = surface.at_fit.shape
        n_areas = resampler.solver.sample.n_areas
        # Correcting an adjusted fit's bias would only take its variance back to zero.
        if resampler.psi.boundary[0]:
            return np.zeros((*shape, len(surface.space.bias))), np.zeros(shape)
        return surface.tilts(_EXACT_STEP if is_exact else _SIMULATED_STEP, n_areas, self.all_directions)

    def _by_formulas(self, resampler: Resampler) -> MseOfBlock:
        predictor = resampler.area_targets.predictor
        psi = resampler.fit(adjusted=False)
        method = resampler.method_for(adjusted=False)
        formula = predictor.expected_leading
        assert formula and predictor.variance_error and predictor.analytic_mse
        space = Space.of_variance(psi, predictor.variance_name, *predictor.variance_error(psi, method))
        second_order = predictor.analytic_mse(psi, method)

        def of_block(view: View) -> Array:
            sample = view.area_block.sample
            leading = partial(_by_indicator, formula, sample)
            surface = Surface(space, leading, leading(psi))
            moves, bias = self._tilts(resampler, surface, is_exact=True)
            from_parameters = np.maximum(second_order(sample)[1].T - surface.at_fit, 0)
            return _checked(view, formula(space.at(moves[0]), sample).diagonal() + from_parameters, bias)

        return of_block

    def _by_bootstrap(self, resampler: Resampler) -> MseOfBlock:
        targets = resampler.area_targets
        world = resampler.world(adjusted=False, keep_data=True)
        assert world.simulated is not None
        observed = world.simulated.observed
        # Overflow in a heavy tail is expected; what it spoils is flagged in the result.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            expected = ExpectedLeading(targets, world.psi, resampler.workers, self.surveys)
            at_fit, error = expected.with_error(world.psi)
            surface = Surface(Space.from_refits(world.psi, world.refits), expected, at_fit)
            moves, bias = self._tilts(resampler, surface, has_formula(targets))
            leading = surface.after(moves)
            # Wild refits also spoil the standard errors that the tilt is measured in.
            calm = at_fit if _has_wild_parameters(world, surface.space.names) else leading

        def of_block(view: View) -> Array:
            part = view.area_block.part
            centre = view.centre(world.psi)
            change = centre.vary(world.refits, observed).estimate - centre.vary(world.psi, observed).estimate
            view.flag(
                "A few simulated surveys dominate the tilted MSE, so it is rough and may have no finite value",
                error[:, part] > _ROUGH * at_fit[:, part],
            )
            mse = leading[:, part] + (change**2).mean(axis=-1)
            view.flag(WILD, is_far(mse, calm[:, part] + calm_mean(change**2)))
            return _checked(view, mse, bias[:, part])

        return of_block


def _has_wild_parameters(world: BootstrapRun, names: list[str]) -> bool:
    """Return whether a few refits make up most of some parameter's mean squared error."""
    squares = (
        np.hstack([(world.refits[name] - world.psi[name]).reshape(len(world.refits), -1) for name in names]).T ** 2
    )
    return bool(is_far(squares.mean(axis=-1), calm_mean(squares)).any())


def _checked(view: View, mse: Array, bias: Array) -> Array:
    """Flag the areas whose remaining bias is large, and return the MSE unchanged."""
    problem = f"No tilt can remove the MSE's bias, which is estimated at over {_NOTABLE_BIAS:.0%}"
    view.flag(problem, np.abs(bias) > _NOTABLE_BIAS * mse)
    return mse


def _by_indicator(formula: Rule, sample: Sample, psi: Parameters) -> Array:
    return formula(psi, sample).T
