"""The ordered quantile scale of Peterson and Cavanaugh, on which a survey's responses are normal scores."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from saeppl.core.arrays import Array
from saeppl.core.scales import Number

WARP_SCORES = np.linspace(-3.5, 3.5, 141)


@dataclass(frozen=True, eq=False)
class RankScale:
    """t = Φ⁻¹((rank − ½) / n) at the survey's responses, with straight lines between them.

    Beyond them, t follows the normal scores of a logistic regression of the ranks on y, moved so as to join on. A
    replicate ranks its own responses. Its scale is this one followed by a `warp`, which takes a fixed amount of memory.
    """

    values: Array  # the distinct responses, in increasing order
    scores: Array
    end_odds: Array  # the regression's log-odds at the lowest and the highest response
    slope: float
    warp: Array | None = None  # (B, knots): the values of t that each replicate moves to `WARP_SCORES`
    limits = (-np.inf, np.inf)

    @staticmethod
    def of(y: Array) -> RankScale:
        """Return the scale of these responses (n,). Tied ones share their mean rank."""
        values, counts = np.unique(y, return_counts=True)
        shares = (counts.cumsum() - counts / 2) / len(y)
        return RankScale(values, special.ndtri(shares), *_logistic_line(values, shares, counts))

    def forward(self, y: Number) -> Array:
        """Map responses to the model's scale."""
        y = np.asarray(y, dtype=float)
        t = np.asarray(np.interp(y, self.values, self.scores))
        for end, beyond in ((0, y < self.values[0]), (-1, y > self.values[-1])):
            odds = self.end_odds[end] + self.slope * (y[beyond] - self.values[end])
            t[beyond] = self.scores[end] + _score(odds) - _score(self.end_odds[end])
        return t if self.warp is None else _warped(t, self.warp, WARP_SCORES[None])

    def inverse(self, t: Array) -> Array:
        """Map values back to the user's scale."""
        t = t if self.warp is None else _warped(t, WARP_SCORES[None], self.warp)
        y = np.interp(t, self.scores, self.values)
        for end, beyond in ((0, t < self.scores[0]), (-1, t > self.scores[-1])):
            odds = _log_odds(t[beyond] - self.scores[end] + _score(self.end_odds[end]))
            y[beyond] += (odds - self.end_odds[end]) / self.slope
        return y

    def log_slope(self, y: Array) -> Array:
        """Return NaN: the scale has a corner at every response, and so gives the response no likelihood."""
        return np.full(np.shape(y), np.nan)


@dataclass(frozen=True)
class Reranking:
    """Ranks each simulated survey afresh, so that an MSE includes the error of the scale."""

    reference: RankScale
    survey_y: Array
    name = "_warp"
    anchor = None

    def at(self, value: Array) -> RankScale:
        """Return the batch of scales that have these warps (B, knots)."""
        return self.reference if (value == WARP_SCORES).all() else replace(self.reference, warp=value)

    def estimate(self, y: Array, method: str) -> Array:
        """Return the warps (B, knots) that take each data set (B, n) to its own normal scores."""
        if np.array_equal(y, self.survey_y[None]):
            return WARP_SCORES[None]
        scores = special.ndtri((np.arange(y.shape[1]) + 0.5) / y.shape[1])
        knots = np.broadcast_to(WARP_SCORES, (len(y), len(WARP_SCORES)))
        return _warped(knots, scores[None], self.reference.forward(np.sort(y)))


def _log_odds(t: Array) -> Array:
    return special.log_ndtr(t) - special.log_ndtr(-t)


def _score(log_odds: Array) -> Array:
    return -np.sign(log_odds) * special.ndtri_exp(special.log_expit(-np.abs(log_odds)))


def _warped(t: Array, old: Array, new: Array) -> Array:
    """Move the knots `old` to `new`, each (1 or B, knots), and t (1 or B, M) with them. The ends are only shifted."""
    old, new = np.broadcast_arrays(old, new)
    if len(old) == 1:
        return t + np.interp(t, old[0], new[0] - old[0])
    rows = np.broadcast_to(t, np.broadcast_shapes(t.shape, (len(old), 1)))
    return rows + [np.interp(row, before, after - before) for row, before, after in zip(rows, old, new, strict=True)]


def _logistic_line(values: Array, shares: Array, counts: Array) -> tuple[Array, float]:
    """Return the log-odds at both ends, and the slope, of a logistic regression of `shares` on `values`."""
    middle = values[np.searchsorted(shares, 0.5).clip(max=len(values) - 1)]
    spread = counts @ np.abs(values - middle) / counts.sum()
    x, line = np.column_stack([np.ones(len(values)), (values - middle) / spread]), np.zeros(2)
    for _ in range(200):
        fitted = special.expit(x @ line)
        step = np.linalg.solve((x.T * (counts * fitted * (1 - fitted))) @ x, (counts * (shares - fitted)) @ x)
        line += step
        if np.abs(step).max() < 1e-10 * line[1]:
            break
    return x[[0, -1]] @ line, float(line[1] / spread)
