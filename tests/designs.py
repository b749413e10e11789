"""Cho and Berg's populations and their informative designs. Neither paper states N for the normal one."""

import numpy as np
import pandas as pd
from scipy import stats

UNITS = 100


def systematic(sizes, count, rng):
    """Positions drawn with probability proportional to size, and their weights."""
    chance = count * sizes / sizes.sum()
    while chance.max() > 1:  # the largest are taken for certain
        certain = chance >= 1
        chance = np.where(certain, 1, (count - certain.sum()) * sizes / sizes[~certain].sum())
    order = rng.permutation(len(sizes))
    chosen = order[np.searchsorted(chance[order].cumsum(), rng.random() + np.arange(count))]
    return chosen, 1 / chance[chosen]


def _units_of(census, areas, counts, sizes, rng):
    drawn = [
        systematic(sizes[area * UNITS : (area + 1) * UNITS], count, rng)
        for area, count in zip(areas, counts, strict=True)
    ]
    rows = np.concatenate([area * UNITS + chosen for area, (chosen, _) in zip(areas, drawn, strict=True)])
    return census.iloc[rows].assign(w=np.concatenate([weights for _, weights in drawn]))


def gamma_design(rng, b=0.2, shape=1.0, areas=100):
    """Simulation 3 of the gamma paper: the census and its survey."""
    area, unit = np.divmod(np.arange(areas * UNITS), UNITS)
    x = np.random.default_rng(0).uniform(0, 2, len(area))
    y = rng.gamma(shape, 1 / (np.exp(1 + x / 2) * rng.gamma(4, 1 / 4, areas)[area]))
    census = pd.DataFrame({"area": area, "unit": unit, "x": x, "y": y})
    sizes = np.exp(0.05 * x + b * y + rng.gamma(4, 1 / 4, len(y)) / 20)
    return census, _units_of(census, range(areas), np.repeat([10, 20], areas // 2), sizes, rng)


def normal_design(rng, ratio=1.0, strength=1.0):
    """Section 3.2 of the MSE paper, with y = exp(its response). `strength` 0 makes the weights unrelated to y."""
    area, unit = np.divmod(np.arange(150 * UNITS), UNITS)
    x = np.random.default_rng(0).uniform(0, 1, len(area))
    u, e = (stats.truncnorm.rvs(-2.5, 2.5, size=size, random_state=rng) for size in (150, len(area)))
    census = pd.DataFrame({"area": area, "unit": unit, "x": x, "y": np.exp(5 + x / 10 + 0.3 * (ratio * u[area] + e))})
    area_sizes = np.round(1000 * np.exp(-(strength * u + (1 - strength) * rng.normal(size=150)) / 8))
    strata = [systematic(part, 30, rng) for part in np.split(area_sizes, 3)]
    chosen = np.concatenate([50 * index + areas for index, (areas, _) in enumerate(strata)])
    sizes = np.exp((-strength * (ratio * u[area] + e) + rng.normal(size=len(area)) / 5) / 3)
    survey = _units_of(census, chosen, 5 * (1 + chosen // 50), sizes, rng)
    area_weights = pd.Series(np.concatenate([weights for _, weights in strata]), chosen)
    return census, survey.assign(aw=survey["area"].map(area_weights))
