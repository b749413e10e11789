"""A Gibbs sampler for the flexible model's hierarchy.

Given each unit's component and scale, the model is normal and linear. So the coefficients and the effects' spreads are
drawn with the effects integrated out, which keeps successive draws nearly independent.
"""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import CLUSTER, Array, Sample
from saeppl.solvers.flexible import hierarchy as prior
from saeppl.solvers.flexible import steps
from saeppl.solvers.flexible.hierarchy import Index
from saeppl.solvers.flexible.scores import Scores
from saeppl.solvers.gram import weighted_gram
from saeppl.solvers.mixed.weighted import scaled_weights

WARM_UP = 100


class Sampler:
    """The state of one chain. Survey weights enter as powers of the likelihood, scaled as for the mixed model."""

    def __init__(self, sample: Sample, scores: Scores, index: Index, weights: Array, rng: np.random.Generator) -> None:
        self._rng = rng
        self._sizes = sample.sizes
        self._cluster = sample.rows.groups.get(CLUSTER, sample.area).astype(np.int64)
        self._runs = np.flatnonzero(np.diff(self._cluster, prepend=-1, append=-1))
        first_units = np.unique(self._cluster, return_index=True)[1]
        self._areas = sample.area[first_units]
        self._in_cluster, in_area = scaled_weights(sample, weights, np.ones(len(weights)))
        self._power = self._in_cluster * in_area
        self._cluster_power = in_area[first_units]
        self._f = index.of(sample.rows)
        # An orthogonal basis makes the sampler indifferent to the units of the covariates.
        basis, self._triangle = np.linalg.qr(sample.rows.x)
        terms = np.column_stack([basis, index.derived_terms(sample.rows)])
        self._ridge = np.diag(
            np.r_[np.zeros(basis.shape[1]), prior.CURVE_PRIOR**-2, [prior.CONTEXT_PRIOR**-2] * prior.N_CONTEXT]
        )
        self._columns = np.ascontiguousarray(np.vstack([np.ones(len(basis)), self._f, terms.T, scores.values]))
        self._heaped = np.flatnonzero(scores.lower < scores.upper)
        self._limits = scores.lower[self._heaped], scores.upper[self._heaped]
        self._f_total = self._power @ self._f
        self._trend_step = 2 / np.sqrt(2 * self._power @ self._f**2 + prior.TREND_PRIOR**-2)
        self._unit = index.residual_sd

        self._scores = scores.values.copy()
        self._centre = basis @ (basis.T @ self._scores)
        self._scale = np.ones(len(basis))
        self._by_trend = np.ones(len(basis))  # exp(h f)
        self._mixture = np.array(
            [prior.SHARE_PRIOR / prior.SHARE_PRIOR.sum(), np.zeros(3), self._unit * prior.SD_PRIOR]
        )
        self._spreads = np.array([0.3, 0.07, 0.2 * (CLUSTER in sample.rows.groups), 0.1])
        self._effects = np.zeros((3, sample.n_areas))  # u, b and s
        self._tails = np.ones((3, sample.n_areas))  # Student's t is a normal whose precision has this random factor
        self._trend = 0.0

    def run(self, count: int) -> dict[str, Array]:
        """Return `count` successive draws of every unknown, each (count, ...), after a warm-up."""
        draws = [self._sweep(turn) for turn in range(WARM_UP + count)][WARM_UP:]
        found = {name: np.array([draw[name] for draw in draws]) for name in draws[0]}
        return found | {"beta": np.linalg.solve(self._triangle, found["beta"].T).T}

    def _sweep(self, turn: int) -> dict[str, Array]:
        means, sds = self._draw_errors()
        self._draw_scales(means, sds)
        coefficients, cluster_effects = self._draw_locations(means, sds, turn)
        squares = (self._effects / self._spreads[[0, 1, 3], None]) ** 2
        self._tails = self._rng.chisquare(prior.FREEDOM + 1, squares.shape) / (prior.FREEDOM + squares)
        size = len(self._triangle)
        return {
            "beta": coefficients[:size],
            "curve": coefficients[size],
            "context": coefficients[size + 1 :],
            "trend": np.array(self._trend),
            "spreads": self._spreads.copy(),
            "mixture": self._mixture,
            "effects": self._effects.T.copy(),
            "cluster_effects": cluster_effects,
        }

    def _draw_errors(self) -> tuple[Array, Array]:
        """Draw the units' components and the mixture. Return the mean and standard deviation (n,) of each unit's."""
        rng, size = self._rng, len(self._scores)
        errors = (self._scores - self._centre) / self._scale
        # Single precision makes exp several times as quick, and moves a component's chance by less than 1e-7.
        densities, components = np.empty((3, size), dtype=np.float32), np.empty(size, dtype=np.int64)
        steps.log_densities(errors, self._mixture, densities)
        steps.choose_components(np.exp(densities, out=densities), rng.random(size), components)
        if len(self._heaped):
            self._move_heaped(components, errors)
        counts, sums, squares = totals = np.empty((3, 3))
        steps.component_sums(errors, components, self._power, totals)
        variances = self._mixture[2] ** 2
        precisions = counts / variances + (prior.MEAN_PRIOR * self._unit) ** -2
        means = sums / variances / precisions + rng.standard_normal(3) / np.sqrt(precisions)
        means[0] = 0
        squares = squares - 2 * means * sums + counts * means**2 + prior.SD_FREEDOM * (self._unit * prior.SD_PRIOR) ** 2
        sds = np.sqrt(squares / rng.chisquare(prior.SD_FREEDOM + counts))
        self._mixture = np.array([rng.dirichlet(prior.SHARE_PRIOR + counts), means, sds])
        return means.take(components), sds.take(components)

    def _move_heaped(self, components: Array, errors: Array) -> None:
        """Move the scores of heaped units within their limits, and their `errors` (n,) with them."""
        heaped, (lower, upper) = self._heaped, self._limits
        means, sds = self._mixture[1:].take(components[heaped], axis=1)
        # A proposal from the component itself is accepted exactly when it lies within the heap's limits.
        proposed = means + sds * self._rng.standard_normal(len(heaped))
        scores = self._centre[heaped] + self._scale[heaped] * proposed
        accepted = np.flatnonzero((lower < scores) & (scores < upper))
        errors[heaped[accepted]], self._scores[heaped[accepted]] = proposed[accepted], scores[accepted]

    def _draw_scales(self, means: Array, sds: Array) -> None:
        """Draw the trend h of the log scale, and then the areas' own log scales."""
        rng, offsets = self._rng, means / sds
        residuals = (self._scores - self._centre) / sds
        step = self._trend_step * rng.standard_normal()
        factors = np.exp(-step * self._f)
        gain = steps.trend_gain(residuals / self._scale, offsets, factors, self._power) - step * self._f_total
        if gain - step * (self._trend + step / 2) / prior.TREND_PRIOR**2 > -rng.standard_exponential():
            self._trend += step
            self._by_trend /= factors
        sums = np.empty((3, len(self._sizes)))
        steps.area_sums(residuals / self._by_trend, offsets, self._power, self._sizes, sums)
        shape = (2, sums.shape[1] + 2)
        state = self._effects[2], self._tails[2], self._spreads[3], prior.SPREAD_PRIORS[3]
        self._spreads[3] = steps.move_scales(sums, *state, rng.standard_normal(shape), rng.standard_exponential(shape))
        self._scale = self._by_trend * np.exp(self._effects[2]).repeat(self._sizes)

    def _draw_locations(self, means: Array, sds: Array, turn: int) -> tuple[Array, Array]:
        """Draw the coefficients, the spreads of u, b and v, and those effects. Return the coefficients and v."""
        rng, columns, n_areas, n_clusters = self._rng, self._columns, self._effects.shape[1], len(self._areas)
        layout = self._areas, self._cluster_power, self._tails, self._spreads
        columns[-1] = self._scores - self._scale * means
        precision = 1 / (self._scale * sds) ** 2
        sums = np.zeros((n_clusters, 2, len(columns)))
        steps.add_cluster_sums(columns, precision * self._in_cluster, self._cluster, self._runs, sums)
        explained = steps.integrate_effects(sums, *layout)[0]
        cross = weighted_gram(columns[2:], precision * self._power) - (explained.T @ explained)[2:, 2:]
        information = cross[:-1, :-1] + self._ridge
        noise = np.linalg.cholesky(information) @ rng.standard_normal(len(information))
        coefficients = np.linalg.solve(information, cross[-1, :-1] + noise)

        sums[..., 2] = sums[..., -1] - sums[..., 2:-1] @ coefficients
        sums = np.ascontiguousarray(sums[..., :3])
        # Long steps serve a spread that is barely determined, and short ones the rest.
        lengths = np.array([0.7, 1.0, 0.7]) if turn % 2 else 2 / np.sqrt([n_areas, n_areas / 8, n_clusters])
        noise = np.array([lengths * rng.standard_normal(3), rng.standard_exponential(3)])
        steps.move_spreads(sums, *layout, prior.SPREAD_PRIORS, noise)

        explained, factors, _ = steps.integrate_effects(sums, *layout)
        whitened = explained[: 2 * n_areas, 2].reshape(-1, 2) + rng.standard_normal((n_areas, 2))
        self._effects[1] = slopes = whitened[:, 1] / factors[:, 2]
        self._effects[0] = levels = (whitened[:, 0] - factors[:, 1] * slopes) / factors[:, 0]
        totals, of_f, residuals = sums[:, 0].T
        variances = self._spreads[2] ** 2 / (1 + self._spreads[2] ** 2 * totals)
        clusters = variances * (residuals - totals * levels[self._areas] - of_f * slopes[self._areas])
        clusters += np.sqrt(variances) * rng.standard_normal(n_clusters)
        self._centre = coefficients @ columns[2:-1]
        self._centre += (levels[self._areas] + clusters).take(self._cluster)
        self._centre += slopes.repeat(self._sizes) * self._f
        return coefficients, clusters
