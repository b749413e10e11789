"""The joint normal law of an area's effects and its clusters' effects, given the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import AREA, CLUSTER, Areas, Array, Effects, Parameters, Sample, sum_segments
from saeppl.solvers.mixed.structure import Structure, cholesky
from saeppl.solvers.normal_law import NormalLaw


@dataclass(frozen=True)
class MixedLaw:
    """An area's effects are `mean + root @ scores`. A cluster's is then `offset − pull @ effects` plus noise."""

    mean: Array  # (A, B, D)
    root: Array  # (A, B, D, D)
    counts: Array | None  # (A,) the number of clusters in each area, or None if the model has none
    offset: Array  # (C, B)
    pull: Array  # (C, B, D)
    variance: Array  # (C, B) of that noise

    @staticmethod
    def prior(structure: Structure, psi: Parameters, areas: Areas) -> MixedLaw:
        """Return the law given no data."""
        counts = areas.level_counts(CLUSTER) if structure.has_clusters else None
        shape = (0 if counts is None else counts.sum(), len(psi))
        root = np.broadcast_to(structure.area_root(psi), (len(areas), len(psi), structure.size, structure.size))
        variance = np.broadcast_to(structure.cluster_variance(psi), shape)
        return MixedLaw(
            np.zeros(root.shape[:3]), root, counts, np.zeros(shape), np.zeros((*shape, structure.size)), variance
        )

    @staticmethod
    def given(
        structure: Structure,
        psi: Parameters,
        sample: Sample,
        residuals: Array,
        weights: Sequence[Array | float] = (1.0, 1.0),
    ) -> MixedLaw:
        """Return the law given the residuals (B, n) from x'β.

        `weights` holds a factor of each unit's precision, and the power to which its cluster's likelihood is raised.
        """
        precision = weights[0] / structure.error_variance(psi, sample.rows)
        loadings = structure.loadings(sample.rows).T
        size, batch = structure.size, len(residuals)
        # These are the products z z' and z r, of shapes (1 or B, D, D, n) and (B, D, n).
        products = precision[:, None, None] * (loadings[:, None] * loadings)
        responses = (precision * residuals)[:, None] * loadings
        information = np.moveaxis(sum_segments(products * weights[1], sample.sizes), -1, 0)
        score = np.moveaxis(sum_segments(responses * weights[1], sample.sizes), -1, 0)
        counts, offset, pull, gain = None, np.empty((0, batch)), np.empty((0, batch, size)), np.empty((0, batch))
        if structure.has_clusters:
            cluster, counts = sample.levels_in_order(CLUSTER)
            order, sizes = np.argsort(cluster, kind="stable"), np.bincount(cluster)
            sums = np.moveaxis(sum_segments(products[:, 0][..., order], sizes), -1, 0)
            gain = psi["sigma2_v"] / (1 + psi["sigma2_v"] * sums[..., 0])
            offset = gain * sum_segments(responses[:, 0, order], sizes).T
            pull = gain[..., None] * sums
            sums = sums * np.broadcast_to(weights[1], len(order))[order][sizes.cumsum() - 1, None, None]
            information = information - sum_segments(sums[..., None] * pull[..., None, :], counts, axis=0)
            score = score - sum_segments(sums * offset[..., None], counts, axis=0)
        prior = structure.area_root(psi)
        if size == 1:  # NumPy's linear algebra is slow on many tiny matrices
            covariance = prior**2 / (1 + prior**2 * information)
        else:
            covariance = prior @ np.linalg.solve(np.eye(size) + prior.mT @ information @ prior, prior.mT[None])
        mean = np.vecdot(covariance, score[..., None, :])
        return MixedLaw(mean, cholesky(covariance), counts, offset, pull, gain)

    def draw(self, scores: Effects) -> Effects:
        """Turn independent normal scores into joint draws of all the effects."""
        own = scores.terms[AREA]
        area = self.mean[:, :, None] + (own * self.root if own.shape[-1] == 1 else own @ self.root.mT)
        if self.counts is None:
            return Effects({AREA: area})
        cluster = self.offset[..., None] + np.sqrt(self.variance)[..., None] * scores.terms[CLUSTER][..., 0]
        for effect in range(area.shape[-1]):
            cluster = cluster - self.pull[..., effect, None] * area[..., effect].repeat(self.counts, axis=0)
        return Effects({AREA: area, CLUSTER: cluster[..., None]})

    # With one effect for each area and no clusters, this is also a `ScalarLaw`.
    is_discrete = False

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and variance (A, B) of each area's first effect."""
        return self.mean[..., 0], np.broadcast_to(self.root[..., 0, 0] ** 2, self.mean.shape[:2])

    def nodes(self) -> tuple[Array, Array]:
        """Return quadrature nodes and weights (A, B, Q) for each area's first effect."""
        return NormalLaw(*self.moments()).nodes()

    def quantile(self, scores: Array) -> Array:
        """Return each area's first effect (A, B, L) at these normal scores."""
        return NormalLaw(*self.moments()).quantile(scores)

    def tails(self) -> None:
        """Return None, since the tails are normal."""

    def cluster_moments(self) -> tuple[Array, Array]:
        """Return the mean and variance (C, B) of each cluster's effect."""
        assert self.counts is not None
        mean, root = self.mean.repeat(self.counts, axis=0), self.root.repeat(self.counts, axis=0)
        from_area = (np.vecdot(root.mT, self.pull[..., None, :]) ** 2).sum(axis=-1)
        return self.offset - np.vecdot(self.pull, mean), self.variance + from_area

    def combination(self, loadings: Array, shares: Array) -> tuple[Array, Array]:
        """Return the mean and variance (A, B) of each area's sum of effects, under weights (A, D) and (C,)."""
        mean = variance = np.zeros(1)
        loadings = loadings[:, None]
        if self.counts is not None:
            loadings = loadings - sum_segments(shares[:, None, None] * self.pull, self.counts, axis=0)
            mean = sum_segments(shares[:, None] * self.offset, self.counts, axis=0)
            variance = sum_segments(shares[:, None] ** 2 * self.variance, self.counts, axis=0)
        from_area = (np.vecdot(self.root.mT, loadings[..., None, :]) ** 2).sum(axis=-1)
        return mean + np.vecdot(loadings, self.mean), variance + from_area
