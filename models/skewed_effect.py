"""A linear model in which a few areas lie far above the rest, and none far below.

    y = xβ + u + e,    u ~ Gamma(shape, scale) less its mean,    e ~ Normal(0, σe)

A normal effect would shrink the high areas too much and the low ones too little. This spells out
what `sp.NestedError(..., effect=sp.effects.Gamma())` does, as a pattern for any other distribution:
declare a standard variable for each area, then shift and scale it.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import saeppl as sp


@sp.model(level="unit")
def skewed_effect(data: Any) -> None:
    beta = pm.Normal("beta", 0, 100, dims="term")
    # The skewness is 2 / √shape. The upper bound stops the search if the areas turn out symmetric.
    shape = pm.Uniform("shape", 0.5, 100, initval=4)
    z = pm.Gamma("z", alpha=shape, beta=1, dims="area")
    u = pm.HalfNormal("sigma_u", 10) * (z - shape) / pm.math.sqrt(shape)
    pm.Normal("y", data.x @ beta + u[data.area], pm.HalfNormal("sigma_e", 10), observed=data.y)


MODEL = skewed_effect("rent ~ rooms", area="district")
TRUTH: dict[str, Any] = {"beta": [20, 3], "shape": 2, "sigma_u": 4, "sigma_e": 2}


def simulate(rng: np.random.Generator, areas: int = 400) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A survey of 5 flats in each district, and the census of all 60."""
    district, place = np.divmod(np.arange(areas * 60), 60)
    rooms = rng.integers(1, 6, len(district))
    u = TRUTH["sigma_u"] * (rng.gamma(TRUTH["shape"], size=areas) - TRUTH["shape"]) / np.sqrt(TRUTH["shape"])
    rent = rng.normal(TRUTH["beta"][0] + TRUTH["beta"][1] * rooms + u[district], TRUTH["sigma_e"])
    census = pd.DataFrame({"district": district, "id": np.arange(len(district)), "rooms": rooms, "rent": rent})
    return census[place < 5], census


if __name__ == "__main__":
    survey, census = simulate(np.random.default_rng(1), areas=100)
    fit = MODEL.fit(survey)
    print(fit)
    print(sp.compare({"skewed": fit, "normal": sp.NestedError("rent ~ rooms", area="district").fit(survey)}))
    print(fit.predict(sp.Population(census, unit="id"), replicates=50, seed=1))
