"""Counts from a survey that samples villages within districts, with an effect at each level.

    visits ~ Poisson(exp(xβ + u + v)),    u ~ Normal(0, σu) by district,    v ~ Normal(0, σv) by village

The census has the survey's village codes. So a sampled village is predicted from its own people, and every other
village gets a fresh effect.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import saeppl as sp


@sp.model(level="unit", groups=["cluster"])
def nested_poisson(data: Any) -> None:
    beta = pm.Normal("beta", 0, 3, dims="term")
    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
    v = pm.Normal("v", 0, pm.HalfNormal("sigma_v"), dims="cluster")
    pm.Poisson("y", pm.math.exp(data.x @ beta + u[data.area] + v[data.groups["cluster"]]), observed=data.y)


MODEL = nested_poisson("visits ~ age", area="district", cluster="village")
TRUTH: dict[str, Any] = {"beta": [0.7, 0.4], "sigma_u": 0.4, "sigma_v": 0.4}


def simulate(rng: np.random.Generator, areas: int = 150) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A survey of 4 people in each of 3 villages of a district, and the census of its 8 villages of 10."""
    district, village, place = np.indices((areas, 8, 10)).reshape(3, -1)
    age = rng.normal(size=len(district))
    u, v = rng.normal(0, TRUTH["sigma_u"], areas), rng.normal(0, TRUTH["sigma_v"], (areas, 8))
    census = pd.DataFrame({"district": district, "village": village, "id": np.arange(len(district)), "age": age})
    census["visits"] = rng.poisson(
        np.exp(TRUTH["beta"][0] + TRUTH["beta"][1] * age + u[district] + v[district, village])
    )
    return census[(village < 3) & (place < 4)], census


if __name__ == "__main__":
    survey, census = simulate(np.random.default_rng(1), areas=40)
    fit = MODEL.fit(survey)
    print(fit)
    print(fit.predict(sp.Population(census, unit="id"), indicators=["mean", "total"], replicates=50, seed=1))
