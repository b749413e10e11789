"""Cho and Berg, gamma models: Tables 1, 2 and 4, and the MSE study of section 5.2.

The paper gives no L or B. Here there are 100 draws and 40 replicates, and every tenth area is scored.
"""

from functools import partial

import numpy as np
import pandas as pd

import saeppl as sp
from benchmarks.replications.harness import lines, main

UNITS, SCORED = 100, range(0, 100, 10)
INDICATORS = ["mean", "q25", "q75", "gini"]
GAMMA, GLMM = sp.GammaGamma("y ~ x", area="area"), sp.GammaGLMM("y ~ x", area="area")
INFORMATIVE = sp.GammaGamma("y ~ x", area="area", informative=sp.Informative("weight"))
SIMPLE, BY_SIZE = sp.designs.Stratified("area", "n"), sp.designs.TwoStage("area", None, "n", unit_measure="size")
COMMON = {"indicators": INDICATORS, "areas": SCORED, "draws": 100, "mse": None, "interval": None}


def population(rng, shape=1.0, b=0.0, glmm=False, areas=100):
    area, unit = np.divmod(np.arange(areas * UNITS), UNITS)
    x = np.random.default_rng(0).uniform(0, 2, len(area))
    if glmm:
        y = rng.gamma(shape, np.exp(0.5 + 0.05 * x + rng.normal(0, 0.1, areas)[area]) / shape)
    else:
        y = rng.gamma(shape, 1 / (np.exp(1 + x / 2) * rng.gamma(4, 1 / 4, areas)[area]))
    size = np.exp(0.05 * x + b * y + rng.gamma(4, 1 / 4, len(y)) / 20)
    table = pd.DataFrame(
        {"area": area, "unit": unit, "n": np.where(area < areas / 2, 10, 20), "x": x, "y": y, "size": size}
    )
    return sp.Population(table, unit="unit")


def indicators_of(y):
    """Along the last axis."""
    ranks = np.arange(1, y.shape[-1] + 1)
    gini = (2 * np.sort(y) @ ranks / y.sum(axis=-1) - len(ranks) - 1) / len(ranks)
    return np.array([y.mean(axis=-1), *np.quantile(y, [0.25, 0.75], axis=-1), gini])


def as_table(estimates):
    labels = {"area": np.repeat(SCORED, len(INDICATORS)), "indicator": INDICATORS * len(SCORED)}
    return pd.DataFrame({**labels, "estimate": np.ravel(estimates)})


def prior_sampling(run):
    """EB_HZ, their (10): 100 effects from the prior, each with one population, weighted by the likelihood."""
    params, estimates = run.fit(GLMM).params, []
    shape, (intercept, slope) = params["shape"], params["beta"]
    x, y = (run.population[name].to_numpy().reshape(-1, UNITS) for name in "xy")
    sampled = np.isin(np.arange(x.size), run.survey.index).reshape(x.shape)
    for area in SCORED:
        means = np.exp(intercept + slope * x[area] + run.rng.normal(0, params["sigma2_u"] ** 0.5, (100, 1)))
        loglik = -shape * (np.log(means) + y[area] / means) @ sampled[area]
        draws = np.where(sampled[area], y[area], run.rng.gamma(shape, means / shape))
        estimates.append(np.average(indicators_of(draws), axis=1, weights=np.exp(loglik - loglik.max())))
    return as_table(estimates)


def unweighted(run):
    area, y = (run.survey[name].to_numpy() for name in ("area", "y"))
    return as_table([indicators_of(y[area == one]) for one in SCORED])


UNDER_GLMM = {"EB_HZ": prior_sampling, "M": (GLMM, {"predictor": "marginal"}), "PI": (GLMM, {"predictor": "plug-in"})}


def errors(number, table, row):
    table = table[table["procedure"] != "direct"]
    yield from lines(f"Table {number}: relative bias, %", table, row, "{procedure}", "relative_bias")
    yield from lines(f"Table {number}: RRMSE, %", table, row, "{procedure}", "rrmse")


def predictors(glmm, shape, **options):
    truth = partial(population, shape=shape, glmm=glmm)
    found = sp.study({"EB": GAMMA, **UNDER_GLMM, "Dir": unweighted}, truth, design=SIMPLE, **COMMON, **options)
    yield from errors(1 + glmm, found.to_frame("n_sample"), f"{{indicator}}, shape {shape}, n {{n_sample}}")


def informative(shape, b, **options):
    models = {"INFO": INFORMATIVE, "EB": GAMMA, **UNDER_GLMM, "Dir": unweighted}
    found = sp.study(models, partial(population, shape=shape, b=b), design=BY_SIZE, **COMMON, **options)
    yield from errors(4, found.to_frame(None), f"{{indicator}}, shape {shape}, b {b}")


def mses(shape, **options):
    methods = {"noBC": sp.mse.Conditional("none"), "Comp": sp.mse.Conditional("compromise"), "HM": "conditional"}
    methods |= {"S": "bootstrap", "D": sp.mse.DoubleBootstrap("additive")}
    models = {name: (GAMMA, {"mse": mse}) for name, mse in methods.items()}
    truth, chosen = partial(population, shape=shape), COMMON | {"areas": range(0, 100, 25), "replicates": 40}
    table = sp.study(models, truth, design=SIMPLE, **chosen, **options).to_frame(None)
    yield from lines("Section 5.2: MSE's bias, %", table, f"{{indicator}}, shape {shape}", "{procedure}", "mse_bias")


if __name__ == "__main__":
    kinds = {"gamma": partial(predictors, False), "glmm": partial(predictors, True), "mse": mses}
    parts = {f"{name}-{shape}": partial(kind, shape) for name, kind in kinds.items() for shape in (1, 2.5, 5)}
    parts |= {f"informative-{shape}-{b}": partial(informative, shape, b) for shape in (1, 5) for b in (0.05, 0.1, 0.2)}
    main(__file__, __doc__, parts, quick=["glmm-1", "mse-1", "informative-1-0.2"])
