"""A small simulated survey and census, and short ways to fit and predict on them."""

import numpy as np
import pandas as pd

import saeppl as sp

FORMULA = "y ~ x + group"


def tables(seed=0, areas="ABCDEFGH", units=60):
    """The last area is unsampled. The census keeps y, which no prediction reads."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(len(areas)), units)
    x, group = rng.normal(area / 4, 1), rng.integers(0, 3, len(area))
    effects = rng.normal(0, 0.3, len(areas))
    census = pd.DataFrame(
        {
            "id": np.arange(len(area)),
            "area": np.array(list(areas))[area],
            "x": x,
            "group": np.array(["low", "mid", "top"])[group],
            "people": rng.integers(1, 7, len(area)),
            "y": np.exp(2 + 0.2 * x + 0.1 * group + effects[area] + rng.normal(0, 0.3, len(area))),
        }
    )
    sampled = (census["id"] % units < 6 + area) & (area < len(areas) - 1)
    return census[sampled].reset_index(drop=True), census


def fit(survey, formula=FORMULA, missing="raise", method=None, **model):
    return sp.NestedError(formula, area="area", **model).fit(survey, missing=missing, method=method)


def predict(fitted, population, **options):
    """Estimates alone, unless the options ask for more."""
    defaults = {"mse": None, "interval": None, "draws": 40, "replicates": 10, "seed": 1}
    return fitted.predict(population, **(defaults | options))


def table(fitted, population, **options):
    return predict(fitted, population, **options).to_frame()


def estimates(survey, population, formula=FORMULA, **model):
    """Each area's estimated mean."""
    return table(fit(survey, formula, **model), population).set_index("area")["estimate"]


def unit_means(fitted, survey, units):
    """x'β + E(u | survey) for each unit under FORMULA, by the textbook formula; y must be on the model's scale."""
    beta, sigma2_u, sigma2_e = (fitted.params[name] for name in ("beta", "sigma2_u", "sigma2_e"))

    def linear(frame):
        groups = {"low": 0, "mid": beta["group[T.mid]"], "top": beta["group[T.top]"]}
        return beta["Intercept"] + beta["x"] * frame["x"] + frame["group"].map(groups)

    residuals = (survey["y"] - linear(survey)).groupby(survey["area"])
    effects = residuals.mean() * sigma2_u / (sigma2_u + sigma2_e / residuals.size())
    return linear(units) + units["area"].map(effects).fillna(0)


def unit_sds(fitted, survey, units):
    """The standard deviation of each unit's response given the survey, on the model's scale."""
    sigma2_u, sigma2_e = fitted.params["sigma2_u"], fitted.params["sigma2_e"]
    n = units["area"].map(survey["area"].value_counts()).fillna(0)
    return np.sqrt(sigma2_e + 1 / (1 / sigma2_u + n / sigma2_e))
