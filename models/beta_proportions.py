"""Survey estimates of a proportion, one for each area, that follow a beta distribution.

    y ~ Beta with mean θ and variance θ (1 − θ) / n,    logit θ = xβ + u,    u ~ Normal(0, σu)

n is the effective sample size: the real one divided by the design effect. Unlike a normal model,
this keeps estimates and intervals between 0 and 1, and lets the sampling variance follow θ.
It cannot take a direct estimate of exactly 0 or 1; for those, model the counts with pm.Binomial.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import saeppl as sp


@sp.model(level="area")
def beta_proportions(data: Any) -> None:
    beta = pm.Normal("beta", 0, 3, dims="term")
    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u", 2), dims="area")
    theta = pm.Deterministic("theta", pm.math.sigmoid(data.x @ beta + u), dims="area")
    pm.Deterministic("direct", data.y, dims="area")
    pm.Beta("y", mu=theta, nu=data["effective_size"] - 1, observed=data.y)


MODEL = beta_proportions("poor ~ benefits", area="district")
TRUTH: dict[str, Any] = {"beta": [-1.2, 0.5], "sigma_u": 0.5}


def simulate(rng: np.random.Generator, areas: int = 400) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The nine districts in ten that the survey reached, and all districts with their true rate."""
    benefits, size = rng.normal(size=areas), rng.uniform(10, 80, areas)
    log_odds = TRUTH["beta"][0] + TRUTH["beta"][1] * benefits + rng.normal(0, TRUTH["sigma_u"], areas)
    theta = 1 / (1 + np.exp(-log_odds))
    districts = pd.DataFrame({"district": np.arange(areas), "benefits": benefits, "theta": theta})
    poor = rng.beta(theta * (size - 1), (1 - theta) * (size - 1))
    survey = districts.drop(columns="theta").assign(effective_size=size, poor=poor)
    return survey[survey["district"] % 10 > 0], districts


if __name__ == "__main__":
    survey, districts = simulate(np.random.default_rng(1), areas=60)
    fit = MODEL.fit(survey)
    print(fit)
    print(fit.predict(districts, seed=1))
