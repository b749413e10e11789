"""A mixture's likelihood has a ridge on which its classes merge. The fit must not end there."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import saeppl as sp
from models import latent_class


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_the_classes_are_found_in_any_units(unit):
    survey, _ = latent_class.simulate(np.random.default_rng(0))
    table = latent_class.MODEL.fit(survey.assign(nitrate=unit * survey["nitrate"])).summary()
    for name, truth in {"share": latent_class.TRUTH["share"], "lift": unit * latent_class.TRUTH["lift"]}.items():
        estimate, error = table.loc[name]
        assert abs(estimate - truth) < 4 * error < truth


def test_three_classes_of_rates_are_found_from_equal_starting_values():
    @sp.model(level="area")
    def classes(data):
        kind = pm.Categorical("kind", pm.Dirichlet("shares", np.ones(3)), dims="area")
        theta = pm.Deterministic("theta", pm.HalfNormal("rates", shape=3)[kind], dims="area")
        pm.Poisson("y", theta * data["people"], observed=data.y)

    rng, rates = np.random.default_rng(0), np.array([0.001, 0.003, 0.008])
    people = rng.uniform(1000, 20000, 300)
    cases = rng.poisson(people * rng.choice(rates, 300, p=[0.5, 0.3, 0.2]))
    fit = classes("cases ~ 1", area="area").fit(pd.DataFrame({"area": range(300), "people": people, "cases": cases}))
    table = fit.summary().filter(like="rates", axis=0).sort_values("estimate")
    assert (abs(table["estimate"] - rates) < 4 * table["std_error"]).all()
    assert (table["std_error"] < rates / 10).all()
