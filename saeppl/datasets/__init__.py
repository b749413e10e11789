"""Two classic published tables, and simulated surveys and censuses with known truth.

The figures of the published tables were taken from the samplics package.
"""

from __future__ import annotations

from importlib import resources

import numpy as np
import pandas as pd

from saeppl.datasets._example import write_example

__all__ = ["corn", "income", "milk", "write_example"]


def _read(name: str) -> pd.DataFrame:
    with resources.files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file)


def milk() -> pd.DataFrame:
    """Return direct estimates of spending on fresh milk in 43 US areas, 1989.

    Columns: area, region, n (sample size), expenditure, std_error.

    Arora, V. and Lahiri, P. (1997). On the superiority of the Bayesian method over the BLUP in
    small area estimation problems. Statistica Sinica 7, 1053-1063.
    """
    return _read("milk.csv")


def corn() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return crop areas in 37 segments of 12 Iowa counties, 1978, and the counties' covariate means.

    Segments: county, corn and soybeans (hectares), corn_pixels and soybean_pixels (by satellite).
    Counties: county, name, segments (the population size), and the mean pixel counts per segment.

    Battese, G. E., Harter, R. M. and Fuller, W. A. (1988). An error-components model for prediction
    of county crop areas using survey and satellite data. JASA 83, 28-36.
    """
    return _read("corn_segments.csv"), _read("corn_counties.csv")


def income(seed: int = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a simulated survey and the census it was drawn from: 30 districts, 5 of them unsampled.

    Columns of both: household, district, age, education, urban, size and income. Log income follows
    a nested-error model. A real census would lack income; here it is the truth to compare with.
    """
    rng = np.random.default_rng(seed)
    n_districts = 30
    district = np.repeat(np.arange(n_districts), rng.integers(800, 3000, n_districts))
    n = len(district)
    development = rng.uniform(0.1, 0.9, n_districts)[district]
    age = rng.integers(20, 80, n)
    schooling = rng.binomial(2, development)
    urban = rng.random(n) < development
    log_income = 8.6 + 0.006 * age + 0.25 * schooling + 0.15 * urban
    log_income += rng.normal(0, 0.15, n_districts)[district] + rng.normal(0, 0.5, n)
    census = pd.DataFrame(
        {
            "household": np.arange(1, n + 1),
            "district": np.array([f"D{number:02d}" for number in range(1, n_districts + 1)])[district],
            "age": age,
            "education": np.array(["primary", "secondary", "tertiary"])[schooling],
            "urban": urban.astype(int),
            "size": 1 + rng.poisson(2, n),
            "income": np.exp(log_income).round(),
        }
    )
    sampled = [
        rng.choice(np.flatnonzero(district == index), rng.integers(8, 60), replace=False)
        for index in rng.permutation(n_districts)[5:]
    ]
    return census.iloc[np.sort(np.concatenate(sampled))].reset_index(drop=True), census
