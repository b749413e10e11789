"""The distribution of some areas' scores, as a smooth triangular map from independent normal ones.

The solver's `Effects` hold scores, so their prior is standard normal whatever the graph.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from saeppl.core.arrays import AREA, Array, Effects, Sample
from saeppl.engine.laplace.mode import Mode
from saeppl.engine.laplace.refinement import Quadrature

_MOST_CURVED = 3  # the most parents whose products enter a conditional mean
_FAR = 5.0  # in standard deviations, beyond which the corrections to a normal law grow no further


@dataclass(frozen=True)
class PriorLaw:
    """The scores given no data, under B parameter vectors."""

    batch: int

    def draw(self, scores: Effects) -> Effects:
        """Return the scores themselves."""
        terms = scores.terms.items()
        return Effects({term: own + np.zeros((self.batch, 1, 1)) for term, own in terms})


@dataclass(frozen=True)
class JoinedLaw:
    """The laws under consecutive parts of a batch."""

    parts: Sequence[tuple[slice, NestedLaw | JointLaw]]

    def draw(self, scores: Effects) -> Effects:
        """Draw from each part in turn."""
        return Effects.join([law.draw(scores if scores.batch == 1 else scores.take(at)) for at, law in self.parts], 1)


def _features(parents: Sequence[Array]) -> list[Array]:
    near = [parent.clip(-_FAR, _FAR) for parent in parents] if len(parents) <= _MOST_CURVED else []
    return [*parents, *(one * other for at, one in enumerate(near) for other in near[: at + 1])]


@dataclass(frozen=True)
class _Conditional:
    """One score given earlier ones: a quadratic mean, a log-linear spread, and a lognormal's skew.

    Its fields are (levels, B, 1), or lists of such. They match the moments of the quadrature up to the third.
    """

    coefficients: Sequence[Array]
    sd: Array
    widening: Sequence[Array]
    skew: Array

    @staticmethod
    def fit(values: Array, parents: Sequence[Array], weights: Array) -> _Conditional:
        """Fit to values at Q nodes with weights (levels, B, Q), given the earlier scores at those nodes."""
        design = np.stack(np.broadcast_arrays(1.0, values, *_features(parents)), axis=-2)
        design, values = np.delete(design, 1, axis=-2), design[..., 1, :]
        weighted = design * weights[..., None, :]
        gram = weighted @ design.mT + 1e-12 * np.eye(design.shape[-2])
        coefficients = np.linalg.solve(gram, weighted @ values[..., None])
        residuals = values - (coefficients.mT @ design)[..., 0, :]
        squares = weights * residuals**2
        variance = np.maximum(squares.sum(axis=-1, keepdims=True), 1e-300)
        widening = [(squares * parent).sum(axis=-1, keepdims=True) / (2 * variance) for parent in parents]
        widening = [
            own - (weights * parent).sum(axis=-1, keepdims=True) / 2
            for own, parent in zip(widening, parents, strict=True)
        ]
        width = (weights * _width(widening, parents) ** 2).sum(axis=-1, keepdims=True)
        skewness = (squares * residuals).sum(axis=-1, keepdims=True) / variance**1.5
        variation = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)  # of the lognormal that has this skewness
        skew = np.copysign(np.sqrt(np.log1p(np.maximum(variation**2, 1e-24))), variation)
        return _Conditional(list(np.moveaxis(coefficients, -2, 0)), np.sqrt(variance / width), widening, skew)

    def draw(self, scores: Array, parents: Sequence[Array]) -> Array:
        """Return the values (levels, B, L) at standard normal scores."""
        near, skew = scores.clip(-_FAR, _FAR), self.skew
        skewed = (np.expm1(skew * (near - skew / 2)) / skew + scores - near) * np.abs(skew) / np.sqrt(np.expm1(skew**2))
        mean = sum(map(np.multiply, self.coefficients[1:], _features(parents)), self.coefficients[0])
        return mean + self.sd * _width(self.widening, parents) * skewed


def _width(widening: Sequence[Array], parents: Sequence[Array]) -> Array:
    return np.exp(sum(own * parent.clip(-_FAR, _FAR) for own, parent in zip(widening, parents, strict=True)))


class NestedLaw:
    """The law of independent areas with at most one grouping, fitted to the quadrature of each."""

    def __init__(self, quadrature: Quadrature) -> None:
        mode, layout = quadrature.mode, quadrature.mode.normal.layout
        self._term, self._block = layout.inner_term, layout.inner_block
        self._outer, self._inner = (own.swapaxes(0, 1)[:, :, None] for own in (mode.outer, mode.inner))
        normal = mode.normal
        self._outer_root, self._pull, self._inner_root = (
            own.swapaxes(0, 1).mT for own in (normal.outer_root, normal.pull, normal.inner_root)
        )
        nodes, weights = list(quadrature.outer_nodes.T), quadrature.outer_shares.T
        self._of_area = [_Conditional.fit(own, nodes[:at], weights) for at, own in enumerate(nodes)]
        shares = quadrature.inner_shares * quadrature.outer_shares[:, None, :, self._block]
        count, times = shares.shape[:2]
        nodes = [*(own.repeat(times) for own in nodes), *(np.tile(own, count) for own in quadrature.inner_nodes.T)]
        weights = shares.reshape(count * times, *shares.shape[2:]).T
        self._of_level = [_Conditional.fit(nodes[at], nodes[:at], weights) for at in range(layout.width, len(nodes))]

    def draw(self, scores: Effects) -> Effects:
        """Draw each area's scores in turn, and then those of its levels given them."""
        drawn: list[Array] = []
        for at, conditional in enumerate(self._of_area):
            drawn.append(conditional.draw(scores.terms[AREA][..., at], drawn))
        moves = np.stack(drawn, axis=-1) @ self._outer_root
        if not self._term:
            return Effects({AREA: self._outer + moves})
        drawn = [own[self._block] for own in drawn]
        for at, conditional in enumerate(self._of_level):
            drawn.append(conditional.draw(scores.terms[self._term][..., at], drawn))
        own = np.stack(drawn[len(self._of_area) :], axis=-1) @ self._inner_root
        return Effects({AREA: self._outer + moves, self._term: self._inner + own - moves[self._block] @ self._pull})


class JointLaw:
    """The normal approximation for each selected area, with its mean corrected for skew.

    It serves any structure whose groupings lie within the areas.
    """

    def __init__(self, mode: Mode, sample: Sample) -> None:
        normal, layout = mode.normal, mode.normal.layout
        self._areas, self._terms = sample.areas, [AREA, *sample.rows.groups]
        outer, inner = mode.outer + mode.shift[0], mode.inner + mode.shift[1]
        self._laws = []
        for start, length in zip(sample.starts.tolist(), sample.sizes.tolist(), strict=True):
            is_known = length > 0
            places = _places(layout.terms, layout.levels, start + np.arange(length))
            levels = sorted({layout.inner_level[row] for row, entry in places if entry in layout.inner_entries})
            unknown, size = 0 if is_known else len(layout.terms[AREA]), len(layout.inner_entries)
            mean = np.zeros((len(outer), unknown + len(places)))
            loadings = np.zeros((*mean.shape, unknown + layout.width + size * len(levels)))
            loadings[:, :unknown, :unknown] = np.eye(unknown)
            for at, (row, entry) in enumerate(places, start=unknown):
                block, level, through_outer = layout.block[row], layout.inner_level[row], loadings[:, at, unknown:]
                if entry in layout.slots:
                    mean[:, at] = outer[:, block, layout.slots[entry][row]]
                    through_outer[:, : layout.width] = normal.outer_root[:, block, layout.slots[entry][row]]
                    continue
                own, first = layout.inner_entries.index(entry), layout.width + size * levels.index(level)
                mean[:, at] = inner[:, level, own]
                through_outer[:, : layout.width] = -(normal.pull[:, level, own, None] @ normal.outer_root[:, block])[
                    :, 0
                ]
                through_outer[:, first : first + size] = normal.inner_root[:, level, own]
            self._laws.append((mean, np.linalg.cholesky(loadings @ loadings.mT)))

    def draw(self, scores: Effects) -> Effects:
        """Draw each area's scores, with those of its levels."""
        found = []
        for (mean, root), own in zip(self._laws, scores.by_area(self._areas), strict=True):
            parts = [np.moveaxis(own.terms[term], 0, 2) for term in self._terms]
            sizes = [part.shape[2] * part.shape[3] for part in parts]
            flat = np.concatenate(
                [part.reshape(*part.shape[:2], size) for part, size in zip(parts, sizes, strict=True)], -1
            )
            drawn = np.split(mean[:, None] + flat @ root.mT, np.cumsum(sizes)[:-1], axis=-1)
            shaped = [one.reshape(*one.shape[:2], *part.shape[2:]) for one, part in zip(drawn, parts, strict=True)]
            found.append(Effects({term: np.moveaxis(one, 2, 0) for term, one in zip(self._terms, shaped, strict=True)}))
        return Effects.join(found, axis=0)


def _places(terms: Mapping[str, Sequence[int]], levels: Mapping[str, Array], rows: Array) -> list[tuple[int, int]]:
    """List the scores that some rows depend on, in the order of `Effects`, each as a row and a place among its own."""
    return [
        (int(row), entry)
        for term, entries in terms.items()
        for row in rows[np.unique(levels[term][rows], return_index=True)[1]]
        for entry in entries
    ]
