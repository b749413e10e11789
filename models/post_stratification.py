"""Multilevel regression with post-stratification (MRP): each state's opinion from a poll that is not representative.

    logit P(yes) = xβ + a[state] + b[age] + c[occupation],    each effect normal, with a spread of its own

Age bands and occupations cross the states, so every state learns about them from the whole poll. Predicting for the
census is the post-stratification. A row of the population is one person, so a table of counts is repeated row by row.
"""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import saeppl as sp


@sp.model(level="unit", groups=["age", "occupation"])
def post_stratification(data: Any) -> None:
    beta = pm.Normal("beta", 0, 2, dims="term")
    state = pm.Deterministic("a", pm.HalfNormal("sigma_state") * pm.Normal("z_state", dims="area"), dims="area")
    age = pm.ZeroSumNormal("b", sigma=pm.HalfNormal("sigma_age"), dims="age")
    occupation = pm.ZeroSumNormal("c", sigma=pm.HalfNormal("sigma_occupation"), dims="occupation")
    logit = data.x @ beta + state[data.area] + age[data.groups["age"]] + occupation[data.groups["occupation"]]
    pm.Bernoulli("y", logit_p=logit, observed=data.y)


MODEL = post_stratification("yes ~ past_vote", area="state", age="age_band", occupation="job")
TRUTH: dict[str, Any] = {"beta": [-0.6, 0.7], "sigma_state": 0.6, "sigma_age": 0.8, "sigma_occupation": 0.8}


def simulate(rng: np.random.Generator, states: int = 60, levels: int = 16) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A poll that reaches the old more often than the young, and the census with everyone's true answer."""
    cells = pd.DataFrame(np.indices((states, levels, levels)).reshape(3, -1).T, columns=["state", "age_band", "job"])
    cells["people"] = rng.poisson(1.2, len(cells))
    census = cells.loc[cells.index.repeat(cells["people"])].drop(columns="people").reset_index(drop=True)
    census = census.assign(id=census.index, past_vote=rng.normal(size=states)[census["state"]])
    logit = TRUTH["beta"][0] + TRUTH["beta"][1] * census["past_vote"]
    logit += rng.normal(0, TRUTH["sigma_state"], states)[census["state"]]
    for column, spread in (("age_band", "sigma_age"), ("job", "sigma_occupation")):
        effects = rng.normal(0, TRUTH[spread], levels)
        logit += (effects - effects.mean())[census[column]]
    census["yes"] = rng.binomial(1, 1 / (1 + np.exp(-logit)))
    return census[rng.random(len(census)) < 0.08 + 0.2 * census["age_band"] / levels], census


if __name__ == "__main__":
    poll, census = simulate(np.random.default_rng(1), states=20)
    fit = MODEL.fit(poll)
    print(fit)
    print(fit.predict(sp.Population(census, unit="id"), draws=200, replicates=20, seed=1))
    print(fit.predict(sp.Population(census, unit="id"), by="age_band", draws=50, mse=None, interval="naive", seed=1))
