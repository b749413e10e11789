"""Assemble the sparse solver of a built-in model from its effects."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import CLUSTER, Sample
from saeppl.core.contract import UnitResponse
from saeppl.data.places.geography import Geography
from saeppl.effects import BYM2, CAR, ICAR, SAR, Effect
from saeppl.solvers.dependent import parts
from saeppl.solvers.dependent.additive import AdditiveModel, Component
from saeppl.solvers.dependent.linear import LinearSolver
from saeppl.solvers.dependent.observations import Observation
from saeppl.solvers.dependent.solver import SparseSolver


def sparse_solver(
    sample: Sample,
    geography: Geography,
    effect: Effect,
    observation: Observation,
    rho_time: float | None = None,
    response: UnitResponse | None = None,
) -> SparseSolver:
    """Return the solver for an area effect u, and an effect v for any times or clusters.

    `rho_time` fixes the correlation over time.
    """
    places = np.arange(len(geography.areas) * geography.n_times)
    components = [Component("u", part, geography.area_of(places)) for part in _area_parts(effect, geography)]
    if geography.times is not None:
        components.append(
            Component("v", parts.autoregressive(len(geography.areas), geography.times.steps, rho_time), places)
        )
    elif CLUSTER in sample.rows.groups:
        components.append(Component("v", parts.independent(sample.rows.groups[CLUSTER].max() + 1), None))
    model = AdditiveModel(sample, geography, components, observation)
    return (LinearSolver if observation.is_normal else SparseSolver)(model, response)


def _area_parts(effect: Effect, geography: Geography) -> list[parts.Part]:
    match effect:
        case SAR():
            return [parts.simultaneous(geography)]
        case CAR():
            return [parts.conditional(geography)]
        case ICAR():
            return [parts.intrinsic(geography)]
        case BYM2():
            return [
                parts.intrinsic(geography, parts.intrinsic_scales(geography)),
                parts.independent(len(geography.areas)),
            ]
    return [parts.independent(len(geography.areas))]
