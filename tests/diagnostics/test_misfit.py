"""The check of a unit-level fit's predictions against the surveyed units, and how its verdict is shown."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import saeppl as sp
from saeppl.cli.printing import deliver
from saeppl.results.estimates import COLUMNS, MISFIT

QUICK = {"interval": None, "draws": 30, "replicates": 5, "seed": 1, "threshold": 15.0}
FIVE = ["mean", "headcount", "gap", "median", "gini"]
LOG = sp.NestedError("y ~ x", area="area", transform="log")
NORMAL, HEAVY = stats.norm(), stats.t(3)
SKEWED = stats.expon(loc=-1.5, scale=1.5)


def survey(errors=NORMAL, sizes=(30,) * 40, spread=0.3, unlike=0.0, seed=0):
    """Log-linear incomes. `unlike` is the standard deviation, over areas, of the log of the errors' scale."""
    rng, area = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    x, effects = rng.normal(size=len(area)), rng.normal(0, spread, len(sizes))
    scales = np.exp(rng.normal(0, unlike, len(sizes)))[area] / 4
    logs = 3 + x / 4 + effects[area] + errors.rvs(len(area), random_state=rng) * scales
    return pd.DataFrame({"unit": np.arange(len(x)), "area": area, "x": x, "log_y": logs, "y": np.exp(logs)})


def census(table, areas=5):
    """The first areas, with each sampled unit ten times."""
    return pd.concat([table[table["area"] < areas]] * 10, ignore_index=True)


def predicted(table, model=LOG, population=None, weights=None, **options):
    with warnings.catch_warnings(action="ignore", category=sp.SaepplWarning):
        fit = model.fit(table, weights=weights)
        return fit.predict(census(table) if population is None else population, **QUICK | options)


def misfits(*arguments, **options):
    flags = predicted(*arguments, **options).flags
    return set(flags["indicator"][flags["problem"] == MISFIT])


@pytest.fixture(scope="module")
def unlike_areas():
    table = survey(unlike=0.25)
    fit = LOG.fit(table)
    with pytest.warns(sp.SaepplWarning, match="intervals of 'gini' cannot be trusted.*FlexibleNestedError"):
        return fit, fit.predict(census(table, 40), indicators=["median", "gini"], **QUICK)


def test_areas_of_unlike_spread_spoil_the_gini_and_the_note_has_the_figures(unlike_areas):
    fit, estimates = unlike_areas
    gini = fit.diagnostics(estimates).predictions.loc["gini"]
    (note,) = estimates.notes
    assert f"predicts {gini['predicted']:.4g} and the survey has {gini['observed']:.4g}" in note
    assert f"areas vary {gini['area_spread']:.2f} times as much" in note and "--model flexible" in note
    assert gini["observed"] == pytest.approx(estimates.to_frame().query("indicator == 'gini'")["direct"].mean())
    # A log-normal's Gini follows from its scale. Samples of 40 areas pin that spread down to about a third.
    scales = np.exp(NORMAL.ppf((np.arange(1000) + 0.5) / 1000) * 0.25) / 4
    assert gini["extra_sd"] == pytest.approx(np.std(2 * NORMAL.cdf(np.hypot(scales, 0.25) / 2**0.5)), rel=0.5)
    assert estimates.flags[["area", "indicator"]].to_numpy().tolist() == [[area, "gini"] for area in range(40)]


def test_a_flagged_indicator_is_nowhere_called_reliable(unlike_areas, tmp_path, capsys):
    fit, estimates = unlike_areas
    assert list(estimates.to_frame()) == COLUMNS and estimates.to_frame()["cv"].max() < 0.165
    pickle.loads(pickle.dumps(estimates)).save(tmp_path / "out.csv")
    grades = pd.read_csv(tmp_path / "out.csv").groupby("indicator")["reliability"].agg(set)
    assert grades.to_dict() == {"gini": {"misfit"}, "median": {"reliable"}}
    assert {line.split()[1] for line in repr(estimates).splitlines() if line.endswith("misfit")} == {"gini"}
    deliver([estimates], None, (0.165, 0.333))
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines() if "misfit" in line] == ["gini"]
    figure = estimates.plot(kind="cv")
    assert ["misfit" in axes.get_title() for axes in figure.axes] == [False, True]
    plt.close(figure)
    fit.report(tmp_path / "report.html", estimates)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    gini = page.split("<h3>Gini coefficient (gini)</h3>")[1].split("</table>")[0]
    assert gini.count("<td>misfit</td>") == 40 and "reliable" not in gini and ">area_spread</th>" in page


def test_the_predicted_headcount_is_the_models_own_and_a_biased_one_is_flagged():
    table = survey(stats.t(2.5), spread=0.1)
    fit = LOG.fit(table)
    with pytest.warns(sp.SaepplWarning, match="For 'headcount' the fit predicts"):
        found = fit.diagnostics(fit.predict(census(table, 40), indicators="headcount", **QUICK)).predictions.iloc[0]
    effects, beta = fit.effects["u"].loc[table["area"]], fit.params["beta"]
    centre = beta["Intercept"] + beta["x"] * table["x"].to_numpy() + effects["mean"]
    wanted = NORMAL.cdf((np.log(15) - centre) / np.sqrt(fit.params["sigma2_e"] + effects["sd"] ** 2)).mean()
    assert found["predicted"] == pytest.approx(wanted, abs=4 * 0.016 / 150**0.5)
    assert found["observed"] == pytest.approx((table["y"] < 15).mean())


@pytest.mark.parametrize("errors", [HEAVY, SKEWED], ids=["heavy", "skewed"])
@pytest.mark.parametrize("size", [30, 1000])
def test_a_linear_mean_does_not_rest_on_the_shape(errors, size):
    table = survey(errors, (size,) * 40)
    found = misfits(table, sp.NestedError("log_y ~ x", area="area"), indicators=["mean", "total", "gini"])
    assert found == {"gini"}


def test_a_finding_that_is_small_beside_the_root_mse_is_let_be():
    table = survey(stats.t(2.5), (10,) * 150, spread=0.1)
    assert misfits(table, indicators="headcount") == {"headcount"}
    # In areas of ten units, chance alone makes the headcount far less certain than the model's bias does.
    found = predicted(table, LOG, table, indicators="headcount")._model_check.iloc[0]
    assert abs(found["level_z"]) > 3.2 and not found["misfit"]


@pytest.mark.parametrize("sizes", [(6,) * 8, (30,) * 40, (1,) * 1500 + (20,) * 30], ids=["small", "even", "singles"])
def test_the_right_model_is_seldom_flagged(sizes):
    # Three alarms in eight runs have a chance of 0.6% if the true rate is 5%.
    assert sum(bool(misfits(survey(NORMAL, sizes, 1.0, seed=seed), indicators=FIVE)) for seed in range(8)) < 3


def clustered(errors, seed=0):
    """Clusters of one, two and ten units, whose predicted effects absorb unlike shares of the errors."""
    table = survey(errors, seed=seed)
    table["psu"] = np.tile(np.repeat(np.arange(17), [1] * 12 + [2] * 4 + [10]), 40)
    effects = np.random.default_rng(seed + 100).normal(0, 0.3, (40, 17))
    return table.assign(y=table["y"] * np.exp(effects[table["area"], table["psu"]]))


def test_a_model_with_clusters_is_checked_without_false_alarms():
    model = sp.NestedError("y ~ x", area="area", transform="log", cluster="psu")
    assert misfits(clustered(stats.expon(scale=2)), model, indicators=FIVE)
    assert sum(bool(misfits(clustered(NORMAL, seed), model, indicators=FIVE)) for seed in range(4)) < 2


@pytest.mark.parametrize("by", [None, "kind"])
@pytest.mark.parametrize("is_linked", [False, True])
def test_the_observed_figures_count_weights_people_and_each_units_line(by, is_linked):
    rng, table = np.random.default_rng(1), survey(sizes=(40,) * 10)
    table = table.assign(w=rng.uniform(1, 5, 400), size=rng.integers(1, 7, 400), line=rng.uniform(10, 25, 400))
    table["kind"] = rng.integers(0, 2, 400)
    population = sp.Population(
        census(table, 10).assign(unit=np.arange(4000)), weights="size", unit="unit" if is_linked else None
    )
    sampled = table.drop(columns=["size", "line"]) if is_linked else table
    own = {"poor": lambda y, weights, threshold: weights @ (y < threshold)}
    options = {"indicators": ["total", "headcount", own], "threshold": "line", "by": by}
    found = predicted(sampled, LOG, population, "w", **options)._model_check
    wanted = np.average([table["y"], *[table["y"] < table["line"]] * 2], axis=1, weights=table["w"] * table["size"])
    np.testing.assert_allclose(found["observed"], wanted)
    assert not found["misfit"].any()


def test_what_cannot_be_computed_from_the_survey_is_left_unchecked():
    table = survey()
    options = {"indicators": ["mean", "gap", {"fiftieth": lambda y: np.sort(y)[49]}], "threshold": "line"}
    found = predicted(table.assign(w=2.0), LOG, census(table).assign(line=15), "w", **options)._model_check
    assert found["observed"].isna().tolist() == [False, True, True] and not found["misfit"].any()


def test_informative_sampling_is_checked_among_the_sampled():
    table, rng = survey(sizes=(300,) * 30), np.random.default_rng(2)
    chance = 0.1 * np.exp(-0.8 * (table["log_y"] - 3) + rng.normal(0, 0.1, len(table)))
    sampled = table.assign(w=1 / chance)[rng.random(len(table)) < chance]
    model = sp.NestedError("y ~ x", area="area", transform="log", informative=sp.Informative("w"))
    found = predicted(sampled, model, table.query("area < 3"), indicators=["mean", "headcount"])._model_check
    assert found.loc["mean", "observed"] == pytest.approx(sampled["y"].mean()) and not found["misfit"].any()


def test_the_check_ignores_labels_and_seeds_and_changes_no_number(monkeypatch):
    table = survey(HEAVY)
    first = predicted(table, indicators=FIVE)
    other = predicted(table.assign(area=39 - table["area"]), indicators=FIVE, seed=2, n_jobs=2)
    figures = ["predicted", "observed", "level_z", "area_spread", "area_z"]
    pd.testing.assert_frame_equal(first._model_check[figures], other._model_check[figures], atol=1e-4)
    assert predicted(table, indicators=FIVE, mse=None)._model_check is None
    assert misfits(table, indicators="gini", mse=None, interval="naive") == {"gini"}
    monkeypatch.setattr("saeppl.api.fit.with_model_check", lambda outcome, state: outcome)
    pd.testing.assert_frame_equal(predicted(table, indicators=FIVE).to_frame(), first.to_frame(), check_exact=True)


def test_the_flexible_model_is_not_told_to_try_itself():
    model = type("FlexibleNestedError", (sp.NestedError,), {})("y ~ x", area="area", transform="log")
    notes = " ".join(predicted(survey(HEAVY), model, indicators="gini").notes)
    assert "cannot be trusted" in notes and "--model flexible" not in notes


def test_a_gross_error_is_told_once():
    table = survey()
    table.loc[::4, "y"] = 0
    model = sp.NestedError("y ~ x", area="area", transform=sp.transforms.Log(shift=1))
    (note,) = predicted(table, model, census(table, 40)).notes
    assert f"the survey has {table['y'].mean():.4g}" in note


def test_a_graph_of_counts_is_checked_for_overdispersion():
    @sp.model
    def counts(data):
        u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
        pm.Poisson("y", pm.math.exp(data.x @ pm.Normal("beta", dims="term") + u[data.area]), observed=data.y)

    rng, model = np.random.default_rng(0), counts("y ~ 1", area="area")
    area = np.repeat(np.arange(100), 8)
    rates = np.exp(rng.normal(1, 0.7, 100))[area]
    assert not misfits(pd.DataFrame({"area": area, "y": rng.poisson(rates)}), model)
    spread = pd.DataFrame({"area": area, "y": rng.poisson(rates * rng.gamma(3, 1 / 3, 800))})
    assert "Within areas, units vary 1." in " ".join(predicted(spread, model).notes)
