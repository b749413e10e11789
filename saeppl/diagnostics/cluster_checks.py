"""Checks on clusters: whether a model that ignores them should not, and whether a census has the survey's."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from saeppl.core.arrays import CLUSTER, Array, Sample
from saeppl.core.contract import is_unit_level
from saeppl.diagnostics.model_checks import residuals_of
from saeppl.errors import Remark, count
from saeppl.solvers.binding import FitState

_LARGEST_P = 0.01
_LEAST_CORRELATION = 0.02


def ignored_cluster_notes(state: FitState) -> list[str]:
    """Return a note if the design names clusters, the model has no effect for them, and the residuals cluster.

    The test is the analysis of variance of the generalised residuals, between the clusters of each area.
    """
    survey, solver, column = state.survey, state.solver, state.survey.sampling.clusters
    is_modelled = CLUSTER in survey.groupings or any(one.column == column for one in survey.groupings.values())
    if not column or is_modelled or not state.converged or not is_unit_level(solver):
        return []
    area, primary = survey.sample.area, survey.selection.cluster
    cluster = np.unique(area * (primary.max() + 1) + primary, return_inverse=True)[1]
    sizes, area_sizes = np.bincount(cluster)[cluster], survey.sample.sizes[area]
    between_freedom, within_freedom = cluster.max() - area.max(), len(area) - cluster.max() - 1
    if min(between_freedom, within_freedom) < 1:
        return []
    residuals = residuals_of(solver, state.psi)
    cluster_means = np.bincount(cluster, residuals)[cluster] / sizes
    between = ((cluster_means - np.bincount(area, residuals)[area] / area_sizes) ** 2).sum() / between_freedom
    within = ((residuals - cluster_means) ** 2).sum() / within_freedom
    variance = (between - within) * between_freedom / (1 - sizes / area_sizes).sum()
    correlation = variance / (variance + within)
    if not (
        correlation > _LEAST_CORRELATION
        and special.fdtrc(between_freedom, within_freedom, between / within) < _LARGEST_P
    ):
        return []
    return [
        f"The design names the clusters {column!r}, which the model ignores, yet residuals in the same cluster have a "
        f"correlation of {correlation:.2f}. MSEs and intervals will be too small. Use a model with cluster={column!r}."
    ]


def found_cluster_notes(sample: Sample, found: Sequence[tuple[int, Array | None]], excludes_sample: bool) -> list[str]:
    """Return a note on the share of sampled clusters that the population has.

    `found` holds each cell's position in the survey, and its sampled clusters if its codes are the survey's.
    """
    known = [(area, levels) for area, levels in found if area >= 0 and levels is not None]
    if not known:
        return []
    expected = sample.levels_in_order(CLUSTER)[1][list({area for area, _ in known})].sum()
    seen = len({(area, level) for area, levels in known for level in levels.tolist()})
    note = f"The population's codes match {seen:,} of the {count(expected, 'sampled cluster')} ({seen / expected:.0%})."
    if seen >= 0.9 * expected or (excludes_sample and seen):
        return [Remark(note)]
    return [
        f"{note} If it numbers its clusters in its own way, say so with Population(table, cluster_codes='own'), or "
        "chance matches will give a cluster another's effect."
    ]
