"""The national census workload. It imports nothing of saeppl, so that the peer's process can use it too."""

from __future__ import annotations

import numpy as np
import pandas as pd

COVARIATES = ["c1", "c2", "c3", "c4", "b1", "b2", "b3", "b4"]
FORMULA = f"income ~ {' + '.join(COVARIATES)}"
THRESHOLD, DRAWS = 6000.0, 200
_SLOPES = np.array([0.2, -0.1, 0.15, 0.05, 0.2, -0.15, 0.1, 0.25])


def shares(areas: int) -> np.ndarray:
    """The largest of 500 areas has about a hundred times the households of the smallest."""
    sizes = np.random.default_rng(0).lognormal(0, 0.8, areas)
    return sizes / sizes.sum()


def households(rows: int, seed: int, areas: int = 500) -> pd.DataFrame:
    """Rows in no order, with incomes from a log-normal nested-error model."""
    rng = np.random.default_rng(seed)
    area, effects = rng.choice(areas, rows, p=shares(areas)), np.random.default_rng(1).normal(0, 0.2, areas)
    columns = {name: rng.normal(size=rows) if name[0] == "c" else rng.binomial(1, 0.4, rows) for name in COVARIATES}
    line = sum(slope * column for slope, column in zip(_SLOPES, columns.values(), strict=True))
    income = np.exp(9 + line + effects[area] + rng.normal(0, 0.55, rows))
    return pd.DataFrame({"area": area, **columns, "size": 1 + rng.poisson(2, rows), "income": income})


def tables(rows: int = 2_500_000) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A survey of 20,000, and the census."""
    census = households(rows, seed=2)
    return census[:20_000].copy(), census.drop(columns="income")
