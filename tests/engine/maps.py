"""A small map with two connected groups and an island, and the dense normal algebra that checks graphs on it."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import special

from tests.engine.several import normal_loglik, quietly

N = 40
PAIRS = [(a, a + 1) for a in range(35) if a % 7 < 6] + [(a, a + 7) for a in range(28)] + [(35, 36), (36, 37), (37, 38)]
NEIGHBOURS = pd.DataFrame([*PAIRS, (39, None)], columns=["from", "to"], dtype="Int64")
W = np.zeros((N, N))
W[*np.transpose(PAIRS)] = W[*np.transpose(PAIRS)[::-1]] = 1
COUNTS = np.diag(np.maximum(W.sum(axis=1), 1))
INTRINSIC = np.linalg.pinv(COUNTS - W, hermitian=True, rcond=1e-10)
NAIVE = {"mse": None, "interval": "naive", "level": special.erf(0.5**0.5), "seed": 0, "n_jobs": 1}


def areas(seed=0):
    """Every area's covariate, size and direct estimate, and whether it is sampled. The errors have variance 0.1."""
    rng, area = np.random.default_rng(seed), np.arange(N)
    x, u = rng.normal(size=N), rng.multivariate_normal(np.zeros(N), 0.8 * INTRINSIC + 0.15 * np.eye(N), method="eigh")
    y = 1 + 0.5 * x + u + rng.normal(0, 0.1**0.5, N)
    return pd.DataFrame({"area": area, "x": x, "y": y, "size": 1 + area % 3, "zone": area // 14, "seen": area % 6 != 1})


def panel(seed=0):
    """Twelve areas over eight years. The survey skips one year and a few rows, and lacks the last area and year."""
    rng, (area, step) = np.random.default_rng(seed), np.indices((12, 8)).reshape(2, -1)
    x, walks = rng.normal(size=len(area)), rng.normal(0, 0.5, (13, 8)).cumsum(axis=1)
    y = 1 + 0.5 * x + rng.normal(size=12)[area] + walks[area, step] + walks[12, step] + rng.normal(0, 0.1**0.5, len(x))
    seen = (step != 3) & (step < 7) & (area < 11) & (np.arange(len(x)) % 11 != 5)
    return pd.DataFrame({"area": area, "year": 2010 + step, "x": x, "y": y, "seen": seen})


def kriged(table, mean, covariance, noise):
    """The log-likelihood of the rows that were seen, and the mean and covariance of every row's θ given them."""
    seen = table["seen"].to_numpy()
    total, residuals = covariance[seen][:, seen] + noise * np.eye(seen.sum()), (table["y"].to_numpy() - mean)[seen]
    gain = np.linalg.solve(total, covariance[seen]).T
    return normal_loglik(residuals, total), mean + gain @ residuals, covariance - gain @ covariance[seen]


def assert_is_the_maximum(fit, table, moments, noise):
    """Compare with dense algebra, given the rows' `moments(params)` about x'β. Return θ's mean and covariance."""

    def at(params):
        shift, covariance = moments(params)
        return kriged(table, params["beta"][0] + params["beta"][1] * table["x"].to_numpy() + shift, covariance, noise)

    params = {name: np.array(value) for name, value in fit.params.items()}
    loglik, mean, covariance = at(params)
    assert fit.converged and abs(fit.loglik - loglik) < 1e-3
    for name, errors in fit._state.assessment.standard_errors.items():
        for step in np.diag(np.nan_to_num(np.ravel(errors))) * 0.01:
            above, below = (
                at(params | {name: params[name] + one.reshape(np.shape(errors))})[0] for one in (step, -step)
            )
            assert abs(above - below) / 0.02 < 0.01, name  # so it is within that many standard errors of the top
    return mean, covariance


def assert_predicts(fit, table, mean, covariance):
    found = quietly(fit.predict, table, **NAIVE).to_frame()
    assert_allclose(found["estimate"], mean, atol=1e-3)
    assert_allclose((found["upper"] - found["lower"]) / 2, np.sqrt(np.diag(covariance)), rtol=0.01)
