"""Unit responses of the mixed model, and the single effect that stands for all of an area's in a sum over units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from saeppl.core.arrays import AREA, CLUSTER, Array, Effects, Parameters, Rows, new_levels
from saeppl.core.jit import kernel
from saeppl.core.latent import Latent, Places, cluster_effects
from saeppl.core.normals import normal_errors
from saeppl.core.scales import IdentityScale, PowerScale, Scale
from saeppl.core.streams import substream
from saeppl.data.population.area_means import POOLED
from saeppl.solvers.mixed.law import MixedLaw
from saeppl.solvers.mixed.structure import Structure
from saeppl.solvers.normal_law import NormalLaw
from saeppl.solvers.responses.normal import NormalErrorResponse
from saeppl.solvers.responses.normal_moments import NormalErrors
from saeppl.solvers.wrappers.transformed import Scales

# Pooling serves the nonlinear sums of an area that has the equivalent of this many equal clusters, and at most this
# share of its people in sampled ones. docs/several-effects.md gives its error.
FEWEST_CLUSTERS = 20
LARGEST_SAMPLED_SHARE = 0.25


@kernel
def _deviations(errors: Array, sds: Array, by_cluster: Array, slots: Array, area: Array, z: Array, out: Array) -> None:
    for draw in range(len(out)):
        own, clusters, row = errors[draw % len(errors)], by_cluster[draw], out[draw]
        for unit in range(len(row)):
            row[unit] = area[draw, 0] + clusters[slots[unit]] + sds[unit] * own[unit]
        for effect in range(1, len(z)):
            for unit in range(len(row)):
                row[unit] += area[draw, effect] * z[effect, unit]


@dataclass(frozen=True)
class _Noise:
    errors: Array  # (L, n)
    clusters: Array  # (L, clusters that the survey did not see)
    slots: Array  # (n,) each unit's place among those clusters, followed by the sampled ones
    loadings: Array  # (D, n)


@dataclass(frozen=True)
class Pool:
    """The shares that one area's effects and errors have in a weighted mean of its units."""

    rows: Rows
    shares: Array  # (n,)
    loadings: Array  # (D,)
    sampled: Array  # the share of each sampled cluster
    unsampled: float  # the sum of the squared shares of the others
    is_close: bool


@dataclass(frozen=True)
class _PooledResponse(NormalErrorResponse):
    """Given the pooled effect, a unit's error includes its cluster's effect. Or else the pooled effect has it all."""

    structure: Structure
    has_errors: bool

    def errors(self, psi: Parameters, precision: Array | float = 1.0) -> NormalErrors:
        variance = psi["sigma2_e"] + self.structure.cluster_variance(psi) if self.has_errors else np.zeros(len(psi))
        return NormalErrors(self.scales.at(psi), np.sqrt(variance)[:, None])


@dataclass(frozen=True)
class MixedResponse:
    """T(y) = x'β + z'u + v + e, with a fresh v for each cluster that the survey did not see."""

    scales: Scales
    structure: Structure
    is_linear = False

    def edges(self, psi: Parameters) -> tuple[float, float]:
        """Return the responses given to draws that fall outside the transformation's range."""
        return self.scales.edges(psi)

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> _Noise:
        """Draw the units' standardised errors, and the standardised effects of the unsampled clusters."""
        slots, count = new_levels(rows.groups.get(CLUSTER, np.full(len(rows), -1)))
        clusters = normal_errors(substream(seed, 1), draws, count)
        loadings = np.ascontiguousarray(self.structure.loadings(rows).T)
        errors = normal_errors(seed, draws, len(rows))
        if POOLED in rows.columns:  # one row stands for the mean of many units, each in a cluster of its own
            shrinkage = (rows.columns[POOLED] ** -0.5).astype(np.float32)
            errors, clusters = errors * shrinkage, clusters * shrinkage[:1]
        return _Noise(errors, clusters, slots.astype(np.uint32), loadings)

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: _Noise) -> Array:
        """Return the responses (L, n) under one parameter vector."""
        structure, scale = self.structure, self.scales.at(psi)
        fresh = np.sqrt(structure.cluster_variance(psi)) * noise.clusters
        by_cluster = [np.broadcast_to(fresh, (effects.draws, fresh.shape[1]))]
        if structure.has_clusters:
            by_cluster.append(effects.terms[CLUSTER][:, 0, :, 0].T)
        sds = np.sqrt(structure.error_variance(psi, rows)[0])
        # Single precision is ample for the random part of a log, and its exp is several times as fast.
        is_log = isinstance(scale, PowerScale) and scale.is_plain_log and 0.01 < sds.min() <= sds.max() < 8
        out = np.empty((effects.draws, len(rows)), dtype=np.float32 if is_log else float)
        area, line = np.array(effects.terms[AREA][0, 0], order="C"), rows.x @ psi["beta"][0]
        _deviations(
            noise.errors, sds, np.ascontiguousarray(np.hstack(by_cluster)), noise.slots, area, noise.loadings, out
        )
        if is_log and isinstance(scale, PowerScale):
            y = np.exp(out, out=out) * np.exp(line)
            return y - scale.shift if scale.shift else y
        return scale.inverse(np.add(out, line, out=out))

    def scale(self, psi: Parameters) -> Scale:
        """Return the scale on which the errors are added."""
        return self.scales.at(psi)

    def centres(self, psi: Parameters, rows: Rows, effects: Effects, noise: _Noise) -> Array:
        """Return x'β + z'u + v, (L, n)."""
        without_errors = replace(noise, errors=np.zeros_like(noise.errors[:1]))
        return replace(self, scales=Scales(IdentityScale())).draw(psi, rows, effects, without_errors)

    def error_sds(self, psi: Parameters, rows: Rows) -> Array:
        """Return the standard deviations of the errors, (n,)."""
        return np.sqrt(self.structure.error_variance(psi, rows)[0] / rows.columns.get(POOLED, 1.0))

    def _typical_sd(self, psi: Parameters) -> Array:
        """Return the error's standard deviation (B, 1), or one where it differs between units."""
        return np.ones((len(psi), 1)) if self.structure.has_variance_model else np.sqrt(psi["sigma2_e"][:, None])

    def latent(self, psi: Parameters) -> Latent:
        """Return the response as the inverse transformation of the centre plus a normal error."""
        return NormalErrors(self.scales.at(psi), self._typical_sd(psi)).latent

    def leading_coefficients(self, psi: Parameters) -> None:
        """Return None, since units with the same x'β may differ in their clusters, slopes and variances."""

    def place(self, psi: Parameters, rows: Rows, effects: Effects, fresh: Mapping[str, Array]) -> Places:
        """Return each unit's x'β + z'u + v, and its error's spread if that differs between units."""
        structure, area = self.structure, effects.terms[AREA][0]
        if structure.has_clusters:
            drawn = np.sqrt(structure.cluster_variance(psi))[:, None] * fresh[CLUSTER][..., 0]
            centres = cluster_effects(rows, drawn, effects, area[..., 0])
        else:
            centres = area[..., :1].repeat(len(rows), axis=-1)
        centres += (psi["beta"] @ rows.x.T)[:, None]
        if structure.size > 1:
            centres += area[..., 1:] @ structure.loadings(rows)[:, 1:].T
        if not (structure.has_variance_model or structure.error_weights):
            return Places(centres)
        return Places(centres, (np.sqrt(structure.error_variance(psi, rows)) / self._typical_sd(psi))[:, None])

    def pooled(self, is_close: bool) -> NormalErrorResponse:
        """Return the response given the pooled effect. Unless `is_close`, it serves only an untransformed mean."""
        return _PooledResponse(self.scales, None, self.structure, is_close)

    def pool(self, rows: Rows, weights: Array | None, sampled_levels: dict[str, int]) -> Pool:
        """Work out the shares of one area's effects in the weighted mean of its units."""
        structure, count = self.structure, sampled_levels.get(CLUSTER, 0)
        shares = np.ones(len(rows)) if weights is None else weights
        shares = shares / max(shares.sum(), 1e-300)
        sampled, unsampled = np.zeros(count), 0.0
        if structure.has_clusters and len(rows):
            slots, fresh = new_levels(rows.groups[CLUSTER])
            by_cluster: Array = np.bincount(slots, shares / np.sqrt(rows.columns.get(POOLED, 1.0)), fresh + count)
            sampled, unsampled = by_cluster[fresh:], float(by_cluster[:fresh] @ by_cluster[:fresh])
        is_close = bool(
            structure.size == 1
            and not (structure.has_variance_model or structure.error_weights or POOLED in rows.columns)
            and unsampled + sampled @ sampled <= 1 / FEWEST_CLUSTERS
            and sampled.sum() <= LARGEST_SAMPLED_SHARE
        )
        return Pool(rows, shares, shares @ structure.loadings(rows), sampled, unsampled, is_close)

    def pooled_law(self, psi: Parameters, law: MixedLaw, pools: Sequence[Any]) -> NormalLaw:
        """Return the law of each area's pooled effect."""
        loadings, shares = np.array([pool.loadings for pool in pools]), np.concatenate([pool.sampled for pool in pools])
        mean, variance = law.combination(loadings, shares)
        variance = variance + np.array([self._unsampled_variance(psi, pool) for pool in pools])
        return NormalLaw(mean, np.maximum(variance, 0))

    def _unsampled_variance(self, psi: Parameters, pool: Pool) -> Array:
        structure, squares = self.structure, pool.shares**2 / pool.rows.columns.get(POOLED, 1.0)
        if pool.is_close:  # the pooled response's errors already hold each unit's own share
            return structure.cluster_variance(psi) * (pool.unsampled - squares.sum())
        variance = structure.cluster_variance(psi) * pool.unsampled
        for start in range(0, len(squares), 4096):
            part = slice(start, start + 4096)
            variance = variance + structure.error_variance(psi, pool.rows.take(part)) @ squares[part]
        return variance
