"""Graphs with several effects, small surveys for them, and their integrals by brute force."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import saeppl as sp

GRID = np.linspace(-7, 7, 141)
WEIGHTS = np.exp(-(GRID**2) / 2) / np.exp(-(GRID**2) / 2).sum()


def two_effects(data, term="cluster"):
    beta = pm.Normal("beta", 0, 10, dims="term")
    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
    v = pm.Normal("v", 0, pm.HalfNormal("sigma_v"), dims=term)
    return data.x @ beta + u[data.area] + v[data.groups[term]]


@sp.model(groups=["cluster"])
def binary(data):
    pm.Bernoulli("y", logit_p=two_effects(data), observed=data.y)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=sp.SaepplWarning):
        return function(*arguments, **options)


def clustered(areas, clusters, units, seed=0, sigma_u=0.8, sigma_v=1.0):
    """A survey whose linear predictor is "eta", with a normal response "y" and a binary one "z"."""
    rng = np.random.default_rng(seed)
    area, psu, _ = np.indices((areas, clusters, units)).reshape(3, -1)
    x = rng.normal(size=len(area))
    eta = -1 + 0.7 * x + rng.normal(0, sigma_u, areas)[area] + rng.normal(0, sigma_v, (areas, clusters))[area, psu]
    y, z = eta + rng.normal(size=len(x)), rng.binomial(1, special.expit(eta))
    return pd.DataFrame({"area": area, "psu": psu, "x": x, "eta": eta, "y": y, "z": z})


def by_grid(frame, log_density, u, v, weights=WEIGHTS):
    """Sum over a fine grid of area effects `u`, with these weights, and of normal cluster effects `v`.

    Return the log-likelihood, and for each area the joint probabilities (u, v) of its effect and its first cluster's.
    """
    loglik, joints = 0.0, []
    for _, rows in frame.groupby("area"):
        tables = [
            np.exp(log_density(own, (u[:, None] + v)[..., None]).sum(axis=-1)) * WEIGHTS
            for _, own in rows.groupby("psu")
        ]
        joint = tables[0] * (weights * np.prod([table.sum(axis=1) for table in tables[1:]], axis=0))[:, None]
        loglik += np.log(joint.sum())
        joints.append(joint / joint.sum())
    return loglik, np.array(joints)


def binary_by_grid(frame, beta, sigma_u, sigma_v):
    def log_density(rows, effects):
        return special.log_expit((2 * rows["z"].to_numpy() - 1) * (beta[0] + beta[1] * rows["x"].to_numpy() + effects))

    return by_grid(frame, log_density, sigma_u * GRID, sigma_v * GRID)


def normal_loglik(residuals, covariance):
    return -(np.linalg.slogdet(2 * np.pi * covariance)[1] + residuals @ np.linalg.solve(covariance, residuals)) / 2


def same(*columns):
    """Whether each pair of rows agrees in all these columns."""
    return np.all([np.equal.outer(np.asarray(column), np.asarray(column)) for column in columns], axis=0)
