"""A fitted log-normal model, and populations to predict with it."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from tests.simulation import LogNormalCountry

SAMPLED, UNSAMPLED = 0, 99
LINE = 2.2

# These tests predict only a few of the survey's areas.
few_areas = pytest.mark.filterwarnings("ignore:The population lacks:saeppl.SaepplWarning")


@cache
def survey(sigma2_u=0.08, sigma2_e=0.25):
    rng = np.random.default_rng(1)
    _, sample = LogNormalCountry(sampled_areas=40, sigma2_u=sigma2_u, sigma2_e=sigma2_e).draw(rng)
    return sample.assign(people=rng.integers(1, 7, len(sample)), v=rng.choice([0.5, 2.0], len(sample)))


@cache
def fitted(**variances):
    return LogNormalCountry.model.fit(survey(**variances))


def census(units, areas=(SAMPLED, UNSAMPLED)):
    rng, rows = np.random.default_rng(2), units * len(areas)
    return pd.DataFrame(
        {
            "area": np.repeat(areas, units),
            "x": rng.uniform(-1, 1, rows),
            "people": rng.integers(1, 7, rows),
            "v": rng.choice([0.5, 2.0], rows),
        }
    )


def effect_given(params, x, model_y, precision):
    """The mean and standard deviation of an area's effect, given its sample."""
    residuals = model_y - params["beta"].iloc[0] - params["beta"].iloc[1] * x
    variance = 1 / (1 / params["sigma2_u"] + precision.sum() / params["sigma2_e"])
    return variance * (precision * residuals).sum() / params["sigma2_e"], np.sqrt(variance)
