"""Spatial effects and time on a map with an island, two groups and unsampled areas, against dense matrices."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import saeppl as sp
from saeppl.solvers.dependent.cholesky import Factor, Pattern
from tests.solvers import maps

KINDS = ["SAR", "ICAR", "CAR", "BYM2"]
TRUTH = {"sigma2_u": 1.0, "rho": 0.8, "phi": 0.6, "sigma2_v": 0.4, "rho_time": 0.5}
ALONE = {"mse": None, "interval": None, "seed": 1}
pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")


def effect(kind, neighbours=maps.NEIGHBOURS):
    return sp.effects.Normal() if kind == "Normal" else getattr(sp.effects, kind)(neighbours)


def simulated(kind, table, seed=0, **changes):
    rng = np.random.default_rng(seed)
    params = {name: value for name, value in TRUTH.items() if name != "sigma2_v" or {"year", "psu"} & set(table)}
    effects = rng.multivariate_normal(
        np.zeros(len(table)), maps.covariance(kind, params | changes, table), method="eigh"
    )
    table = table.assign(x=rng.normal(size=len(table)), var=rng.uniform(0.1, 0.5, len(table)), zone=table["area"] // 13)
    table = table.assign(eta=1 + table["x"] / 2 + effects, people=rng.integers(50, 500, len(table)))
    return table.assign(y=table["eta"] + rng.normal(0, table["var"] ** 0.5)), ~table["area"].isin(maps.UNSAMPLED)


def areas(kind):
    return simulated(kind, pd.DataFrame({"area": np.arange(maps.SIZE)}))


def panel(kind):
    """The survey skips 2003, lacks some other rows, and ends before 2006."""
    cells = pd.MultiIndex.from_product([range(maps.SIZE), range(2000, 2007)], names=["area", "year"])
    table, is_seen = simulated(kind, cells.to_frame(index=False))
    return table, is_seen & ~table["year"].isin([2003, 2006]) & (np.arange(len(table)) % 11 > 0)


def fay_herriot(kind, table, neighbours=maps.NEIGHBOURS, **options):
    time = "year" if "year" in table else None
    return sp.FayHerriot("y ~ x", area="area", variance="var", effect=effect(kind, neighbours), time=time, **options)


def dense(kind, fit, table, is_seen, noise=None):
    line = fit.params["beta"].iloc[0] + fit.params["beta"]["x"] * table["x"].to_numpy()
    noise = table["var"][is_seen] if noise is None else noise
    mean, covariance = maps.given(
        maps.covariance(kind, fit.params, table), is_seen, (table["y"] - line)[is_seen], noise
    )
    return line + mean, covariance


def shares(table, *by):
    """The matrix that takes the rows' values to each group's weighted mean."""
    members = np.eye(table.groupby(list(by)).ngroups)[table.groupby(list(by)).ngroup()].T * table["people"].to_numpy()
    return members / members.sum(axis=1, keepdims=True)


def test_a_batch_of_sparse_factors_matches_dense_algebra():
    rng = np.random.default_rng(0)
    pattern = Pattern(40, [tuple(rng.integers(0, 40, (2, 90)))])
    values = rng.uniform(-1, 1, (len(pattern), 3))
    values[pattern.diagonal] += 12
    factor, x = Factor(pattern, values), rng.normal(size=(40, 2, 3))
    for one in range(3):
        matrix = np.zeros((40, 40))
        matrix[pattern.rows, pattern.columns] = matrix[pattern.columns, pattern.rows] = values[:, one]
        inverse = np.linalg.inv(matrix)
        np.testing.assert_allclose(factor.log_determinant[one], np.linalg.slogdet(matrix)[1])
        np.testing.assert_allclose(factor.colour(factor.whiten(x))[..., one], inverse @ x[..., one], atol=1e-13)
        np.testing.assert_allclose(factor.inverse()[:, one], inverse[pattern.rows, pattern.columns], atol=1e-13)


@pytest.mark.parametrize(("kind", "make"), [*((kind, areas) for kind in KINDS), ("Normal", panel), ("BYM2", panel)])
def test_fay_herriot_maximises_the_restricted_likelihood_and_gives_the_blup(kind, make):
    table, is_seen = make(kind)
    survey = table[is_seen]
    fit = fay_herriot(kind, table).fit(survey)

    def loglik(params):
        variance = maps.covariance(kind, params, survey) + np.diag(survey["var"])
        return maps.restricted_loglik(variance, np.c_[np.ones(len(survey)), survey["x"]], survey["y"].to_numpy())

    assert fit.converged and fit.loglik == pytest.approx(loglik(fit.params), abs=1e-6)
    for name in fit.params.keys() - {"beta"}:
        for value in fit.params[name] * np.array([0.98, 1.02]):
            assert (name != "sigma2_u" and abs(value) >= 1) or loglik({**fit.params, name: value}) < fit.loglik + 1e-6
    mean, covariance = dense(kind, fit, table, is_seen)
    estimates = fit.predict(table, draws=2000, **ALONE)
    np.testing.assert_allclose(estimates.to_frame()["estimate"], mean, atol=1e-6)
    draws = estimates.draws.to_numpy().reshape(len(table), -1)
    np.testing.assert_allclose(draws.var(axis=1), np.diag(covariance), rtol=0.01)
    sds = np.sqrt(np.diag(covariance))
    # A correlation has a standard error of at most 1 / √draws, and there are up to 33,000 of them.
    np.testing.assert_allclose(np.corrcoef(draws), covariance / np.outer(sds, sds), atol=5.5 / 2000**0.5)


@pytest.mark.parametrize("kind", KINDS)
def test_a_region_has_the_variance_that_its_areas_covariances_give(kind):
    table, is_seen = areas(kind)
    fit = fay_herriot(kind, table).fit(table[is_seen])
    (mean, covariance), weights = dense(kind, fit, table, is_seen), shares(table, "zone")
    regions = fit.predict(sp.Population(table, weights="people"), by="zone", **ALONE)
    np.testing.assert_allclose(regions.to_frame()["estimate"], weights @ mean, atol=1e-6)
    np.testing.assert_allclose(regions.draws.var("draw")[0], np.diag(weights @ covariance @ weights.T), rtol=1e-5)


@pytest.mark.parametrize("by", [None, "zone", "year"])
def test_a_change_has_the_mean_and_variance_of_the_difference(by):
    table, is_seen = panel("SAR")
    fit = fay_herriot("SAR", table).fit(table[is_seen])
    mean, covariance = dense("SAR", fit, table, is_seen)
    weights = shares(table, *dict.fromkeys([by or "area", "year"])).reshape(-1, 7, len(table))
    weights = weights[:, 6] - weights[:, 4]
    change = fit.predict(sp.Population(table, weights="people"), by=by, change=(2004, 2006), **ALONE)
    np.testing.assert_allclose(change.to_frame()["estimate"], weights @ mean, atol=1e-6)
    np.testing.assert_allclose(change.draws.var("draw")[0], np.diag(weights @ covariance @ weights.T), rtol=1e-5)


def test_regions_and_benchmarks_are_taken_time_by_time():
    table, _ = panel("Normal")
    fit = fay_herriot("Normal", table).fit(table)
    population = sp.Population(table, weights="people")
    regions = fit.predict(population, by="zone", **ALONE).to_frame()
    assert list(zip(regions["area"], regions["time"], strict=True)) == sorted(table.groupby(["zone", "year"]).groups)
    adjusted = fit.predict(population, benchmark="direct", **ALONE).to_frame()
    np.testing.assert_allclose(shares(table, "year") @ adjusted["estimate"], shares(table, "year") @ table["y"])


def units(kind, clusters):
    table = pd.DataFrame({"area": np.arange(maps.SIZE).repeat(24), "psu": np.tile(np.arange(24) % 4, maps.SIZE)})
    table, is_seen = simulated(kind, table, **{} if clusters else {"sigma2_v": 0})
    table["y"] = table["eta"] + np.random.default_rng(1).normal(0, 0.8, len(table))
    return table.assign(id=table.index, people=1), is_seen & (table["psu"] < 3) & (table.index % 24 < 8)


@pytest.mark.parametrize(("kind", "cluster"), [("SAR", None), ("BYM2", "psu")])
def test_nested_error_gives_the_blup_of_finite_areas_and_regions(kind, cluster):
    table, is_seen = units(kind, cluster)
    survey = table[is_seen]
    fit = sp.NestedError("y ~ x", area="area", effect=effect(kind), cluster=cluster).fit(survey)
    noise = np.full(len(survey), fit.params["sigma2_e"])
    variance = maps.covariance(kind, fit.params, survey) + np.diag(noise)
    wanted = maps.restricted_loglik(variance, np.c_[np.ones(len(survey)), survey["x"]], survey["y"].to_numpy())
    assert fit.loglik == pytest.approx(wanted, abs=1e-6)
    mean, covariance = dense(kind, fit, table, is_seen, noise)
    mean = np.where(is_seen, table["y"], mean)
    covariance = (covariance + noise[0] * np.eye(len(table))) * np.outer(~is_seen, ~is_seen)
    count = 2000
    for by in (None, "zone"):
        weights = shares(table, by or "area")
        variances = np.diag(weights @ covariance @ weights.T)
        # A function of the units is simulated over the whole region, and the built-in mean is summed from its areas.
        indicators = ["mean", {"simulated": np.mean}]
        found = fit.predict(sp.Population(table, unit="id"), indicators=indicators, by=by, draws=count, **ALONE)
        for name in ("mean", "simulated"):
            estimates = found.to_frame().query("indicator == @name")["estimate"]
            assert (np.abs(estimates - weights @ mean) < 4.5 * np.sqrt(variances / count)).all()
            np.testing.assert_allclose(
                found.draws.sel(indicator=name).var("draw"), variances, rtol=4.5 * (2 / count) ** 0.5
            )


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_counts_have_the_means_and_variances_that_importance_sampling_gives(family):
    table, is_seen = areas("BYM2")
    rng = np.random.default_rng(2)
    if family == "poisson":
        inverse, law = np.exp, lambda theta: stats.poisson(10 * theta)
        model = sp.PoissonLog("y ~ x", area="area", exposure="n", effect=effect("BYM2"))
    else:
        inverse, law = special.expit, lambda theta: stats.binom(40, theta)
        model = sp.BinomialLogit("y ~ x", area="area", trials="n", effect=effect("BYM2"))
    table = table.assign(n=10 if family == "poisson" else 40, y=law(inverse(table["eta"] / 2)).rvs(random_state=rng))
    fit = model.fit(table[is_seen])
    line = fit.params["beta"].iloc[0] + fit.params["beta"]["x"] * table["x"].to_numpy()
    prior, y, seen = maps.covariance("BYM2", fit.params, table), table["y"][is_seen].to_numpy(), is_seen.to_numpy()
    # The proposal conditions on a normal stand-in for each count, and the weights put the count in its place.
    guess = np.log((y + 0.5) / (10 if family == "poisson" else 40.5 - y))
    noise = 1.2 * (1 / (y + 0.5) + (family == "binomial") / (40.5 - y * (family == "binomial")))
    mean, covariance = maps.given(prior, seen, guess - line[seen], noise)
    eta = rng.multivariate_normal(line + mean, covariance, 40_000, method="eigh")
    logs = (law(inverse(eta[:, seen])).logpmf(y) - stats.norm.logpdf(guess, eta[:, seen], noise**0.5)).sum(axis=1)
    weights = special.softmax(logs)
    error = np.sqrt(weights @ weights)
    loglik = special.logsumexp(logs, b=1 / len(logs))
    loglik += stats.multivariate_normal(line[seen], prior[np.ix_(seen, seen)] + np.diag(noise)).logpdf(guess)
    wanted = weights @ inverse(eta)
    sd = np.sqrt(weights @ (inverse(eta) - wanted) ** 2)
    found = fit.predict(table, draws=2000, **ALONE)
    # The allowances beyond Monte Carlo error are the errors that the manual states.
    assert fit.loglik == pytest.approx(loglik, abs=0.15 + 4 * error)
    assert (np.abs(found.to_frame()["estimate"] - wanted) < (0.03 + 4 * error) * sd).all()
    np.testing.assert_allclose(found.draws.std("draw")[0], sd, rtol=0.05 + 4 * error)


def test_the_default_bootstrap_and_analytic_mses_agree():
    table, is_seen = panel("ICAR")
    fit = fay_herriot("ICAR", table).fit(table[is_seen])
    count = 300
    analytic, conditional, bootstrap = (
        fit.predict(table, mse=mse, interval=None, replicates=count, seed=1).to_frame()["mse"]
        for mse in ("analytic", "conditional", "bootstrap")
    )
    assert np.mean(conditional / analytic) == pytest.approx(1, abs=0.05)
    assert np.mean(bootstrap / analytic) == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(bootstrap, analytic, rtol=0.05 + 4.5 * (2 / count) ** 0.5)


@pytest.mark.parametrize("level", ["area", "unit"])
def test_results_do_not_depend_on_the_order_of_rows_or_on_threads(level):
    table, is_seen = areas("BYM2") if level == "area" else units("BYM2", None)
    found = []
    for n_jobs, order in ((1, slice(None)), (2, slice(None, None, -1))):
        pairs = maps.NEIGHBOURS.iloc[order, order].set_axis(["from", "to"], axis=1)
        if level == "area":
            model = fay_herriot("BYM2", table, pairs)
        else:
            model = sp.NestedError("y ~ x", area="area", effect=effect("BYM2", pairs))
        fit = pickle.loads(pickle.dumps(model)).fit(table[is_seen][order])
        population = sp.Population(table[order], weights="people")
        results = [
            fit.predict(population, by=by, replicates=50, draws=100, seed=3, n_jobs=n_jobs) for by in (None, "zone")
        ]
        found.append(pd.concat([one.to_frame() for one in results]))
    pd.testing.assert_frame_equal(*found, rtol=1e-6)
    assert (found[0]["lower"] < found[0]["estimate"]).all() and (found[0]["estimate"] < found[0]["upper"]).all()


@pytest.mark.parametrize("kind", ["SAR", "BYM2"])
def test_new_units_and_new_labels_change_nothing_else(kind):
    table, is_seen = panel(kind)
    names = {area: f"d{(area * 7) % maps.SIZE}" for area in range(maps.SIZE)}
    other = table.assign(
        area=table["area"].map(names), y=1e5 * table["y"], var=1e10 * table["var"], year=table["year"] * 5
    )
    plain = fay_herriot(kind, table).fit(table[is_seen]).predict(table, interval=None).to_frame()
    fit = fay_herriot(kind, table, maps.NEIGHBOURS.map(names.get)).fit(other[is_seen])
    moved = fit.predict(other, interval=None).to_frame().set_index(["area", "time"])
    moved = moved.loc[list(zip(other["area"], other["year"], strict=True))]
    np.testing.assert_allclose(moved["estimate"] / 1e5, plain["estimate"], atol=1e-5)
    np.testing.assert_allclose(moved["mse"] / 1e10, plain["mse"], rtol=1e-5)


def test_an_area_that_only_the_population_has_is_an_island():
    table, is_seen = areas("ICAR")
    fit = fay_herriot("ICAR", table).fit(table[is_seen])
    with warnings.catch_warnings(action="always"), pytest.warns(sp.SaepplWarning, match="taken for an island"):
        found = fit.predict(pd.concat([table, table.tail(1).assign(area=99, x=0.0)]), draws=2000, **ALONE)
    assert found.to_frame()["estimate"].iloc[-1] == pytest.approx(fit.params["beta"].iloc[0])
    assert found.draws.sel(area=99).var() == pytest.approx(fit.params["sigma2_u"], rel=0.01)
    np.testing.assert_allclose(found.to_frame()["estimate"][:-1], dense("ICAR", fit, table, is_seen)[0], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"mse": "jackknife"}, "takes the areas to be independent"),
        ({"mse": "tilted"}, "takes the areas to be independent"),
        ({"interval": "double-bootstrap"}, "takes the areas to be independent"),
        ({"predictor": "kernel"}, "'kernel' is not available"),
        ({"change": (2000, 1999)}, "two different times out of 2000"),
        ({"change": (2000, 2001), "benchmark": "direct"}, "not their change"),
    ],
)
def test_what_has_no_sound_meaning_is_refused_by_name(options, reason):
    table, is_seen = panel("Normal")
    with pytest.raises(sp.InputError, match=reason):
        fay_herriot("Normal", table).fit(table[is_seen]).predict(**options)


def test_two_times_fix_the_correlation_that_they_cannot_determine():
    table, _ = panel("Normal")
    fit = fay_herriot("Normal", table).fit(table[table["year"] < 2002])
    assert fit.converged and "rho_time" not in fit.params and "rho_time was fixed at 0" in " ".join(fit.notes)
