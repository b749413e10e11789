"""A discrete area effect: each area is either ordinary or a hot spot, and nobody knows which.

    y = xβ + lift × hot + e,    hot ~ Bernoulli(share),    e ~ Normal(0, σe)

The likelihood sums over the two classes. An estimate weighs them by their probabilities given the
area's sample, so the MSE is largest in the areas that could be either.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import saeppl as sp


@sp.model(level="unit")
def latent_class(data: Any) -> None:
    beta = pm.Normal("beta", 0, 100, dims="term")
    hot = pm.Bernoulli("hot", pm.Beta("share", 1, 1), dims="area")
    # A positive lift settles which class is which.
    lift = pm.HalfNormal("lift", 10)
    pm.Normal("y", data.x @ beta + lift * hot[data.area], pm.HalfNormal("sigma_e", 10), observed=data.y)


MODEL = latent_class("nitrate ~ farmland", area="district")
TRUTH: dict[str, Any] = {"beta": [20, 8], "share": 0.25, "lift": 5, "sigma_e": 4}


def simulate(rng: np.random.Generator, areas: int = 300) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A survey of 6 wells in each district, and the census of all 60."""
    district, place = np.divmod(np.arange(areas * 60), 60)
    farmland = rng.uniform(size=len(district))
    hot = rng.binomial(1, TRUTH["share"], areas)
    line = TRUTH["beta"][0] + TRUTH["beta"][1] * farmland + TRUTH["lift"] * hot[district]
    census = pd.DataFrame({"district": district, "id": np.arange(len(district)), "farmland": farmland})
    census["nitrate"] = rng.normal(line, TRUTH["sigma_e"])
    return census[place < 6], census


if __name__ == "__main__":
    survey, census = simulate(np.random.default_rng(1), areas=40)
    fit = MODEL.fit(survey)
    print(fit)
    print(fit.predict(sp.Population(census, unit="id"), replicates=50, seed=1))
