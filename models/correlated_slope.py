"""A line for each area: its level and its slope are correlated effects.

    y = xβ + u₀ + u₁ × intake + e,    (u₀, u₁) ~ MvNormal(0, Σ)

Σ is declared as is usual in PyMC, by its Cholesky factor. The fit reports that factor, with the standard
deviations and the correlations that follow from it.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import saeppl as sp


@sp.model(level="unit")
def correlated_slope(data: Any) -> None:
    pm.modelcontext(None).add_coord("effect", ["level", "slope"])
    beta = pm.Normal("beta", 0, 10, dims="term")
    chol, corr, sds = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(2), store_in_trace=False)
    pm.Deterministic("sds", sds)
    pm.Deterministic("corr", corr[0, 1])
    u = pm.MvNormal("u", 0, chol=chol, dims=("area", "effect"))
    mu = data.x @ beta + u[data.area, 0] + u[data.area, 1] * data["intake"]
    pm.Normal("y", mu, pm.HalfNormal("sigma_e", 2), observed=data.y)


MODEL = correlated_slope("score ~ intake", area="school")
TRUTH: dict[str, Any] = {"beta": [5, 1], "chol": [1, 0.3, 0.4], "sigma_e": 1.5, "sds": [1, 0.5], "corr": 0.6}


def simulate(rng: np.random.Generator, areas: int = 250) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A survey of 12 pupils in each school, and the census of all 60."""
    school, place = np.divmod(np.arange(areas * 60), 60)
    intake = rng.normal(size=len(school))
    level, slope = np.array([[TRUTH["chol"][0], 0], TRUTH["chol"][1:]]) @ rng.normal(size=(2, areas))
    mean = TRUTH["beta"][0] + level[school] + (TRUTH["beta"][1] + slope[school]) * intake
    census = pd.DataFrame({"school": school, "id": np.arange(len(school)), "intake": intake})
    census["score"] = rng.normal(mean, TRUTH["sigma_e"])
    return census[place < 12], census


if __name__ == "__main__":
    survey, census = simulate(np.random.default_rng(1), areas=40)
    fit = MODEL.fit(survey)
    print(fit)
    print(fit.predict(sp.Population(census, unit="id"), replicates=50, seed=1))
