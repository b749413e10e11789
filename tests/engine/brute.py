"""Surveys, and integrals over one area's effect by SciPy alone."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import integrate

import saeppl as sp
from saeppl.core.arrays import Parameters
from saeppl.engine.quadrature.solver import _PRECISE
from saeppl.solvers.binding import Engine
from saeppl.solvers.nested_error.linear_graph import LinearGraphSolver


def survey(sizes=(6,) * 20, seed=0):
    """y = 1 + x + u + e, with σu = 0.8 and σe = 1, and other responses on the same predictor."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=len(area))
    eta = 1 + x + 0.8 * rng.normal(size=len(sizes))[area]
    y = eta + rng.normal(size=len(area))
    return pd.DataFrame(
        {
            "area": area,
            "x": x,
            "y": y,
            "count": rng.poisson(np.exp(eta)),
            "positive": np.exp(y),
            "w": rng.uniform(1, 2, len(area)),
            "group": rng.integers(3, size=len(area)),
        }
    )


def fit_graph(declare, data, formula="y ~ x", level="unit", **options):
    return sp.model(level=level)(declare)(formula, area="area").fit(data, **options)


def graph_solver(model, data, *targets):
    """The solver of a model, without a fit."""
    return model._bind(model._read(data, "raise", sp.Design()), "ml", Engine("auto")).graph.solver(*targets)


def parameters(**values):
    batch = {name: np.array([value], dtype=float) for name, value in values.items()}
    return Parameters(batch, np.array([True]))


def unwrapped(solver):
    """The solver of the whole graph, which a shortcut for prediction may wrap."""
    return solver.inner if isinstance(solver, LinearGraphSolver) else solver


def likelihood(solver):
    solver = unwrapped(solver)
    return solver._likelihood(solver.sample, "ml", _PRECISE)


def quad_moments(log_density, cuts, lowest=-np.inf):
    """The log of the integral, the mean and the variance. `cuts` bracket every mode and kink."""
    cuts = np.unique([cut for cut in cuts if cut > lowest])
    heights = [log_density(cut) for cut in cuts]
    top, mode = max(heights), cuts[np.argmax(heights)]
    ends = np.r_[lowest, cuts, np.inf]
    known = {}

    def density(u):
        if u not in known:
            known[u] = np.exp(log_density(u) - top)
        return known[u]

    def moment(order):
        pieces = pairwise(ends)
        return sum(
            integrate.quad(lambda u: (u - mode) ** order * density(u), a, b, epsabs=1e-11, epsrel=1e-9)[0]
            for a, b in pieces
        )

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", integrate.IntegrationWarning)
        total, first, second = map(moment, range(3))
    return top + np.log(total), mode + first / total, second / total - (first / total) ** 2


def law_moments(values, weights):
    mean = (values * weights).sum(axis=-1)
    return mean, ((values - mean[..., None]) ** 2 * weights).sum(axis=-1)
