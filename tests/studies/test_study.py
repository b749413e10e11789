"""`sp.study` against closed forms, and against fitting and predicting by hand."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import saeppl as sp
from saeppl.engine.quadrature.solver import GraphSolver
from tests.data.samples import tables
from tests.simulation import plain_indicators

SURVEY, CENSUS = tables()
MODEL, DESIGN = sp.NestedError("y ~ x", area="area", transform="log"), sp.designs.Stratified("area", 8)
POINT = {"mse": None, "interval": None, "draws": 20, "n_jobs": 1, "seed": 1}
AREAS = pd.DataFrame({"area": range(10), "x": np.linspace(-1, 1, 10), "v": 0.04, "n": 30, "c": 0.09})
FAY_HERRIOT = sp.FayHerriot("y ~ x", area="area", variance="v")


def test_the_figures_and_their_errors_follow_the_closed_forms():
    """Errors are N(0.3, 1), half of whose variance the areas of a run share."""

    def known(run):
        estimate = 10.3 + (run.rng.normal() + run.rng.normal(size=10)) * 0.5**0.5
        columns = {"estimate": estimate, "mse": 2.0, "lower": estimate - 1, "upper": estimate + 1}
        return pd.DataFrame({"area": range(10), "indicator": "theta", **columns, "truth": 10.0})

    runs = 400
    study = sp.study(
        {"known": known}, FAY_HERRIOT, population=AREAS, params={"beta": [0, 1], "sigma2_u": 1}, runs=runs, **POINT
    )
    found = study.to_frame().iloc[0]
    wanted = {"bias": 0.3, "relative_bias": 0.03, "rmse": 1.09**0.5, "rrmse": 1.09**0.5 / 10, "mse_bias": 2 / 1.09 - 1}
    for name, value in (wanted | {"coverage": stats.norm.cdf(0.7) - stats.norm.cdf(-1.3)}).items():
        assert found[name] == pytest.approx(value, abs=4 * found[f"{name}_se"])
    assert found["length"] == pytest.approx(2) and found["runs"] == runs
    assert found["bias_se"] == pytest.approx(np.sqrt(0.55 / runs), rel=4 / np.sqrt(2 * runs))
    loss_variance = 2 * (1 + 9 * 0.25) / 10 + 4 * 0.09 * 0.55
    assert found["mse_bias_se"] == pytest.approx(2 / 1.09**2 * np.sqrt(loss_variance / runs), rel=0.35)  # kurtosis 12


def test_a_real_population_is_its_own_truth_and_the_direct_mean_has_its_design_variance():
    options = {"indicators": ["mean", "headcount", "gini", "median"], "threshold": 9}
    study = sp.study(MODEL, CENSUS, design=DESIGN, runs=40, **options, **POINT)
    truth = study.results.query("run == 3 and procedure == 'model'").pivot(
        index="area", columns="indicator", values="truth"
    )
    assert_allclose(truth, pd.DataFrame(plain_indicators(CENSUS["y"].to_numpy().reshape(8, 60), 9))[truth.columns])
    direct = study.to_frame().query("procedure == 'direct'").iloc[0]
    variance = CENSUS.groupby("area")["y"].var().mean() * (1 - 8 / 60) / 8
    assert direct["rmse"] == pytest.approx(variance**0.5, abs=4 * direct["rmse_se"])
    assert np.isnan(direct["coverage"]) and len(study.to_frame("area")) == 2 * 4 * 8


@pytest.mark.parametrize(("response", "people"), [("y", "weight"), ("weight", None)])
def test_a_column_named_weight_that_has_another_role_is_not_taken_for_design_weights(response, people):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": np.arange(200) % 10, "y": rng.normal(size=200), "weight": rng.uniform(1, 9, 200)})
    model, population = sp.NestedError(f"{response} ~ 1", area="area"), sp.Population(table, weights=people)
    found = sp.study(model, population, design=lambda everyone, rng: everyone, runs=2, **POINT).results
    means = [np.average(own[response], weights=own.get(people)) for _, own in table.groupby("area")]
    assert_allclose(found.loc[found["procedure"] == "direct", "estimate"], means * 2)


def test_procedures_that_share_a_bootstrap_get_what_they_would_alone():
    choices = {"a": {}, "b": {"mse": "bootstrap", "interval": "normal"}, "c": {"mse": "sumca", "level": 0.8}}

    def results(*names):
        models = {name: (MODEL, choices[name]) for name in names}
        found = sp.study(
            models,
            CENSUS,
            design=DESIGN,
            indicators=["mean", "gini"],
            replicates=10,
            draws=30,
            runs=2,
            seed=1,
            n_jobs=1,
        )
        return found.results.set_index("procedure")[["estimate", "mse", "lower", "upper"]]

    together = results(*choices)
    for name in choices:
        assert_allclose(together.loc[name], results(name).loc[name], rtol=1e-9)


def test_a_graph_compiles_once_and_fits_as_it_would_afresh(monkeypatch):
    model, built, pairs = sp.GammaGLMM("y ~ x", area="area"), [], []
    build = GraphSolver.__init__
    monkeypatch.setattr(GraphSolver, "__init__", lambda *arguments: built.append(build(*arguments)))

    def keep(run):
        pairs.append((run.fit(model), run.survey))
        return pairs[-1][0].predict(run.population, **POINT)

    results = sp.study(
        {"model": model, "kept": keep}, CENSUS, design=sp.designs.SimpleRandom(90), runs=4, **POINT
    ).results
    assert len(built) == 1
    assert_allclose(*(results.query(f"procedure == '{name}'")["estimate"] for name in ("model", "kept")))
    warm, fresh = pairs[-1][0].summary(), model.fit(pairs[-1][1]).summary()
    assert (np.abs(warm["estimate"] - fresh["estimate"]) < 0.03 * fresh["std_error"]).all()
    assert_allclose(warm["std_error"], fresh["std_error"], rtol=0.01)


@pytest.mark.slow
def test_the_number_of_processes_changes_nothing():
    one, two = (
        sp.study(MODEL, MODEL.fit(SURVEY), population=CENSUS, design=DESIGN, runs=6, **POINT | {"n_jobs": n})
        for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one.results, two.results)
    assert one.results.groupby("run")["truth"].first().is_unique


def populations_of(truth, **options):
    seen = []

    def look(run):
        seen.append(run.population)
        return pd.DataFrame({"area": [0], "indicator": "any", "estimate": 0.0, "truth": 1.0})

    sp.study({"look": look}, truth, **options, **POINT)
    return pd.concat(seen, keys=range(len(seen)), names=["run", None]).reset_index("run")


def assert_moments(values, mean, variance):
    values = np.asarray(values)
    assert abs(values.mean() - mean) < 4 * np.sqrt(variance / len(values))
    assert abs(values.var() - variance) < 4 * ((values - mean) ** 2).std() / np.sqrt(len(values))


def test_a_stated_unit_level_model_has_its_moments():
    params = {"beta": {"x": 0.5, "Intercept": 1}, "sigma2_u": 0.09, "sigma2_e": 0.25}
    units = populations_of(MODEL, params=params, population=CENSUS.drop(columns="y"), design=DESIGN, runs=40)
    residuals = (np.log(units["y"]) - 1 - units["x"] / 2).groupby([units["run"], units["area"]])
    assert_moments(residuals.mean(), 0, 0.09 + 0.25 / 60)
    assert_moments(residuals.var(), 0.25, 2 * 0.25**2 / 59)


@pytest.mark.parametrize(
    ("model", "link", "standardised"),
    [
        (FAY_HERRIOT, lambda theta: theta, lambda t: (t["y"] - t["theta"]) / 0.2),
        (
            sp.FayHerriot("y ~ x", area="area", variance="v", transform="log"),
            np.log,
            lambda t: np.log(t["y"] / t["theta"]) * t["y"] / t["v"] ** 0.5,
        ),
        (
            sp.BinomialLogit("y ~ x", area="area", trials="n"),
            stats.logistic.ppf,
            lambda t: (t["y"] - 30 * t["theta"]) / np.sqrt(30 * t["theta"] * (1 - t["theta"])),
        ),
    ],
)
def test_a_stated_area_level_model_has_its_moments(model, link, standardised):
    areas = populations_of(model, params={"beta": [-1, 0.5], "sigma2_u": 0.3}, population=AREAS, runs=60)
    assert_moments(link(areas["theta"]) + 1 - areas["x"] / 2, 0, 0.3)
    assert_moments(standardised(areas), 0, 1)


def test_a_covariate_with_error_is_drawn_again_in_each_run():
    model = sp.MeasurementError("y ~ x", area="area", variance="v", covariate_variance={"x": "c"})
    areas = populations_of(model.fit(AREAS.assign(y=AREAS["x"] + np.cos(AREAS["area"] * 2))), runs=60)
    assert_moments(areas.groupby("area")["x"].diff().dropna()[np.arange(590) // 10 % 2 == 0], 0, 0.18)


def test_failed_runs_are_counted_and_left_out():
    def design(population, rng):
        sample = DESIGN(population, rng)
        return sample.assign(y=sample["y"] - 8) if rng.random() < 0.3 else sample

    models = {"log": MODEL, "linear": sp.NestedError("y ~ x", area="area")}
    with pytest.warns(sp.SaepplWarning, match=r"'log' failed in \d+ of 15 runs.*log-shift"):
        study = sp.study(models, CENSUS, design=design, runs=15, **POINT)
    assert set(study.failures["procedure"]) == {"log"}
    assert list(study.to_frame()["runs"]) == [15 - len(study.failures), 15, 15]
    figure = study.plot()
    assert [axes.get_title() for axes in figure.axes] == ["Relative bias", "Relative root MSE"]
    assert_allclose(figure.axes[1].lines[-1].get_xdata(), study.to_frame()["rrmse"])
    plt.close(figure)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mse": "analytic"}, "failed in each of the first 3 runs. mse='analytic' does not apply"),
        ({"replicate": 5}, "Did you mean 'replicates'"),
        ({"design": None}, "design must be"),
        ({"truth": MODEL}, "together with params="),
        (
            {"truth": MODEL, "params": {"beta": [0, 1]}, "population": CENSUS},
            "must give 'beta', 'sigma2_u', 'sigma2_e'",
        ),
        (
            {"truth": MODEL, "params": {"beta": [0], "sigma2_u": 1, "sigma2_e": 1}, "population": CENSUS},
            "a number for each of",
        ),
        (
            {"truth": MODEL, "params": {"beta": [0, 1], "sigma2_u": -1, "sigma2_e": 1}, "population": CENSUS},
            "outside the model's range",
        ),
        ({"truth": MODEL.fit(SURVEY)}, "needs population="),
        ({"models": {"a": MODEL, "b": FAY_HERRIOT}}, "share their area column and level"),
        ({"areas": ["A", "Z"]}, "has no area 'Z'"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(sp.InputError, match=message):
        sp.study(**{"models": MODEL, "truth": CENSUS, "design": DESIGN, "runs": 3, **POINT} | arguments)


def test_scoring_one_area_gives_its_rows_of_the_whole_study_sampled_or_not():
    area, options = CENSUS["area"].iloc[0], {"design": sp.designs.TwoStage("area", 5, 8), "runs": 12, **POINT}
    alone, whole = (sp.study(MODEL, CENSUS, areas=areas, **options) for areas in ([area], None))
    assert alone.failures.empty
    assert set(alone.results["n_sample"]) == {0, 8}
    pd.testing.assert_frame_equal(alone.results, whole.results[whole.results["area"] == area].reset_index(drop=True))
