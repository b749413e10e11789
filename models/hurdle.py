"""Counts with a hurdle: whether there are any is one regression, and how many is another, each with an area effect.

    logit P(y > 0) = xβ_any + u_any,    y | y > 0 ~ Poisson(exp(xβ + u)), truncated at zero

An area where many people travel need not be one where travellers make many trips.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

import saeppl as sp


@sp.model(level="unit")
def hurdle(data: Any) -> None:
    beta_any = pm.Normal("beta_any", 0, 3, dims="term")
    beta = pm.Normal("beta", 0, 3, dims="term")
    u_any = pm.Normal("u_any", 0, pm.HalfNormal("sigma_any"), dims="area")
    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
    chance = pm.math.sigmoid(data.x @ beta_any + u_any[data.area])
    pm.HurdlePoisson("y", psi=chance, mu=pm.math.exp(data.x @ beta + u[data.area]), observed=data.y)


MODEL = hurdle("trips ~ income", area="district")
TRUTH: dict[str, Any] = {"beta_any": [0.7, 0.8], "beta": [1.2, 0.3], "sigma_any": 0.9, "sigma_u": 0.4}


def simulate(rng: np.random.Generator, areas: int = 120) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A survey of 15 people in each district, and the census of all 60."""
    district, place = np.divmod(np.arange(areas * 60), 60)
    income = rng.normal(size=len(district))
    x = np.c_[np.ones(len(district)), income]
    u_any, u = rng.normal(0, [TRUTH["sigma_any"], TRUTH["sigma_u"]], (areas, 2))[district].T
    rate = np.exp(x @ TRUTH["beta"] + u)
    at_least_one = stats.poisson.ppf(rng.uniform(np.exp(-rate), 1), rate)
    census = pd.DataFrame({"district": district, "id": np.arange(len(district)), "income": income})
    census["trips"] = rng.binomial(1, special.expit(x @ TRUTH["beta_any"] + u_any)) * at_least_one
    return census[place < 15], census


if __name__ == "__main__":
    survey, census = simulate(np.random.default_rng(1), areas=40)
    fit = MODEL.fit(survey)
    print(fit)
    print(fit.predict(sp.Population(census, unit="id"), replicates=50, seed=1))
