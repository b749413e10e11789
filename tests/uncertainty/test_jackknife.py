"""The jackknife against Jiang, Lahiri and Wan's formula, with every refit made afresh from a shorter table."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import saeppl as sp
from saeppl.solvers.fay_herriot.exact import METHODS
from tests.families.linked import CASES, LOGNORMAL, NORMAL, Brute, case, parameters_of

NORMAL_MODEL = Brute(
    lambda line: line,
    LOGNORMAL.density,
    LOGNORMAL.draw,
    lambda **options: sp.FayHerriot("y ~ x", area="area", variance="known", **options),
)


def areas(variance=2.0):
    return NORMAL_MODEL.survey(np.random.default_rng(0), (1, 1, variance), np.resize([0.7, 0.5, 0.3], 14))


def by_definition(fit, moments, table):
    """The MSE with its bias correction, and without."""
    mean, variance = moments(fit(table))
    means, variances = np.stack([moments(fit(table.drop(index=row))) for row in table.index], axis=1)
    share = (len(table) - 1) / len(table)
    plain = variance + share * ((means - mean) ** 2).sum(axis=0)
    return plain - share * (variances - variance).sum(axis=0), plain


def linear_moments(parameters, table):
    line, weight = parameters[0] + parameters[1] * table["x"], parameters[2] / (parameters[2] + table["known"])
    return np.array([line + weight * (table["y"] - line), weight * table["known"]])


def jackknife(fit, *population, **options):
    return fit.predict(*population, mse="jackknife", interval=None, **options).to_frame()["mse"]


@pytest.mark.parametrize(
    ("method", "engine"), [*((method, "auto") for method in METHODS), ("ml", "graph"), ("adjusted-ml", "graph")]
)
def test_fay_herriot(method, engine):
    table, model = areas(), NORMAL_MODEL.model()
    wanted, _ = by_definition(
        lambda rows: parameters_of(model.fit(rows, method=method)), lambda psi: linear_moments(psi, table), table
    )
    got = jackknife(model.fit(table, method=method, engine=engine))
    assert_allclose(got, wanted, rtol=1e-6 if engine == "auto" else 1e-4)


@pytest.mark.parametrize("name", CASES)
def test_a_function_of_theta_in_a_graph_with_unsampled_areas(name):
    brute, table = case(name, 16)

    def moments(psi):
        root = np.sqrt(brute.joint(psi, table[:1])[0])
        prior = [root @ NORMAL, root**2 @ NORMAL - (root @ NORMAL) ** 2]
        return np.hstack([prior, brute.moments(psi, table[1:], np.sqrt)])

    wanted, _ = by_definition(brute.fit, moments, table[1:])
    assert_allclose(jackknife(brute.model().fit(table[1:]), table, indicators={"root": np.sqrt}), wanted, rtol=1e-4)


def test_a_non_normal_effect():
    table, z = areas(), np.linspace(-14, 14, 2001)
    density = stats.logistic.pdf(z, scale=3**0.5 / np.pi)
    effect = {"z": z, "prior": density / density.sum()}
    wanted, _ = by_definition(
        lambda rows: NORMAL_MODEL.fit(rows, **effect), lambda psi: NORMAL_MODEL.moments(psi, table, **effect), table
    )
    assert_allclose(jackknife(NORMAL_MODEL.model(effect=sp.effects.Logistic()).fit(table)), wanted, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
@pytest.mark.parametrize("engine", ["auto", "graph"])
def test_a_refit_at_zero(engine):
    """One area alone keeps the variance above zero."""
    table, model = areas(), NORMAL_MODEL.model()
    table["y"] = table["x"] + 0.3 * np.cos(np.arange(14)) + 2.6 * (table["area"] == 5)
    assert model.fit(table.drop(index=5), method="ml").boundary and not model.fit(table, method="ml").boundary
    wanted, plain = by_definition(
        lambda rows: parameters_of(model.fit(rows, method="ml")), lambda psi: linear_moments(psi, table), table
    )
    got = jackknife(model.fit(table, method="ml", engine=engine))
    assert_allclose(got, np.where(wanted > 0, wanted, plain), rtol=1e-3)


@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
def test_a_fit_at_zero_is_adjusted_and_not_corrected():
    table, model = areas(), NORMAL_MODEL.model()
    table["y"] = table["x"] + 0.3 * np.cos(np.arange(14))
    _, plain = by_definition(
        lambda rows: parameters_of(model.fit(rows, method="adjusted-reml")),
        lambda psi: linear_moments(psi, table),
        table,
    )
    assert_allclose(jackknife(model.fit(table)), plain, rtol=1e-6)


@pytest.mark.parametrize("engine", ["auto", "graph"])
def test_a_group_of_one_is_refused(engine):
    table = areas().assign(group=pd.Series([0, *[1] * 13]))
    fit = sp.FayHerriot("y ~ C(group)", area="area", variance="known").fit(table, engine=engine)
    with pytest.raises(sp.InputError, match=r"one area alone determines a coefficient.*These do: 'conditional'"):
        jackknife(fit)
