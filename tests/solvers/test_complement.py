"""Draws of unsampled units against the density that they are meant to have."""

import numpy as np
import pytest
from scipy import stats

from saeppl.core.arrays import Effects, Parameters, Rows
from saeppl.core.scales import IdentityScale
from saeppl.solvers.informative.complement import CANDIDATES, ExactSampler, ResamplingSampler
from saeppl.solvers.responses.gamma import GammaResponse
from saeppl.solvers.responses.normal import NormalErrorResponse
from saeppl.solvers.wrappers.transformed import Scales

VALUES = {"beta": [[0.3]], "sigma2_e": [0.49], "shape": [2.5]}
PSI = Parameters({name: np.array(value) for name, value in VALUES.items()}, np.ones(1, bool))
FAMILIES = {
    "normal": (NormalErrorResponse(Scales(IdentityScale()), None), stats.norm(0.5, 0.7)),
    "gamma": (GammaResponse("beta", 1.0), stats.gamma(2.5, scale=np.exp(0.5) / 2.5)),
}
# The log weight's intercept and slope. It is zero in the bulk for the second and third, and far out for the fourth.
WEIGHTS = {"large": (3, -0.4), "falls below 1": (0.6, -0.5), "rises past 1": (-0.3, 0.4), "mostly below 1": (-1.2, 0.4)}


def draws_and_law(sampler, family, intercept, slope):
    response, law = FAMILIES[family]
    rows, sampler = Rows(np.ones((200, 1))), sampler(response)
    noise = sampler.noise(rows, 200, np.random.SeedSequence(1))
    y = sampler.draw(
        PSI, rows, Effects.of_one_area(np.full(200, 0.2)), noise, np.full(200, float(intercept)), np.full(200, slope)
    )
    grid = np.linspace(law.ppf(1e-12), law.isf(1e-14), 200_000)
    tilt = np.exp(slope * grid) if np.isinf(intercept) else np.maximum(np.expm1(intercept + slope * grid), 0)
    mass = np.cumsum(law.pdf(grid) * tilt)
    return y.ravel(), lambda values: np.interp(values, grid, mass / mass[-1])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("line", [*WEIGHTS.values(), (np.inf, -0.4)], ids=[*WEIGHTS, "population"])
def test_the_exact_sampler(family, line):
    y, cdf = draws_and_law(ExactSampler, family, *line)
    assert stats.kstest(y, cdf).pvalue > 1e-3
    assert stats.kstest(y, FAMILIES[family][1].cdf).pvalue < 1e-9
    assert (line[0] + line[1] * y > -0.02).all()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("name", ["large", "falls below 1", "rises past 1"])
def test_resampling_leaves_a_small_share_of_the_tilt(family, name):
    y, cdf = draws_and_law(ResamplingSampler, family, *WEIGHTS[name])
    tilt = stats.kstest(FAMILIES[family][1].ppf(np.linspace(0.001, 0.999, 999)), cdf).statistic
    assert stats.kstest(y, cdf).statistic < 3 * tilt / CANDIDATES + stats.kstwo(len(y)).isf(1e-3)
