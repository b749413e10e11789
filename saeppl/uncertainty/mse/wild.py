"""The wild bootstrap MSE of Rojas-Perilla, Pannier, Schmid and Tzavidis."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from saeppl.core.arrays import Areas, Array, Effects, Parameters, Rows
from saeppl.core.contract import AdditiveResponse, Simulated, Solver, UnitSolver, is_unit_level
from saeppl.core.streams import generator, stream, substream
from saeppl.prediction.block import Targets
from saeppl.prediction.effect_draws import scores_around, true_effects
from saeppl.uncertainty.method import MseMethod, MseOfBlock, View
from saeppl.uncertainty.replicates import ParametricBootstrap
from saeppl.uncertainty.resampling import Resampler

_POOL, _MOST_DRAWS = 20_000, 20  # a small survey gives its residuals at several draws of the effects


@dataclass(frozen=True)
class WildBootstrap(MseMethod):
    """The bootstrap MSE, with the survey's own residuals in place of normal errors.

    Each simulated unit takes the residual of a surveyed unit whose fitted value is near its own, with a random sign.
    So the MSE allows for heavy tails, and for errors whose spread changes with the fitted value.
    """

    _needs = ("can_simulate",)
    _keeps_surveys = True

    def _obstacle(self, targets: Targets) -> str | None:
        if is_unit_level(targets.solver) and isinstance(targets.solver.response, AdditiveResponse):
            return None
        return "it resamples the units' errors, so it needs a nested-error model that is fitted with engine='auto'"

    def _prepare(self, resampler: Resampler) -> MseOfBlock:
        solver, psi = cast(UnitSolver, resampler.solver), resampler.fit(adjusted=False)
        response = _WildResponse.of(solver, psi, resampler.seed)
        source = _WildSurveys(solver, resampler.replicates, resampler.seed, resampler.workers, response)
        world = source.run(psi, resampler.method_for(adjusted=False), keep_data=True)
        resampler.count_refits(resampler.replicates, world.failed)
        assert world.simulated is not None
        world = replace(world, simulated=replace(world.simulated, response=response))

        def of_block(view: View) -> Array:
            truth, predicted = view.replayed(world)
            return ((predicted.estimate - truth) ** 2).mean(axis=-1)

        return of_block


@dataclass(frozen=True)
class _WildResponse:
    """A `UnitResponse` whose errors are resampled residuals."""

    inner: AdditiveResponse
    fitted: Array  # (M,) in increasing order
    residuals: Array  # (M,) standardised
    window: int  # how many of them count as near
    is_linear = False

    @staticmethod
    def of(solver: UnitSolver, psi: Parameters, seed: int) -> _WildResponse:
        """Find the residuals at draws of the effects given the survey. Those at the means would be too small."""
        inner, sample, areas = cast(AdditiveResponse, solver.response), solver.sample, _survey_areas(solver)
        count = int(np.clip(_POOL // len(sample.y), 1, _MOST_DRAWS))
        leading = generator(stream(seed, "residuals")).standard_normal((len(areas), count))
        effects = solver.condition(psi).select(areas).draw(scores_around(solver, areas, leading, seed, "residuals"))
        fitted = np.hstack(
            [
                inner.centres(psi, rows, own, inner.noise(rows, count, stream(seed, "residuals")))
                for rows, own in zip(_rows_by_area(solver), effects.by_area(areas), strict=True)
            ]
        )
        residuals = (inner.scale(psi).forward(sample.y[None]) - fitted) / inner.error_sds(psi, sample.rows)
        order = np.lexsort((residuals.ravel(), fitted.ravel()))
        # The nearest residual alone would give every unit with the same covariates the same size of error.
        return _WildResponse(
            inner, fitted.ravel()[order], residuals.ravel()[order], count * round(len(sample.y) ** (2 / 3))
        )

    def edges(self, psi: Parameters) -> tuple[float, float]:
        return self.inner.edges(psi)

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> tuple[Any, Array]:
        # One number gives both the place in the window and the sign.
        picks = generator(substream(seed, 2)).integers(2 * self.window, size=(draws, len(rows)))
        return self.inner.noise(rows, draws, seed), picks

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: tuple[Any, Array]) -> Array:
        centres, picks = self.inner.centres(psi, rows, effects, noise[0]), noise[1]
        first = np.clip(self.fitted.searchsorted(centres) - self.window // 2, 0, len(self.fitted) - self.window)
        errors = self.residuals[first + (picks >> 1)] * (1 - 2 * (picks & 1))
        return self.inner.scale(psi).inverse(centres + errors * self.inner.error_sds(psi, rows))


@dataclass(frozen=True)
class _WildSurveys(ParametricBootstrap):
    """Simulates the effects from the model, and the units' responses from `response`."""

    response: _WildResponse

    def simulate(self, psi: Parameters, count: int, rng: np.random.Generator) -> Simulated:
        simulated, areas, sample = super().simulate(psi, count, rng), _survey_areas(self.solver), self.solver.sample
        effects = true_effects(self.solver, psi, simulated, areas, self.seed).batch_as_draws().by_area(areas)
        seeds = np.random.SeedSequence(rng.integers(2**63)).spawn(len(areas))
        y = np.hstack(
            [
                self.response.draw(psi, rows, own, self.response.noise(rows, count, seed))
                for rows, own, seed in zip(_rows_by_area(self.solver), effects, seeds, strict=True)
            ]
        )
        # A refit may take logs, which are infinite at the lower edge of the transformation's range.
        return replace(simulated, observed={"y": np.where(y > self.response.edges(psi)[0], y, sample.y.min())})


def _survey_areas(solver: Solver) -> Areas:
    positions = np.arange(solver.sample.n_areas)
    return solver.sample.choose(positions, list(map(str, positions)))


def _rows_by_area(solver: Solver) -> list[Rows]:
    sample = solver.sample
    rows = sample.rows_to_predict
    return [rows.take(slice(start, start + size)) for start, size in zip(sample.starts, sample.sizes, strict=True)]
