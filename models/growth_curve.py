"""A nonlinear predictor: trees grow towards a ceiling that differs from forest to forest.

    height ~ Normal(exp(xβ + u) (1 − exp(−rate × age)), σe),    u ~ Normal(0, σu)

The formula covers the linear part. Age enters by name, so the census must have that column too.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import saeppl as sp


@sp.model(level="unit")
def growth_curve(data: Any) -> None:
    beta = pm.Normal("beta", 0, 5, dims="term")
    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
    ceiling = pm.math.exp(data.x @ beta + u[data.area])
    grown = 1 - pm.math.exp(-pm.HalfNormal("rate", 0.1) * data["age"])
    pm.Normal("y", ceiling * grown, pm.HalfNormal("sigma_e", 5), observed=data.y)


MODEL = growth_curve("height ~ soil", area="forest")
TRUTH: dict[str, Any] = {"beta": [3.4, 0.1], "sigma_u": 0.15, "rate": 0.03, "sigma_e": 2}


def simulate(rng: np.random.Generator, areas: int = 200) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A survey of 5 trees in each forest, and the census of all 60."""
    forest, place = np.divmod(np.arange(areas * 60), 60)
    soil, age = rng.normal(size=len(forest)), rng.uniform(15, 100, len(forest))
    u = rng.normal(0, TRUTH["sigma_u"], areas)
    ceiling = np.exp(TRUTH["beta"][0] + TRUTH["beta"][1] * soil + u[forest])
    height = rng.normal(ceiling * (1 - np.exp(-TRUTH["rate"] * age)), TRUTH["sigma_e"])
    census = pd.DataFrame({"forest": forest, "id": np.arange(len(forest)), "soil": soil, "age": age, "height": height})
    return census[place < 5], census


if __name__ == "__main__":
    survey, census = simulate(np.random.default_rng(1), areas=40)
    fit = MODEL.fit(survey)
    print(fit)
    print(fit.predict(sp.Population(census, unit="id"), indicators=["mean", "q90"], replicates=50, seed=1))
