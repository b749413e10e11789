"""Disease mapping with the BYM2 model of Riebler and others, in which neighbouring districts have similar risks.

    cases ~ Poisson(expected × θ),    log θ = xβ + σ (√(1 − ρ) z + √(ρ / s) φ),    z ~ Normal(0, 1),    φ ~ ICAR(W)

The factor s gives φ a typical variance of one, so σ is the total spread and ρ is the spatial share of its square. A
district without data borrows from its neighbours. `sp.PoissonLog` with `sp.effects.BYM2` is the same model, and is
faster; start from this file to change it. The factor here suits a map that is in one piece.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import saeppl as sp

SIDE = 20  # the districts form a square grid
GRID = np.arange(SIDE**2).reshape(SIDE, SIDE)
PAIRS = pd.DataFrame({"from": np.r_[GRID[:-1].flat, GRID[:, :-1].flat], "to": np.r_[GRID[1:].flat, GRID[:, 1:].flat]})


def icar_covariance(w: np.ndarray) -> np.ndarray:
    """The covariance of an intrinsic effect that sums to zero."""
    return np.linalg.inv(np.diag(w.sum(axis=1)) - w + 1 / len(w)) - 1 / len(w)


def scaling_factor(w: np.ndarray) -> float:
    """The geometric mean of its variances."""
    return float(np.exp(np.log(np.diag(icar_covariance(w))).mean()))


@sp.model(level="area")
def bym2(data: Any) -> None:
    beta = pm.Normal("beta", 0, 1, dims="term")
    sigma = pm.HalfNormal("sigma", 1)
    rho = pm.Beta("rho", 0.5, 0.5)
    z = pm.Normal("z", 0, 1, dims="area")
    phi = pm.ICAR("phi", W=data.neighbours, dims="area")
    mixture = pm.math.sqrt(1 - rho) * z + pm.math.sqrt(rho / scaling_factor(data.neighbours)) * phi
    u = pm.Deterministic("u", sigma * mixture, dims="area")
    theta = pm.Deterministic("theta", pm.math.exp(data.x @ beta + u), dims="area")
    pm.Deterministic("direct", data.y / data["expected"], dims="area")
    pm.Poisson("y", data["expected"] * theta, observed=data.y)


MODEL = bym2("cases ~ deprivation", area="district", neighbours=PAIRS)
TRUTH: dict[str, Any] = {"beta": [-0.3, 0.3], "sigma": 0.5, "rho": 0.8}


def simulate(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The districts that reported their cases, and all of them with their true risks."""
    w = np.zeros((GRID.size, GRID.size))
    w[PAIRS["from"], PAIRS["to"]] = w[PAIRS["to"], PAIRS["from"]] = 1
    shares = (1 - TRUTH["rho"]) * np.eye(len(w)) + TRUTH["rho"] / scaling_factor(w) * icar_covariance(w)
    u = TRUTH["sigma"] * np.linalg.cholesky(shares) @ rng.normal(size=len(w))
    deprivation, expected = rng.normal(size=len(w)), rng.uniform(5, 40, len(w))
    theta = np.exp(TRUTH["beta"][0] + TRUTH["beta"][1] * deprivation + u)
    districts = pd.DataFrame({"district": GRID.ravel(), "deprivation": deprivation, "theta": theta})
    survey = districts.assign(expected=expected, cases=rng.poisson(expected * theta))
    return survey[rng.random(len(w)) < 0.9], districts


if __name__ == "__main__":
    survey, districts = simulate(np.random.default_rng(1))
    fit = MODEL.fit(survey)
    print(fit)
    print(fit.predict(districts, indicators=["theta", {"raised": lambda risk: risk > 1}], replicates=50, seed=1))
