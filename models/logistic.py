"""Logistic regression with an area effect, for a yes-or-no response.

    y ~ Bernoulli(p),    logit p = xβ + u,    u ~ Normal(0, σu)

The indicator "mean" is then the share of an area's people who say yes, and "total" their number.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import saeppl as sp


@sp.model(level="unit")
def logistic(data: Any) -> None:
    beta = pm.Normal("beta", 0, 3, dims="term")
    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u", 2), dims="area")
    pm.Bernoulli("y", logit_p=data.x @ beta + u[data.area], observed=data.y)


MODEL = logistic("employed ~ schooling", area="district")
TRUTH: dict[str, Any] = {"beta": [0.8, 1], "sigma_u": 0.9}


def simulate(rng: np.random.Generator, areas: int = 200) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A survey of 15 people in each district, and the census of all 100."""
    district, place = np.divmod(np.arange(areas * 100), 100)
    schooling = rng.normal(size=len(district))
    u = rng.normal(0, TRUTH["sigma_u"], areas)
    log_odds = TRUTH["beta"][0] + TRUTH["beta"][1] * schooling + u[district]
    census = pd.DataFrame({"district": district, "id": np.arange(len(district)), "schooling": schooling})
    census["employed"] = rng.binomial(1, 1 / (1 + np.exp(-log_odds)))
    return census[place < 15], census


if __name__ == "__main__":
    survey, census = simulate(np.random.default_rng(1), areas=40)
    fit = MODEL.fit(survey)
    print(fit)
    print(fit.predict(sp.Population(census, unit="id"), indicators=["mean", "total"], replicates=50, seed=1))
