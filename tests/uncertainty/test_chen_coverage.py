"""Coverage and length on Chen, Hirose and Lahiri's hardest design: 15 areas, and pattern (i)."""

from functools import partial

import numpy as np
import pytest
from scipy import special

import saeppl as sp
from benchmarks.replications import chen

pytestmark = pytest.mark.simulation

# SB.FH at 95%, from the paper's Tables 3 and 6.
LENGTHS = {"t9": [5.46, 3.41, 3.18, 2.90, 2.11], "exponential": [6.02, 3.64, 3.38, 3.09, 2.22]}


def study(effect, runs, method, **options):
    """Each interval meets 40 stratified truths given its survey, which removes most of the noise."""
    law, model = chen.EFFECTS[effect][1], chen.model_for(effect)
    ends = law.ppf(special.ndtr(np.linspace(-7, 7, 2001)))
    middles, prior = chen.LINE + (ends[1:] + ends[:-1]) / 2, np.diff(law.cdf(ends))

    def against_truths(run):
        table = run.fit(model, method=method).predict(mse=None, seed=int(run.rng.integers(2**32)), n_jobs=1, **options)
        y, sampling = (run.survey[[name]].to_numpy() for name in "yv")
        mass = (prior * np.exp(-((y - middles) ** 2) / (2 * sampling))).cumsum(axis=1)
        truths = [
            np.interp((np.arange(40) + run.rng.random()) / 40, cdf / cdf[-1], chen.LINE + ends[1:]) for cdf in mass
        ]
        return table.to_frame().iloc[np.arange(15).repeat(40)].assign(truth=np.ravel(truths))

    models = {"interval": against_truths, "estimates alone": (model, {"method": method, "mse": None, "interval": None})}
    found = sp.study(models, partial(chen.population, effect=effect, areas=15), runs=runs, seed=1)
    table = found.to_frame(chen.groups(15)).query("procedure == 'interval'").filter(regex="coverage|length")
    print(table.round(4).to_string())
    return table


@pytest.mark.parametrize("effect", LENGTHS)
def test_the_default_covers_and_is_a_fifth_shorter_than_the_papers(effect):
    found = study(effect, 800, "reml")  # the default interval is the same under every method
    assert (found["coverage_se"] < 0.00375).all()  # so the band is four standard errors either side
    assert found["coverage"].between(0.935, 0.965).all()
    assert (found["length"] <= 0.8 * np.array(LENGTHS[effect])).all()


def test_the_papers_own_interval_is_reproduced():
    # This level turns our order statistics at p (B + 1) into plain percentiles of the 400 replicates.
    runs, options = 300, {"predictor": "eblup", "interval": chen.SINGLE["SB"], "level": 0.95 * 399 / 401}
    found = study("t9", runs, "fay-herriot", **options)
    # Their 1,000 runs counted hits in three areas each, which adds binomial noise.
    both, binomial = 1 + runs / 1000, found["coverage"] * (1 - found["coverage"]) / 3000
    gaps = found["coverage"] - [0.9713, 0.9633, 0.9660, 0.9723, 0.9630]
    assert (gaps.abs() < 3.5 * np.sqrt(both * found["coverage_se"] ** 2 + binomial)).all()
    assert ((found["length"] - LENGTHS["t9"]).abs() < 3.5 * both**0.5 * found["length_se"]).all()
