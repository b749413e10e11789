"""Give a user's graph the fastest form that its structure allows, once that agrees with the graph at the fit."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from scipy import special

from saeppl.core.arrays import AREA, Array, Effects, Parameters, Rows
from saeppl.core.contract import Solver, UnitResponse
from saeppl.engine.laplace.solver import LaplaceSolver
from saeppl.engine.quadrature.solver import GraphSolver
from saeppl.engine.shortcuts.counts import CountFamily
from saeppl.engine.shortcuts.family import LocationFamily
from saeppl.engine.shortcuts.linear_response import CountResponse, LinearGraphResponse, LocationResponse
from saeppl.engine.shortcuts.placing import PlacedResponse
from saeppl.engine.shortcuts.predictor import LinearPredictor
from saeppl.engine.shortcuts.reading import Reading, read_response
from saeppl.errors import InputError, ModelError
from saeppl.solvers.nested_error.linear_graph import LinearGraphSolver, NormalGraphSolver, NormalResponse

_SCORES = np.linspace(-5, 5, 41)
_UNITS, _DRAWS = 200, 50
_WORST_DISTANCE = 2.7  # Kolmogorov's statistic exceeds this once in a million
_LARGEST_COUNT = 500  # a poverty measure sums over every count below the threshold
_FAR_CENTRES = np.linspace(-20, 20, 9)[None]


def with_shortcuts(solver: GraphSolver | LaplaceSolver, method: str) -> Solver:
    """Return a solver of the same unit-level model whose response is linear or placing, or else `solver` itself."""
    try:
        reading = read_response(solver.response.functions)
    except (NotImplementedError, ValueError, TypeError, IndexError, AssertionError):
        return solver  # PyTensor could not treat some part of the graph by itself
    if reading is None or not (psi := solver.estimate(solver.sample.observed, method)).converged[0]:
        return solver
    with np.errstate(all="ignore"):
        try:
            return _linear(solver, reading, psi) or _placing(solver, reading, psi) or solver
        except (InputError, ModelError):
            return solver  # the plain solver reports the trouble where it matters


def _linear(solver: GraphSolver | LaplaceSolver, reading: Reading, psi: Parameters) -> Solver | None:
    if not isinstance(solver, GraphSolver) or not reading.has_one_index or solver.response.functions.is_discrete:
        return None
    sample = solver.sample
    predictor = LinearPredictor(reading, solver.response.functions.parameters, sample.rows.x)
    effects = solver.law_given(psi, sample.select(np.array([-1]))).quantile(_SCORES[None, None])
    coefficients = predictor.coefficients(psi.values)
    terms = predictor.term(psi.values, coefficients, effects)[0, 0]
    if not (np.isfinite(terms).all() and (np.diff(terms) >= 0).all()):
        return None  # quantiles of the effect would not be those of the term
    rows = sample.rows.take(slice(None, None, -(-len(sample.y) // _UNITS)))
    centres = rows.x @ coefficients[0] + terms[:, None]
    exact = predictor.centres(psi.values, rows, effects[0, 0])
    if not np.abs(centres - exact).max() <= 1e-7 * np.abs(exact).max():
        return None
    if (response := _linear_response(predictor, psi, centres, sample.y)) is None:
        return None
    chosen = np.resize(np.arange(8, 33), _DRAWS)
    y = _drawn(solver.response, psi, rows, Effects.of_one_area(effects[0, 0, chosen]))
    if not _is_uniform(special.ndtr(response.errors(psi).score(y.reshape(1, -1), centres[chosen].reshape(1, -1)))):
        return None
    if isinstance(response, NormalResponse) and reading.normal_prior:
        normal = NormalGraphSolver(solver, response)
        mean, variance = normal.law_given(psi, sample).moments()
        plain = LinearGraphSolver(solver, response).law_given(psi, sample).moments()
        slack = 1e-4 * np.sqrt(variance) + 1e-9 * np.abs(exact).max()
        if (np.abs([mean - plain[0], np.sqrt(variance) - np.sqrt(plain[1])]) <= slack).all():
            return normal
    return LinearGraphSolver(solver, response)


def _linear_response(
    predictor: LinearPredictor, psi: Parameters, centres: Array, y: Array
) -> LinearGraphResponse | None:
    family = predictor.reading.family
    if isinstance(family, CountFamily):
        # A link that leaves the arguments' range, as the identity does, cannot be tabulated.
        arguments = predictor.arguments(psi.values, _FAR_CENTRES)
        if y.max() > _LARGEST_COUNT or not (family.log_chance(np.arange(2)[:, None], arguments) > -np.inf).any(0).all():
            return None
        middle = np.median(centres)
        usual = np.r_[np.linspace(centres.min() - 1, middle, 17), np.linspace(middle, centres.max() + 1, 17)[1:]]
        return CountResponse(predictor, family, usual)
    if predictor.reading.is_normal:
        return NormalResponse(predictor, family.is_log)
    response = LocationResponse(predictor, family)
    return response if response.errors(psi).is_sound else None


def _placing(solver: GraphSolver | LaplaceSolver, reading: Reading, psi: Parameters) -> Solver | None:
    if not isinstance(reading.family, LocationFamily):
        return None
    sample = solver.sample
    response = PlacedResponse(solver.response, reading, sample.rows)
    if not response.errors(psi).is_sound:
        return None
    # In one sampled area every level is known, so the places and the graph's draws share all their effects.
    area = int(sample.sizes.argmax())
    rows = sample.rows_to_predict.take(
        slice(sample.starts[area], sample.starts[area] + min(sample.sizes[area], _UNITS))
    )
    areas, rng = sample.choose(np.array([area])), np.random.default_rng(0)
    draws = min(_UNITS * _DRAWS // len(rows), 400)
    terms = solver.capabilities.terms
    scores = Effects({one: rng.standard_normal((areas.level_counts(one)[0], 1, draws, terms[one])) for one in terms})
    effects = solver.prior(psi).select(areas).draw(scores) if solver.capabilities.scalar_effect else scores
    fresh = {term: np.empty((0, 1, draws, size)) for term, size in terms.items() if term != AREA}
    if (places := response.place(psi, rows, effects, fresh)) is None:
        return None
    y, errors = _drawn(solver.response, psi, rows, effects), response.errors(psi)
    residuals = (np.log(y) if reading.family.is_log else y) - places.centres[0]
    standard = residuals / errors.width / (1 if places.spreads is None else places.spreads[0])
    if not _is_uniform(errors.standard_below(standard.ravel())):
        return None
    placed: Any = copy.copy(solver)
    placed.response = response
    return placed


def _drawn(response: UnitResponse, psi: Parameters, rows: Rows, effects: Effects) -> Array:
    return response.draw(psi, rows, effects, response.noise(rows, effects.draws, np.random.SeedSequence(0)))


def _is_uniform(chances: Array) -> bool:
    ordered = np.sort(chances.ravel())
    distance = np.abs(ordered - (np.arange(len(ordered)) + 0.5) / len(ordered)).max()
    return bool(distance * np.sqrt(len(ordered)) < _WORST_DISTANCE)
