"""A linear model with t errors, for a response with outliers.

    y = xβ + u + σe t(ν),    u ~ Normal(0, σu)

Under normal errors one wild value drags its whole area along. A t likelihood discounts it, and the
data choose ν. Here σe is a scale: the errors' standard deviation is σe √(ν / (ν − 2)).
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import saeppl as sp


@sp.model(level="unit")
def t_errors(data: Any) -> None:
    beta = pm.Normal("beta", 0, 100, dims="term")
    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u", 10), dims="area")
    # The errors have a variance, and so a mean has an MSE, only above 2. The bound holds for ML too.
    nu = pm.Uniform("nu", 2.1, 100)
    pm.StudentT("y", nu=nu, mu=data.x @ beta + u[data.area], sigma=pm.HalfNormal("sigma_e", 10), observed=data.y)


MODEL = t_errors("harvest ~ rain", area="district")
TRUTH: dict[str, Any] = {"beta": [30, 4], "sigma_u": 2, "nu": 4, "sigma_e": 3}


def simulate(rng: np.random.Generator, areas: int = 200) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A survey of 12 farms in each district, and the census of all 60."""
    district, place = np.divmod(np.arange(areas * 60), 60)
    rain = rng.normal(size=len(district))
    u = rng.normal(0, TRUTH["sigma_u"], areas)
    errors = TRUTH["sigma_e"] * rng.standard_t(TRUTH["nu"], len(district))
    harvest = TRUTH["beta"][0] + TRUTH["beta"][1] * rain + u[district] + errors
    census = pd.DataFrame({"district": district, "id": np.arange(len(district)), "rain": rain, "harvest": harvest})
    return census[place < 12], census


if __name__ == "__main__":
    survey, census = simulate(np.random.default_rng(1), areas=40)
    fit = MODEL.fit(survey)
    print(fit)
    print(fit.predict(sp.Population(census, unit="id"), indicators=["mean", "median"], replicates=50, seed=1))
