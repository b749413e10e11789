"""Disease mapping: one count for each area, and a relative risk that multiplies what was expected.

    cases ~ Poisson(expected × θ),    θ = exp(xβ) v,    v ~ Gamma(shape, shape), with mean 1

The direct estimate, cases / expected, is wild where few cases are expected. The estimate of θ pulls
it towards exp(xβ), and the more so the fewer they are.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import saeppl as sp


@sp.model(level="area")
def poisson_gamma(data: Any) -> None:
    beta = pm.Normal("beta", 0, 3, dims="term")
    shape = pm.LogNormal("shape", 2, 2)
    v = pm.Gamma("v", alpha=shape, beta=shape, dims="area")
    theta = pm.Deterministic("theta", pm.math.exp(data.x @ beta) * v, dims="area")
    pm.Deterministic("direct", data.y / data["expected"], dims="area")
    pm.Poisson("y", data["expected"] * theta, observed=data.y)


MODEL = poisson_gamma("cases ~ deprivation", area="district")
TRUTH: dict[str, Any] = {"beta": [0.3, 0.4], "shape": 5}


def simulate(rng: np.random.Generator, areas: int = 600) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The nine districts in ten that report their cases, and all districts with their true risk."""
    deprivation, expected = rng.normal(size=areas), rng.uniform(1, 20, areas)
    v = rng.gamma(TRUTH["shape"], 1 / TRUTH["shape"], areas)
    theta = np.exp(TRUTH["beta"][0] + TRUTH["beta"][1] * deprivation) * v
    districts = pd.DataFrame({"district": np.arange(areas), "deprivation": deprivation, "theta": theta})
    survey = districts.drop(columns="theta").assign(expected=expected, cases=rng.poisson(expected * theta))
    return survey[survey["district"] % 10 > 0], districts


if __name__ == "__main__":
    survey, districts = simulate(np.random.default_rng(1), areas=60)
    fit = MODEL.fit(survey)
    print(fit)
    # The estimate of "raised" is the probability that the risk exceeds 1.5.
    print(fit.predict(districts, indicators=["theta", {"raised": lambda theta: theta > 1.5}], seed=1))
