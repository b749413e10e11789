"""Measure how far the survey's own indicators lie from those of its replicates.

In every array the first of 1 + R rows is the survey's, and the others are the replicates'.

The fit has already matched the survey's centre and spread, and each area's centre, so the survey lies closer to the
prediction than a replicate does. Tests against the bare replicates would therefore miss much. These first remove, by
regression over the replicates, the part of each indicator that follows those matched quantities.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special

from saeppl.core.arrays import Array, sum_segments
from saeppl.diagnostics.replication import Replication
from saeppl.indicators.catalogue import Indicator, evaluate
from saeppl.indicators.draws import LineColumn, Roster

_KNOTS = np.linspace(-3.5, 3.5, 29)
_FEWEST_UNITS, _FEWEST_AREAS = 30, 5
_BEYOND_DOUBT = 4.0  # a score against the bare replicates that needs no sharpening
_LARGEST_SQUARE = 16.0  # an area counts for at most four standard deviations, so that one alone raises no alarm


@dataclass(frozen=True)
class Discrepancy:
    """One indicator's figures. A score is close to standard normal, or smaller, under the model. NaN means unknown."""

    predicted: float = np.nan
    observed: float = np.nan
    level_score: float = np.nan
    shift: float = np.nan  # the size of the difference that `level_score` vouches for
    area_spread: float = np.nan  # how far the areas lie from their predictions, over how far they should
    area_score: float = np.nan
    extra_sd: float = np.nan  # the standard deviation that this adds to an area's figure
    is_total: bool = False  # if so, the figures are for one person


class Comparison:
    """The survey beside its replicates, with the work that all indicators share."""

    def __init__(self, replication: Replication) -> None:
        self._replication = replication
        self._sizes = sizes = replication.sizes
        self._totals = sum_segments(replication.weights, sizes)
        self._scores = scores = _normal_scores(replication.y)
        self._centres = self._area_means(scores)
        x = replication.x / np.maximum(np.abs(replication.x).max(axis=0), 1e-300)
        residuals = scores - x @ np.linalg.lstsq(x.T @ x, scores[1:].mean(axis=0) @ x)[0]
        self._matched = np.stack([self._centres, self._area_means(scores**2), self._area_means(residuals**2)], axis=1)

    def _area_means(self, values: Array) -> Array:
        return sum_segments(values * self._replication.weights, self._sizes) / self._totals

    def unit_spread(self) -> tuple[float, float]:
        """Return how much units vary within their areas, over how much they should, and that ratio's score."""
        if (self._sizes - 1).sum() < _FEWEST_UNITS:
            return np.nan, np.nan
        residuals = self._scores - self._scores[1:].mean(axis=0)
        spreads = np.sqrt((self._area_means(residuals**2) - self._area_means(residuals) ** 2).clip(0) @ self._totals)
        return spreads[0] / spreads[1:].mean(), _score(spreads)

    def discrepancies(self, indicators: list[Indicator]) -> list[Discrepancy]:
        """Return each indicator's figures. Areas in whose samples it is undefined are left out."""
        found = []
        for indicator, values in zip(indicators, self._by_area(indicators), strict=True):
            is_total = self._adds_up(indicator)
            values = values / (self._people(indicator) if is_total else 1)
            kept = np.isfinite(values).all(axis=0) & (self._sizes > (not (indicator.summand or indicator.is_level)))
            is_unknown = (
                isinstance(indicator.line, LineColumn) and np.isnan(np.asarray(self._replication.threshold)).any()
            )
            if is_unknown or self._sizes[kept].sum() < _FEWEST_UNITS:
                found.append(Discrepancy())
                continue
            values, shares = values[:, kept], self._totals[kept] / self._totals[kept].sum()
            level = _level(values @ shares, self._matched[..., kept] @ shares)
            spread = _area_spread(values, self._centres[:, kept], self._sizes[kept])
            found.append(Discrepancy(*level, *spread, is_total))
        return found

    def _by_area(self, indicators: list[Indicator]) -> Array:
        """Return the indicators (K, 1 + R, A) of each area's sampled units."""
        replication = self._replication
        values = np.empty((len(indicators), len(replication.y), len(self._sizes)))
        is_custom = np.array([indicator.takes_weights is not None for indicator in indicators])
        built_in = [indicator for indicator in indicators if indicator.takes_weights is None]
        for area, end in enumerate(self._sizes.cumsum()):
            part = slice(end - self._sizes[area], end)
            y, roster = replication.y[:, part], self._roster(part)
            if built_in:
                values[~is_custom, :, area] = evaluate(built_in, y, roster)
            for row in np.flatnonzero(is_custom):
                values[row, :, area] = _of_function(indicators[row], y, roster)
        return values

    def _roster(self, units: slice | Array) -> Roster:
        weights, threshold = self._replication.weights[units], self._replication.threshold
        own = threshold[units] if isinstance(threshold, np.ndarray) else threshold
        return Roster(len(weights), None if (weights == 1).all() else weights, own)

    def _people(self, indicator: Indicator) -> Array:
        return self._sizes if indicator.takes_weights is False else self._totals

    def _adds_up(self, indicator: Indicator) -> bool:
        """Return whether the indicator is a total. A user's function is one if it doubles when the units do."""
        if indicator.takes_weights is None:
            return indicator.is_total
        units, y = np.arange(self._sizes.sum()), self._replication.y[:1]
        once, twice = (_of_function(indicator, y[:, own], self._roster(own))[0] for own in (units, units.repeat(2)))
        return bool(once and np.isclose(twice / once, 2))


def _of_function(indicator: Indicator, y: Array, roster: Roster) -> Array:
    """Apply a user's function to each row of `y`, without weights if it takes none. Return NaN if it fails."""
    if not indicator.takes_weights:
        roster = Roster(roster.size, None, roster.threshold)
    try:
        with warnings.catch_warnings(action="ignore"):
            return evaluate([indicator], y, roster)[0]
    except Exception:  # it was written for whole areas, and may need more units than a sample has
        return np.full(len(y), np.nan)


def _normal_scores(y: Array) -> Array:
    """Put the responses on one scale, on which the pooled replicates are about standard normal."""
    pooled = np.sort(y[1::5], axis=None)
    pooled = pooled[np.isfinite(pooled)]
    knots, tie = np.unique(pooled[(special.ndtr(_KNOTS) * len(pooled)).astype(int)], return_inverse=True)
    chances = np.exp(-(_KNOTS**2) / 2)
    return np.nan_to_num(np.interp(y, knots, np.bincount(tie, chances * _KNOTS) / np.bincount(tie, chances)))


def _score(values: Array) -> float:
    """Return the first value's distance from the others' median, in their standard deviations on that side."""
    own, *_ = deviations = values - np.median(values[1:])
    others = deviations[1:]
    # A skewed statistic has a short side, whose own spread is the fair measure there.
    variance = max(2 * np.mean(others**2 * (others * own > 0)), np.median(others**2))
    return own / np.sqrt(variance) if variance > 0 else np.nan


def _level(overall: Array, matched: Array) -> tuple[float, float, float, float]:
    """Return the first four fields of a `Discrepancy`, from overall figures (1 + R,) and matched ones (1 + R, 3)."""
    predicted = overall[1:].mean()
    difference, matched = overall - predicted, matched - matched[1:].mean(axis=0)
    rest = difference - matched @ np.linalg.lstsq(matched[1:], difference[1:], rcond=1e-8)[0]
    # Rounding is all that remains of an indicator that the fit matches exactly, such as the share of ones.
    is_telling = rest[0] * difference[0] > 0 and rest[1:].std() > 1e-4 * difference[1:].std()
    plain, sharper = _score(difference), _score(rest) if is_telling else 0.0
    if abs(sharper) > abs(plain) and abs(plain) < _BEYOND_DOUBT:
        # A significant trifle must not vouch for a difference that is mostly noise.
        return predicted, overall[0], sharper, min(2 * abs(rest[0]), abs(difference[0]))
    return predicted, overall[0], plain, abs(difference[0])


def _area_spread(values: Array, centres: Array, sizes: Array) -> tuple[float, float, float]:
    """Return the fields of a `Discrepancy` on how areas vary, from their indicators and centres, each (1 + R, A)."""
    values, centres = values - values[1:].mean(axis=0), centres - centres[1:].mean(axis=0)
    whole = values[1:].var(axis=0)
    if len(sizes) < _FEWEST_AREAS or not whole.any():
        return np.nan, np.nan, np.nan
    rest = values - centres * (values * centres)[1:].mean(axis=0) / np.maximum(centres[1:].var(axis=0), 1e-12)
    variance = rest[1:].var(axis=0)
    # The floor serves an area in which no replicate had anyone poor.
    floored = variance + 0.1 * np.mean(variance * sizes) / sizes + 1e-6 * whole.mean()
    rest -= (rest @ sizes / sizes.sum())[:, None]  # a shift that all areas share belongs to the level
    squares = np.minimum(rest**2 / floored, _LARGEST_SQUARE)
    shares = sizes / sizes.sum()
    extra = (squares[0] - squares[1:].mean(axis=0)) * floored @ shares
    ratio = np.sqrt(max(1 + extra / (whole @ shares), 0))
    return ratio, _score(np.cbrt(squares @ shares)), np.sqrt(max(extra, 0))
