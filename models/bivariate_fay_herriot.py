"""Two direct estimates for each area, which borrow strength from each other through correlated effects.

    θ = xβ + u,    u ~ MvNormal(0, Σ),    (poor, jobless) ~ MvNormal(θ, known sampling covariance)

The two responses are declared one after the other: the first by itself, and the second given the first. If their
sampling errors are independent, the second is simply normal about its own θ.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import saeppl as sp


@sp.model(level="area")
def bivariate_fay_herriot(data: Any) -> None:
    pm.modelcontext(None).add_coord("rate", ["poor", "jobless"])
    betas = [pm.Normal(name, 0, 30, dims="term") for name in ("beta_poor", "beta_jobless")]
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(10), store_in_trace=False)
    u = pm.MvNormal("u", 0, chol=chol, dims=("area", "rate"))
    theta = pm.Deterministic("theta", data.x @ pm.math.stack(betas, axis=1) + u, dims=("area", "rate"))
    pm.Deterministic("direct", pm.math.stack([data.y, data["jobless"]], axis=1), dims=("area", "rate"))
    poor = pm.Normal("poor", theta[:, 0], data["var_poor"] ** 0.5, observed=data.y)
    slope = data["cov"] / data["var_poor"]
    left = data["var_jobless"] - slope * data["cov"]
    pm.Normal("jobless", theta[:, 1] + slope * (poor - theta[:, 0]), left**0.5, observed=data["jobless"])


MODEL = bivariate_fay_herriot("poor ~ schooling", area="district")
TRUTH: dict[str, Any] = {"beta_poor": [25, -4], "beta_jobless": [10, -1], "chol": [3, 1.2, 1]}


def simulate(rng: np.random.Generator, areas: int = 400) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The nine districts in ten that have direct estimates, and all districts with their true rates in percent."""
    schooling, scale = rng.normal(size=areas), rng.uniform(0.5, 2, areas)
    u = np.array([[TRUTH["chol"][0], 0], TRUTH["chol"][1:]]) @ rng.normal(size=(2, areas))
    theta = np.array([TRUTH["beta_poor"], TRUTH["beta_jobless"]]) @ [np.ones(areas), schooling] + u
    poor, jobless = theta + scale**0.5 * rng.multivariate_normal([0, 0], [[6, 1], [1, 2]], areas).T
    known = pd.DataFrame({"district": np.arange(areas), "schooling": schooling})
    survey = known.assign(poor=poor, jobless=jobless, var_poor=6 * scale, var_jobless=2 * scale, cov=scale)
    return survey[survey["district"] % 10 > 0], known.assign(theta_poor=theta[0], theta_jobless=theta[1])


if __name__ == "__main__":
    survey, districts = simulate(np.random.default_rng(1), areas=60)
    fit = MODEL.fit(survey)
    print(fit)
    print(fit.predict(districts, seed=1))
