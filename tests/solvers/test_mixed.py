"""NestedError with clusters, slopes and a variance model, against dense matrices, R and its own plain algorithm."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import saeppl as sp
from saeppl.solvers.mixed import response
from tests.solvers.countries import TwoFoldCountry, TwoPartCountry

ALONE = {"mse": None, "interval": None, "seed": 1}
FULL = {"cluster": "psu", "slopes": "x", "error_variance": "g"}


def country(areas=14, clusters=6, size=8, seed=0):
    """Cluster codes repeat between the areas. All but two areas have half of half their clusters sampled."""
    rng = np.random.default_rng(seed)
    cluster, unit = np.divmod(np.arange(areas * clusters * size), size)
    area, psu = np.divmod(cluster, clusters)
    x, g = rng.normal(2, 1, len(area)), rng.integers(0, 2, len(area))
    y = 1 + x / 2 + rng.normal(0, 0.6, areas)[area] + rng.normal(0, 0.4, areas)[area] * (x - 1)
    y += rng.normal(0, 0.5, cluster.max() + 1)[cluster] + rng.normal(0, 0.4 + 0.3 * g)
    table = pd.DataFrame({"id": np.arange(len(y)), "area": area, "psu": psu, "x": x, "g": g, "y": y})
    table = table.assign(w=rng.uniform(1, 5, len(y)), people=rng.integers(1, 6, len(y)), zone=area % 2)
    return table, table[(area < areas - 2) & (psu < min(clusters // 2, 4)) & (unit < 4)]


CENSUS, SURVEY = country()


def fitted(survey=SURVEY, formula="y ~ x", fit=None, **options):
    with warnings.catch_warnings(action="ignore", category=sp.SaepplWarning):
        return sp.NestedError(formula, area="area", **options).fit(survey, **fit or {})


def predicted(fit, population, **options):
    with warnings.catch_warnings(action="ignore", category=sp.SaepplWarning):
        return fit.predict(population, **ALONE | options)


def covariance(table, params):
    same_area = table["area"].to_numpy()[:, None] == table["area"].to_numpy()
    same_cluster = same_area & (table["psu"].to_numpy()[:, None] == table["psu"].to_numpy())
    x, slope = table["x"].to_numpy(), params.get("sigma2_slope", 0)
    between = params.get("corr", 0) * np.sqrt(params["sigma2_u"] * slope)
    errors = (
        np.exp(np.polyval(np.array(params["alpha"])[::-1], table["g"])) if "alpha" in params else params["sigma2_e"]
    )
    of_area = params["sigma2_u"] + between * (x + x[:, None]) + slope * np.outer(x, x)
    return same_area * of_area + same_cluster * params.get("sigma2_v", 0) + np.eye(len(x)) * errors


def dense_fit(params, method):
    v, x, y = covariance(SURVEY, params), np.column_stack([np.ones(len(SURVEY)), SURVEY["x"]]), SURVEY["y"].to_numpy()
    information = x.T @ np.linalg.solve(v, x)
    beta = np.linalg.solve(information, x.T @ np.linalg.solve(v, y))
    twice = len(y) * np.log(2 * np.pi) + np.linalg.slogdet(v)[1] + (y - x @ beta) @ np.linalg.solve(v, y - x @ beta)
    twice += (np.linalg.slogdet(information)[1] - 2 * np.log(2 * np.pi)) * (method == "reml")
    return -twice / 2, beta, information


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_fit_maximises_the_dense_likelihood(method):
    fit = fitted(fit={"method": method}, **FULL)
    loglik, beta, information = dense_fit(fit.params, method)
    assert fit.converged and fit.loglik == pytest.approx(loglik, abs=1e-7)
    np.testing.assert_allclose(fit.params["beta"], beta, rtol=1e-7)
    np.testing.assert_allclose(fit.summary()["std_error"][:2], np.diag(np.linalg.inv(information)) ** 0.5, rtol=1e-6)

    def loss(point):
        params = dict(zip(["sigma2_u", "sigma2_slope", "sigma2_v"], np.exp(point), strict=False))
        return -dense_fit(params | {"corr": np.tanh(point[3]), "alpha": point[4:]}, method)[0]

    assert -optimize.minimize(loss, np.r_[-1, -1, -1, 0, -1, 0]).fun == pytest.approx(loglik, abs=1e-5)


@pytest.mark.parametrize("codes", ["survey", "own", "none"])
@pytest.mark.parametrize("options", [{"cluster": "psu"}, FULL], ids=["two-fold", "all"])
def test_weighted_means_and_their_variances_are_the_dense_blups(options, codes):
    fit, seen = fitted(**options), CENSUS["id"].isin(SURVEY["id"]).to_numpy()
    meant = {"survey": CENSUS["psu"], "own": CENSUS["psu"] + 100, "none": CENSUS["id"] + 100}[codes]
    v = covariance(CENSUS.assign(psu=np.where(seen, CENSUS["psu"], meant)), fit.params)
    gain = np.linalg.solve(v[seen][:, seen], v[seen]).T
    line = fit.params["beta"]["Intercept"] + fit.params["beta"]["x"] * CENSUS["x"].to_numpy()
    shares = np.eye(14)[CENSUS["area"]].T * CENSUS["people"].to_numpy()
    shares /= shares.sum(axis=1, keepdims=True)
    table = CENSUS.drop(columns=["psu"] * (codes == "none"))
    population = sp.Population(table, unit="id", weights="people", cluster_codes=codes.replace("none", "survey"))
    found = predicted(fit, population, draws=4000)
    np.testing.assert_allclose(found.to_frame()["estimate"], shares @ (line + gain @ (CENSUS["y"] - line)[seen]))
    variances = np.diag(shares @ (v - gain @ v[seen]) @ shares.T)
    np.testing.assert_allclose(found.draws.var("draw").to_numpy().ravel(), variances, rtol=4 / 4000**0.5)
    notes = {"survey": "match 36 of the 36 sampled", "own": "", "none": "no column 'psu'"}
    assert notes[codes] in " ".join(found.notes) and ("match" in " ".join(found.notes)) == (codes == "survey")

    # A function is simulated unit by unit, so it checks the draws of every effect.
    own = {"own": lambda y, weights: y @ weights / weights.sum()}
    simulated = predicted(fit, population, draws=4000, indicators=own)
    assert (
        np.abs(simulated.to_frame()["estimate"] - found.to_frame()["estimate"]) < 4 * (variances / 4000) ** 0.5
    ).all()
    np.testing.assert_allclose(simulated.draws.var("draw").to_numpy().ravel(), variances, rtol=4 * (2 / 4000) ** 0.5)


def test_pooling_a_large_areas_clusters_agrees_with_simulating_them(monkeypatch):
    census, survey = country(areas=12, clusters=20, size=30)
    fit = fitted(survey.assign(y=np.exp(survey["y"] / 2)), cluster="psu", transform="log")
    options = {"indicators": ["mean", "headcount"], "threshold": 2.0, "draws": 8000}
    monkeypatch.setattr(response, "FEWEST_CLUSTERS", 19.9)
    pooled = predicted(fit, census[census["area"].isin([0, 1, 11])], **options).draws
    monkeypatch.setattr(response, "FEWEST_CLUSTERS", 1000)
    plain = predicted(fit, census[census["area"].isin([0, 1, 11])], **options).draws
    assert not np.allclose(pooled, plain)
    # The stated errors, of a twentieth of a standard deviation and 5% of the variance, plus Monte Carlo error.
    assert (np.abs(pooled.mean("draw") - plain.mean("draw")) < (0.05 + 3 / 8000**0.5) * plain.std("draw")).all()
    np.testing.assert_allclose(pooled.var("draw"), plain.var("draw"), rtol=0.05 + 3 * (2 / 8000) ** 0.5)


def test_row_order_codes_and_units_of_measurement_change_nothing():
    changed = SURVEY.sample(frac=1, random_state=0).assign(
        psu=lambda d: "c" + (9 - d["psu"]).astype(str), area=lambda d: 50 - d["area"], y=lambda d: 1e6 * d["y"]
    )
    first, second = fitted(**FULL), fitted(changed, "y ~ I(2000 + x)", **FULL | {"slopes": "I(2000 + x)"})
    for name in ("sigma2_v", "sigma2_slope"):
        assert second.params[name] == pytest.approx(1e12 * first.params[name], rel=1e-5)


def test_several_slopes_are_labelled_and_nest_one():
    one, two = (fitted(formula="y ~ x + C(g)", slopes=slopes) for slopes in ("x", ["x", "g"]))
    assert list(two.params["sigma2_slope"].index) == ["x", "C(g)[T.1]"] and two.loglik >= one.loglik - 1e-6
    assert list(two.params["corr"].index) == ["Intercept, x", "Intercept, C(g)[T.1]", "x, C(g)[T.1]"]


def test_survey_weights_give_the_pseudo_ebp_in_the_limit_and_change_nothing_if_equal():
    equal = fitted(SURVEY.assign(w=7.0), fit={"weights": "w"}, **FULL)
    pd.testing.assert_frame_equal(equal.summary(), fitted(**FULL).summary(), rtol=1e-6)
    mixed, plain = (fitted(fit={"weights": "w"}, **options) for options in ({"error_variance": "1"}, {}))
    np.testing.assert_allclose(mixed.summary()[:2], plain.summary()[:2], rtol=1e-5)
    np.testing.assert_allclose(*(predicted(fit, CENSUS).to_frame()["estimate"] for fit in (mixed, plain)), rtol=1e-5)


def test_weights_remove_the_bias_of_clusters_that_were_sampled_for_their_effect():
    rng = np.random.default_rng(0)
    effects = rng.normal(size=40_000)
    chance = np.where(effects > 0, 0.3, 0.1)
    kept = np.flatnonzero(rng.random(len(effects)) < chance).repeat(3)
    survey = pd.DataFrame({"area": kept % 10, "psu": kept, "w": 1 / chance[kept], "y": rng.normal(effects[kept])})
    plain, weighted = (
        fitted(survey, "y ~ 1", fit, cluster="psu").params["beta"].iloc[0] for fit in ({}, {"weights": "w"})
    )
    assert plain > 0.3 and abs(weighted) < 0.06  # four standard errors


def test_a_cluster_variance_at_zero_is_named_and_still_gets_intervals():
    survey = SURVEY.assign(y=SURVEY["y"] - SURVEY.groupby(["area", "psu"])["y"].transform("mean") + SURVEY["area"])
    with pytest.warns(sp.SaepplWarning, match="'sigma2_v' is on the boundary"):
        fit = sp.NestedError("y ~ 1", area="area", cluster="psu").fit(survey)
    assert fit.boundary and fit.params["sigma2_v"] == 0
    assert fit.params["sigma2_u"] == pytest.approx(fitted(survey, "y ~ 1").params["sigma2_u"], rel=1e-5)
    found = predicted(fit, CENSUS, mse="auto", interval="auto", replicates=30)
    assert found.settings["adjusted"] and (found.to_frame().eval("lower < estimate < upper")).all()


def test_regions_benchmarks_area_means_and_streaming_agree_with_the_areas(tmp_path, monkeypatch):
    fit = fitted(fit={"weights": "w"}, cluster="psu", slopes="x")
    options = {"mse": "auto", "interval": "auto", "replicates": 10, "draws": 50, "indicators": ["mean", "gini"]}
    areas = predicted(fit, CENSUS, **options).to_frame()
    means = areas.query("indicator == 'mean'")["estimate"].to_numpy()
    zones = predicted(fit, CENSUS, by="zone", **options).to_frame().query("indicator == 'mean'")
    np.testing.assert_allclose(zones["estimate"], means.reshape(-1, 2).mean(axis=0))
    benchmarked = predicted(fit, CENSUS, benchmark=sp.Benchmark({"mean": 2.5})).to_frame()
    assert benchmarked["estimate"].mean() == pytest.approx(2.5)
    from_means = predicted(fit, sp.AreaMeans(CENSUS.groupby("area", as_index=False)["x"].mean())).to_frame()
    np.testing.assert_allclose(
        from_means["estimate"], predicted(fit, CENSUS.drop(columns="psu")).to_frame()["estimate"]
    )
    CENSUS.to_csv(tmp_path / "census.csv", index=False)
    monkeypatch.setattr("saeppl.data.census.PORTION_CELLS", 1000)
    streamed = predicted(fit, tmp_path / "census.csv", **options).to_frame()
    pd.testing.assert_frame_equal(streamed.astype({"area": int}), areas)


def test_a_fitted_transformation_and_the_diagnostics_work():
    fit = fitted(SURVEY.assign(y=np.exp(SURVEY["y"])), transform="box-cox", **FULL)
    assert abs(fit.params["lambda"]) < 0.15
    checks = fit.diagnostics()
    assert 0.7 < checks.residuals.std() < 1 and checks.areas["shrinkage"].between(0.3, 1).all()


def test_a_study_simulates_the_clusters_of_its_population():
    params = {"beta": [0, 0], "sigma2_u": 0.3, "sigma2_v": 2.0, "sigma2_e": 0.5}
    model, seen = sp.NestedError("y ~ x", area="area", cluster="psu"), []

    def record(run):
        seen.append(run.population.groupby(["area", "psu"])["y"].mean().groupby("area").var().mean())
        return predicted(run.fit(model), run.population)

    sp.study(
        record, model, population=CENSUS, params=params, design=sp.designs.SimpleRandom(200), runs=8, seed=1, n_jobs=1
    )
    assert np.mean(seen) == pytest.approx(2 + 0.5 / 8, rel=4 * (2 / (8 * 70)) ** 0.5)


def test_ignored_clusters_are_named_only_if_they_matter():
    design = {"weights": sp.Design(strata="area", clusters="psu")}
    assert "Use a model with cluster='psu'" in " ".join(fitted(fit=design).notes)
    assert "Use a model with cluster='psu'" in " ".join(predicted(fitted(fit=design), CENSUS).notes)
    assert not fitted(fit=design, cluster="psu").notes
    assert not fitted(SURVEY.assign(psu=SURVEY["id"] % 4), fit=design).notes


def test_a_census_with_other_codes_is_told_so():
    with pytest.warns(sp.SaepplWarning, match=r"match 12 of the 36 sampled clusters \(33%\).*cluster_codes='own'"):
        fitted(cluster="psu").predict(CENSUS.assign(psu=CENSUS["psu"] + 2), **ALONE)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"cluster": "zone"}, "only one cluster"),
        ({"cluster": "id"}, "only one unit"),
        ({"cluster": "area"}, "names the area column"),
        ({"cluster": "village"}, "village"),
        ({"slopes": "g"}, "not a term of the formula"),
        ({"slopes": 3}, "must be a term"),
        ({"slopes": "zone"}, "does not vary within areas"),
        ({"error_variance": "0 + g"}, "need their intercept"),
        ({"error_variance": "y ~ g"}, "terms alone"),
        ({"cluster": "psu", "informative": sp.Informative("w")}, "cannot go with cluster="),
    ],
)
def test_what_cannot_be_estimated_is_refused(options, reason):
    with pytest.raises(sp.InputError, match=reason):
        fitted(formula="y ~ x + zone", **options)


@pytest.mark.parametrize(
    "name", ["api_twofold_reml", "api_twofold_ml", "exam_slope_reml", "exam_slope_ml", "api_hetero"]
)
def test_fits_agree_with_r(name, expected, reference_data):
    case = expected(name)
    table = pd.read_csv(reference_data(case["data"][0])).reset_index()
    options = {
        "cluster": case.get("cluster"),
        "slopes": case.get("slope"),
        "error_variance": case.get("variance_formula"),
    }
    model = sp.NestedError(case["formula"], area=case["area"], **options)
    fit = model.fit(table.query(case.get("query", "index >= 0")), method=case["method"].lower())
    assert fit.loglik == pytest.approx(case["params"]["loglik"], abs=1e-5)
    for parameter, value in fit.params.items():
        found = value.to_dict() if isinstance(value, pd.Series) else value
        assert found == pytest.approx(case["params"][parameter], rel=1e-4)
    if "mean_eblup" in case["per_area"]:
        found = predicted(fit, sp.Population(table, unit="index")).to_frame()
        np.testing.assert_allclose(found["estimate"], case["per_area"]["mean_eblup"], rtol=1e-6)


@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")  # now and then a variance is at zero
@pytest.mark.parametrize("known", [TwoFoldCountry(), TwoPartCountry()], ids=["two-fold", "two-part"])
def test_default_intervals_and_mses_are_honest(known):
    found = known.study(runs=16, areas=(0, 1, 80))
    assert (np.abs(found["coverage"] - 0.95) < 0.01 + 3 * found["coverage_se"]).all()
    assert (np.abs(found["mse_ratio"] - 1) < 0.05 + 3 * found["mse_ratio_se"]).all()
