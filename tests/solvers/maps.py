"""A small awkward map, and the covariances of the effects on it as dense matrices, straight from their definitions."""

import numpy as np
import pandas as pd
from scipy import linalg

SIZE = 37
GROUPS = [np.arange(30), np.arange(30, 36), np.array([36])]  # a grid of 5 by 6, a chain and an island
PAIRS = [(at, at + 1) for at in range(35) if at % 6 < 5] + [(at, at + 6) for at in range(24)] + [(0, 7)]
NEIGHBOURS = pd.DataFrame([*PAIRS, (36, None)], columns=["from", "to"], dtype=object)
ADJACENCY = np.zeros((SIZE, SIZE))
ADJACENCY[tuple(np.transpose(PAIRS))] = 1
ADJACENCY += ADJACENCY.T
COUNTS = ADJACENCY.sum(axis=1)
UNSAMPLED = [3, 8, 9, 20, 33]


def spatial(kind, params):
    """The covariance of the area effects u."""
    blocks = [linalg.pinvh((np.diag(COUNTS) - ADJACENCY)[np.ix_(own, own)], rtol=1e-10) for own in GROUPS[:2]]
    if kind == "SAR":
        root = np.eye(SIZE) - params["rho"] * ADJACENCY / np.maximum(COUNTS, 1)[:, None]
        standard = np.linalg.inv(root.T @ root)
    elif kind == "CAR":
        standard = np.linalg.inv(np.diag(np.maximum(COUNTS, 1)) - params["rho"] * ADJACENCY)
    elif kind == "ICAR":
        standard = linalg.block_diag(*blocks, 1)
    elif kind == "BYM2":
        scaled = linalg.block_diag(*(block / np.exp(np.log(np.diag(block)).mean()) for block in blocks), 1)
        standard = params["phi"] * scaled + (1 - params["phi"]) * np.eye(SIZE)
    else:
        standard = np.eye(SIZE)
    return params["sigma2_u"] * standard


def covariance(kind, params, table):
    """The covariance of u + v between a table's rows, where v belongs to its times or its clusters."""
    area = table["area"].to_numpy()
    total, same = spatial(kind, params)[np.ix_(area, area)], area[:, None] == area
    if "year" in table:
        year, rho = table["year"].to_numpy(), params["rho_time"]
        total += same * params["sigma2_v"] * rho ** np.abs(year[:, None] - year) / (1 - rho**2)
    elif "sigma2_v" in params:
        total += same * params["sigma2_v"] * (table["psu"].to_numpy()[:, None] == table["psu"].to_numpy())
    return total


def given(prior, is_seen, residuals, noise):
    """The mean and covariance of all rows' effects, given the residuals of those that were seen."""
    weights = np.linalg.solve(prior[np.ix_(is_seen, is_seen)] + np.diag(noise), prior[is_seen]).T
    return weights @ residuals, prior - weights @ prior[is_seen]


def restricted_loglik(variance, x, y):
    inverse = np.linalg.inv(variance)
    information = x.T @ inverse @ x
    residuals = y - x @ np.linalg.solve(information, x.T @ inverse @ y)
    logs = np.linalg.slogdet(variance)[1] + np.linalg.slogdet(information)[1]
    return -((len(y) - x.shape[1]) * np.log(2 * np.pi) + logs + residuals @ inverse @ residuals) / 2
