"""Income that is zero for some people and lognormal for the rest.

    P(y > 0) = logistic(xγ + λu),    log y | y > 0 ~ Normal(xβ + u, σe),    u ~ Normal(0, σu)

A log transformation cannot take the zeros, and a shift only disguises them. There is one effect for
each area, so both parts share it: λ says how much likelier people are to earn where earnings are high.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import saeppl as sp


@sp.model(level="unit")
def zero_inflated_income(data: Any) -> None:
    beta = pm.Normal("beta", 0, 10, dims="term")
    gamma = pm.Normal("gamma", 0, 3, dims="term")
    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")[data.area]
    earns = pm.math.sigmoid(data.x @ gamma + pm.Normal("loading", 0, 3) * u)
    pm.HurdleLogNormal("y", psi=earns, mu=data.x @ beta + u, sigma=pm.HalfNormal("sigma_e"), observed=data.y)


MODEL = zero_inflated_income("income ~ schooling", area="district")
TRUTH: dict[str, Any] = {"beta": [9, 0.3], "gamma": [1.2, 0.7], "sigma_u": 0.4, "loading": 1.5, "sigma_e": 0.5}


def simulate(rng: np.random.Generator, areas: int = 200) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A survey of 12 people in each district, and the census of all 60."""
    district, place = np.divmod(np.arange(areas * 60), 60)
    schooling = rng.normal(size=len(district))
    u = rng.normal(0, TRUTH["sigma_u"], areas)[district]
    log_odds = TRUTH["gamma"][0] + TRUTH["gamma"][1] * schooling + TRUTH["loading"] * u
    earnings = rng.lognormal(TRUTH["beta"][0] + TRUTH["beta"][1] * schooling + u, TRUTH["sigma_e"])
    census = pd.DataFrame({"district": district, "id": np.arange(len(district)), "schooling": schooling})
    census["income"] = earnings * rng.binomial(1, 1 / (1 + np.exp(-log_odds)))
    return census[place < 12], census


if __name__ == "__main__":
    survey, census = simulate(np.random.default_rng(1), areas=40)
    fit = MODEL.fit(survey)
    print(fit)
    population = sp.Population(census, unit="id")
    print(fit.predict(population, indicators=["mean", "headcount", "gini"], threshold=5000, replicates=50, seed=1))
