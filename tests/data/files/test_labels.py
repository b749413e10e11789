"""Labelled values of Stata and SPSS files, and area codes of several columns."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import saeppl as sp
from saeppl.data import census as census_module
from tests.data.samples import fit, predict, table, tables

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")

SURVEY, CENSUS = (
    frame.assign(group=frame["group"].map({"low": 1, "mid": 2, "top": 3})) for frame in tables(areas=range(1, 9))
)
TOWNS = dict(enumerate(["Ash", "Birch", "Cedar", "Dale", "Elm", "Fir", "Glen", "Holt"], start=1))
BOOKS = {"area": TOWNS, "group": {1: "low", 2: "mid", 3: "top"}}
WANTED = table(fit(SURVEY, "y ~ x + C(group)"), CENSUS)
KEY = ["province", "district"]


@pytest.fixture
def save(tmp_path):
    def save(frame, name, books=BOOKS):
        path = tmp_path / name
        if path.suffix in (".dta", ".sav"):
            getattr(pyreadstat, f"write_{path.suffix[1:]}")(frame, str(path), variable_value_labels=books)
        else:
            getattr(frame, f"to_{path.suffix[1:]}")(path, index=False)
        return path

    return save


def in_labels(frame):
    return frame.assign(**{name: frame[name].map(book) for name, book in BOOKS.items()})


def same(found, wanted):
    assert_allclose(found, wanted, equal_nan=False)


@pytest.mark.parametrize("census_name", ["c.csv", "c.parquet", "c.dta"])
@pytest.mark.parametrize("name", ["s.dta", "s.sav"])
def test_labels_are_shown_and_codes_are_matched(save, name, census_name, monkeypatch):
    monkeypatch.setattr(census_module, "PORTION_CELLS", 900)
    fitted = fit(save(SURVEY, name))
    found = table(fitted, save(CENSUS, census_name))
    assert list(fitted.params["beta"].index) == ["Intercept", "x", "group[T.mid]", "group[T.top]"]
    assert found["area"].tolist() == list(TOWNS.values())  # the unsampled one too
    assert found["area_code"].astype(int).tolist() == list(TOWNS)
    same(found["estimate"], WANTED["estimate"])


def test_either_table_may_have_only_codes_or_only_labels(save):
    labelled = save(CENSUS, "c.dta")
    for survey, census in [
        (save(SURVEY, "s.dta"), in_labels(CENSUS)),
        (in_labels(SURVEY), labelled),
        (SURVEY, labelled),
    ]:
        found = table(fit(survey, "y ~ x + C(group)"), census)
        assert found["area"].tolist() == list(TOWNS.values())
        same(found["estimate"], WANTED["estimate"])


def test_files_that_were_encoded_separately_are_matched_by_labels(save):
    books = {name: {9 - code: label for code, label in book.items()} for name, book in BOOKS.items()}
    census = save(CENSUS.assign(area=9 - CENSUS["area"], group=9 - CENSUS["group"]), "c.dta", books)
    found = predict(fit(save(SURVEY, "s.dta")), census)
    same(found.to_frame().set_index("area").loc[list(TOWNS.values()), "estimate"], WANTED["estimate"])
    assert "matched by their value labels" in " ".join(found.notes)


def test_codes_that_share_a_label_stay_apart(save):
    books = {"area": TOWNS | {7: "Ash"}, "group": {1: "low", 2: "other", 3: "other"}}
    fitted = fit(save(SURVEY, "s.dta", books))
    found = table(fitted, CENSUS)
    assert found["area"][[0, 6]].tolist() == ["Ash (1)", "Ash (7)"]
    same(found["estimate"], WANTED["estimate"])
    with pytest.raises(sp.InputError, match=r"share a label.*'Ash \(1\)', 'Ash \(7\)'"):
        predict(fitted, CENSUS.assign(area=CENSUS["area"].map(books["area"])))


def test_labelled_values_are_numbers_where_a_number_is_wanted(save):
    survey = SURVEY.assign(poor=(SURVEY["y"] < 9) * 1)
    path = save(survey, "s.dta", BOOKS | {"poor": {0: "no", 1: "yes"}, "people": {6: "six or more"}})
    same(sp.direct(path, "poor").to_frame()["estimate"], survey["poor"].mean())
    for formula in ("y ~ people", "y ~ np.log(group)", "poor ~ I(group > 1)"):
        same(fit(path, formula).params["beta"], fit(survey, formula).params["beta"])
    assert "6 for 'six or more'" in fit(path, "y ~ people").notes[0]
    same(fit(path, "y ~ I(group == 'top')").params["beta"], fit(survey, "y ~ I(group == 3)").params["beta"])
    same(fit(sp.Table(path, labels=False)).params["beta"], fit(survey).params["beta"])
    same(table(fit(SURVEY), save(CENSUS, "c.dta"))["estimate"], table(fit(SURVEY), CENSUS)["estimate"])
    declared = fit(sp.Table(path, missing={"people": 6}), "y ~ people", missing="drop")
    same(declared.params["beta"], fit(survey.query("people < 6"), "y ~ people").params["beta"])


@pytest.mark.parametrize("by", ["group", ["area", "group"]])
def test_groups_are_shown_by_their_labels(save, by):
    found = table(fit(save(SURVEY, "s.dta")), sp.Population(save(CENSUS, "c.csv"), unit="id"), by=by)
    wanted = table(fit(SURVEY, "y ~ x + C(group)"), sp.Population(CENSUS, unit="id"), by=by)
    assert found["area"][1] == ("mid" if by == "group" else "Ash / mid")
    same(found[["estimate", "n_sample"]], wanted[["estimate", "n_sample"]])


@pytest.mark.parametrize("figures", [{"North": 9, "South": 14}, {1: 9, 2: 14}])
def test_a_benchmarks_regions_go_by_their_labels_or_codes(save, figures):
    survey = save(in_two(SURVEY), "s.dta", {"province": {1: "North", 2: "South"}})
    fitted = sp.NestedError("y ~ x", area=KEY).fit(survey)
    found = predict(fitted, in_two(CENSUS), benchmark=sp.Benchmark({"mean": figures}, by="province"))
    assert found.benchmarks["region"].tolist() == ["North", "South"]
    same(found.to_frame().groupby("province")["estimate"].mean(), [9, 14])


def test_direct_estimates_keep_their_codes_for_an_area_level_model(save):
    areas = CENSUS.groupby("area", as_index=False)["x"].mean()

    def run(survey):
        direct = pickle.loads(pickle.dumps(sp.direct(survey, "y", area="area", areas=areas)))
        fitted = sp.FayHerriot("estimate ~ x", area="area", variance="mse").fit(direct)
        return fitted.predict(areas, interval=None).to_frame()

    found = run(save(SURVEY, "s.dta"))
    assert found["area"].tolist() == list(TOWNS.values())
    same(found["estimate"], run(SURVEY)["estimate"])


def test_a_stray_byte_in_a_stata_file_is_read_as_windows_text(save):
    path = save(SURVEY, "s.dta", {"area": TOWNS | {1: "Z#rich", 2: "Genève"}})
    path.write_bytes(path.read_bytes().replace(b"Z#rich", "Zürich".encode("cp1252")))
    assert sp.direct(path, "y", area="area").to_frame()["area"][:2].tolist() == ["Zürich", "Genève"]


def in_two(frame):
    return frame.assign(province=(frame["area"] + 3) // 4, district=(frame["area"] - 1) % 4 + 1).drop(columns="area")


@pytest.mark.parametrize("name", [None, "c.csv", "c.parquet"])
@pytest.mark.parametrize("by", [None, "province"])
def test_an_area_code_of_two_columns(save, name, by, monkeypatch):
    monkeypatch.setattr(census_module, "PORTION_CELLS", 900)
    census = in_two(CENSUS).assign(district=lambda frame: "0" + frame["district"].astype(str))
    model = sp.NestedError("y ~ x + C(group)", area=KEY)
    found = table(model.fit(in_two(SURVEY)), save(census, name) if name else census, by=by)
    assert repr(model) == "NestedError('y ~ x + C(group)', area=['province', 'district'])"
    if by:
        same(found["estimate"], WANTED["estimate"].to_numpy().reshape(2, 4).mean(axis=1))
    else:
        assert found.loc[5, ["area", *KEY]].astype(str).tolist() == ["2 / 02", "2", "02"]
        same(found[["estimate", "n_sample"]], WANTED[["estimate", "n_sample"]])


def test_two_columns_serve_wherever_an_area_is_named(save):
    survey, census = save(in_two(SURVEY), "s.dta", {"province": {1: "North", 2: "South"}}), in_two(CENSUS)
    means = census.groupby(KEY, as_index=False)["x"].mean()
    model = sp.NestedError("y ~ x", area=KEY)
    fitted, renamed = model.fit(survey), means.set_axis(["p", "d", "x"], axis=1)
    found = table(fitted, sp.AreaMeans(renamed, area=["p", "d"]))
    assert found["area"][7] == "South / 4"
    same(found["estimate"], table(fit(SURVEY, "y ~ x"), CENSUS)["estimate"])
    assert fitted.check_population(census).areas["status"].tolist() == [*["matched"] * 7, "unsampled"]
    direct = sp.direct(survey, "y", area=KEY, areas=means)
    same(direct.to_frame()["estimate"], SURVEY.groupby("area")["y"].mean())
    area_level = sp.FayHerriot("estimate ~ x", area=KEY, variance="mse").fit(direct).predict(means, interval=None)
    assert area_level.to_frame()["area"].tolist() == found["area"].tolist()
    options = {"design": sp.designs.SimpleRandom(99), "runs": 2, "seed": 1, "n_jobs": 1, "mse": None, "interval": None}
    joined = sp.study(model, census, areas=["2 / 1"], **options).results
    plain = sp.study(sp.NestedError("y ~ x", area="area"), CENSUS, areas=[5], **options).results
    same(joined[["estimate", "truth"]], plain[["estimate", "truth"]])


def test_parts_never_run_together_and_a_missing_part_is_a_missing_area():
    survey = pd.DataFrame({"province": ["a / b", "a", "a"], "district": ["c", "b / c", None], "y": np.arange(3.0)})
    assert sp.direct(survey, "y", area=KEY, missing="drop").to_frame()["n_sample"].tolist() == [1, 1]
    with pytest.raises(sp.InputError, match=r"\['province', 'district'\] in 1 row|'province / district' in 1 row"):
        sp.direct(survey, "y", area=KEY)


def test_maps_find_labelled_areas_by_their_codes_and_joined_ones_by_their_parts(save):
    geopandas = pytest.importorskip("geopandas")
    codes = pd.DataFrame({"area": [3, 1, 2, 8, 5, 6, 7, 4]})
    points = geopandas.points_from_xy(range(8), range(8))

    def colours(estimates, columns):
        figure = estimates.map(geopandas.GeoDataFrame(columns, geometry=points))
        plt.close(figure)
        return figure.axes[0].collections[0].get_facecolors()

    wanted = colours(predict(fit(SURVEY, "y ~ x"), CENSUS), codes)
    labelled = predict(fit(save(SURVEY, "s.dta"), "y ~ x"), CENSUS)
    same(colours(labelled, codes), wanted)
    same(colours(labelled, codes.map(TOWNS.get)), wanted)
    same(colours(predict(sp.NestedError("y ~ x", area=KEY).fit(in_two(SURVEY)), in_two(CENSUS)), in_two(codes)), wanted)
