"""The responses of the flexible model, and the laws of its effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from saeppl.core.arrays import AREA, CLUSTER, Areas, Array, Effects, Parameters, Rows, new_levels
from saeppl.core.latent import Latent, Places, cluster_effects
from saeppl.core.normals import normal_errors
from saeppl.core.streams import generator, substream
from saeppl.solvers.flexible.hierarchy import FREEDOM, Index
from saeppl.solvers.flexible.mapping import N_ERRORS, mapped, respond

AREA_EFFECTS = ("u", "u_slope", "u_scale")
SPREADS = ("sigma_u", "sigma_slope", "sigma_scale")
_WIDEST_LOG_SCALE = 1.5  # far beyond any area that has been seen; Student's t has no exponential moments
_NORMAL_SCORES = np.linspace(-8, 8, 1601)
_T_QUANTILES = np.sign(_NORMAL_SCORES) * -special.stdtrit(FREEDOM, special.ndtr(-np.abs(_NORMAL_SCORES)))


@dataclass(frozen=True)
class _Noise:
    errors: Array  # (L, n) positions in the table of errors
    clusters: Array  # (L, clusters that the survey did not see)
    slots: Array | None  # (n,) each unit's place among those clusters, followed by the sampled ones


@dataclass(frozen=True)
class FlexibleResponse:
    """The flexible model's `UnitResponse`. It takes one parameter vector for all draws, or one for each."""

    index: Index
    is_linear = False

    def edges(self, psi: Parameters) -> tuple[float, float]:
        """Return infinite edges, since the maps take every score."""
        return -np.inf, np.inf

    def noise(self, rows: Rows, draws: int, seed: np.random.SeedSequence) -> _Noise:
        """Draw the ranks of the units' errors, and the standardised effects of the unsampled clusters."""
        errors = generator(seed).integers(0, N_ERRORS, (draws, len(rows)), dtype=np.uint16)
        slots, count = new_levels(rows.groups[CLUSTER]) if rows.groups else (None, 0)
        return _Noise(errors, normal_errors(substream(seed, 1), draws, count) if count else np.empty((1, 0)), slots)

    def fixed_parts(self, psi: Parameters, rows: Rows) -> tuple[Array, Array]:
        """Return what the covariates give each unit's centre (B, n), and its f (n,)."""
        derived = np.column_stack([psi["curve"], psi["_context"]]) @ self.index.derived_terms(rows).T
        return psi["beta"] @ rows.x.T + derived, self.index.of(rows)

    def draw(self, psi: Parameters, rows: Rows, effects: Effects, noise: _Noise) -> Array:
        """Return the responses (L, n)."""
        line, f = self.fixed_parts(psi, rows)
        level, slope, log_scale = effects.terms[AREA][0, 0].T[..., None]
        centre = slope * f
        centre += line
        centre += level
        if noise.slots is not None:
            fresh = np.broadcast_to(psi["sigma_v"][:, None] * noise.clusters, (effects.draws, noise.clusters.shape[1]))
            centre += np.hstack([fresh, effects.terms[CLUSTER][:, 0, :, 0].T])[:, noise.slots]
        scale = scales(psi, f, log_scale)
        return respond(
            centre, scale, noise.errors, np.ascontiguousarray(psi["_errors"]), np.ascontiguousarray(psi["_map"])
        )

    def latent(self, psi: Parameters) -> Latent:
        """Return the response as each draw's map of the centre plus an error from its table."""
        errors = psi["_errors"]
        width = (errors[:, 3 * N_ERRORS // 4] - errors[:, N_ERRORS // 4]) / 1.35

        def below(points: Array) -> Array:
            levels = (np.arange(N_ERRORS) + 0.5) / N_ERRORS
            return np.array([np.interp(points, own, levels, 0, 1) for own in errors / width[:, None]])

        return Latent(width, below, partial(mapped, np.ascontiguousarray(psi["_map"])), is_smooth=False)

    def leading_coefficients(self, psi: Parameters) -> Array:
        """Return β. It is nearly proportional to the slopes of f, which sets a unit's curve and spread."""
        return psi["beta"]

    def place(self, psi: Parameters, rows: Rows, effects: Effects, fresh: Mapping[str, Array]) -> Places:
        """Return the units' centres and the spreads of their errors."""
        line, f = self.fixed_parts(psi, rows)
        level, slope, log_scale = (effects.terms[AREA][0, ..., entry] for entry in range(len(AREA_EFFECTS)))
        centres = slope[..., None] * f
        centres += line[:, None]
        if rows.groups:
            centres += cluster_effects(rows, psi["sigma_v"][:, None] * fresh[CLUSTER][..., 0], effects, level)
        else:
            centres += level[..., None]
        return Places(centres, scales(psi, f, log_scale.swapaxes(0, 1)[..., None]).swapaxes(0, 1))


def scales(psi: Parameters, f: Array, log_scale: Array) -> Array:
    """Return what multiplies each unit's error (L, n), in single precision, whose exp is several times as fast."""
    trend = psi["scale_trend"].astype(np.float32)[:, None] * f.astype(np.float32)
    return np.exp(trend + np.clip(log_scale, -_WIDEST_LOG_SCALE, _WIDEST_LOG_SCALE).astype(np.float32))


@dataclass(frozen=True)
class FlexibleLaw:
    """The effects of some areas. An area without data has the prior.

    A posterior draw of the parameters brings the sampled areas' effects with it. The posterior mean brings their means
    and standard deviations, which serve the diagnostics as a normal law.
    """

    psi: Parameters
    areas: Areas
    uses_data: bool

    def draw(self, scores: Effects) -> Effects:
        """Turn independent normal scores into effects."""
        psi, own, sampled = self.psi, scores.terms[AREA], self.areas.sampled
        effects = (
            np.interp(own, _NORMAL_SCORES, _T_QUANTILES) * np.column_stack([psi[name] for name in SPREADS])[:, None]
        )
        if self.uses_data:
            means, sds = (
                np.stack([psi[f"_{kind}_{name}"].T[sampled] for name in AREA_EFFECTS], -1) for kind in ("drawn", "sd")
            )
            effects = np.where(sampled[:, None, None, None] >= 0, means[:, :, None] + sds[:, :, None] * own, effects)
        if CLUSTER not in scores.terms:
            return Effects({AREA: effects})
        if not self.uses_data:
            return Effects({AREA: effects, CLUSTER: psi["sigma_v"][:, None, None] * scores.terms[CLUSTER]})
        means, sds = (
            psi[name].T[np.concatenate(self.areas.levels[CLUSTER]), :, None, None] for name in ("_drawn_v", "_sd_v")
        )
        return Effects({AREA: effects, CLUSTER: means + sds * scores.terms[CLUSTER]})
