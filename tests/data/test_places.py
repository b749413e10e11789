"""Neighbours and times, in the forms that people have them."""

import datetime
import re

import geopandas
import numpy as np
import pandas as pd
import polars
import pytest
import shapely

import saeppl as sp
from saeppl.data.labels import Joined
from saeppl.data.places.geography import Geography
from saeppl.data.places.neighbours import Neighbours
from saeppl.data.places.times import Times, find_time, latest
from saeppl.errors import Remark

PAIRS = [(0, 1), (1, 2), (2, 3), (3, 4), (0, 4), (1, 3)]
MATRIX = np.zeros((5, 5), dtype=int)
MATRIX[tuple(np.transpose(PAIRS))] = 1
MATRIX += MATRIX.T
NAMES = ["Ayr", "Bute-West", "Côte d'Or", "Down Town", "Elgin"]
JOINED = [Joined(parts, ("province", "district")) for parts in [("N", 1), ("N", 2), ("S", 1), ("S", 2), ("S", 3)]]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def geography(given, codes=NAMES, key=None):
    return Geography.of(pd.Index(codes), "area", Neighbours(given, key))


def adjacency(given, codes=NAMES, key=None):
    """Return the matrix in the order of the codes, having checked that the map has no other area."""
    found = geography(given, codes, key)
    assert len(found.areas) == len(codes)
    return found.adjacency.toarray()[np.ix_(found.surveyed, found.surveyed)]


def warnings_of(given, codes=NAMES):
    return " ".join(note for note in geography(given, codes).notes if not isinstance(note, Remark))


def csv(frame, **options):
    frame.to_csv("neighbours.csv", **options)
    return "neighbours.csv"


def excel(frame, **options):
    frame.to_excel("neighbours.xlsx", **options)
    return "neighbours.xlsx"


def pairs_of(codes):
    return pd.DataFrame([(codes[one], codes[other]) for one, other in PAIRS], columns=["one", "other"])


def lists_of(matrix):
    return {code: list(row.index[row > 0]) for code, row in matrix.iterrows()}


def as_r_writes(matrix):
    return csv(matrix.rename(columns=lambda code: re.sub(r"^(?=\d)", "X", re.sub(r"\W", ".", str(code)))), quoting=2)


FORMS = {
    "frame": lambda pairs, _: pairs,
    "array": lambda pairs, _: pairs.to_numpy(),
    "polars": lambda pairs, _: polars.from_pandas(pairs),
    "both ways": lambda pairs, _: [*pairs.to_numpy().tolist(), *pairs.to_numpy()[:, ::-1].tolist()],
    "csv with row numbers": lambda pairs, _: csv(pairs),
    "csv without a header": lambda pairs, _: csv(pairs, index=False, header=False),
    "csv with pandas' own header": lambda pairs, _: csv(pairs.set_axis([0, 1], axis=1), index=False),
    "excel": lambda pairs, _: excel(pairs, index=False),
    "excel without a header": lambda pairs, _: excel(pairs, index=False, header=False),
    "dict": lambda _, matrix: lists_of(matrix),
    "lists in cells": lambda _, matrix: csv(
        pd.Series(lists_of(matrix)).map(lambda own: ", ".join(map(str, own))).rename("next to").rename_axis("code")
    ),
    "shuffled matrix": lambda _, matrix: matrix.iloc[::-1, [2, 0, 1, 4, 3]] > 0,
    "matrix from R": lambda _, matrix: as_r_writes(matrix),
    "matrix with only a header": lambda _, matrix: csv(matrix, index=False),
    "matrix without zeros": lambda _, matrix: excel(matrix.where(matrix > 0)),
    "matrix with decimal commas": lambda _, matrix: csv(matrix / 4, sep=";", decimal=","),
}


@pytest.mark.parametrize("codes", [NAMES, [1, 2, 3, 4, 10], ["01", "02", "03", "04", "10"]], ids=lambda codes: codes[0])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_map(form, codes):
    given = FORMS[form](pairs_of(codes), pd.DataFrame(MATRIX, codes, codes))
    np.testing.assert_array_equal(adjacency(given, codes), MATRIX)


def test_codes_that_lost_their_zeros_still_match():
    codes = ["01", "02", "03", "04", "10"]
    np.testing.assert_array_equal(adjacency(pairs_of(codes).astype({"other": int}), codes), MATRIX)
    assert list(geography(pairs_of(codes).astype(int), codes).areas) == codes


@pytest.mark.parametrize(
    "given",
    [
        pairs_of(list(map(str, JOINED))),
        [(JOINED[one].parts, JOINED[other].parts) for one, other in PAIRS],
        pd.DataFrame([JOINED[one].parts + JOINED[other].parts for one, other in PAIRS], columns=list("abcd")),
        pd.DataFrame(MATRIX, *[pd.MultiIndex.from_tuples([code.parts for code in JOINED])] * 2),
    ],
)
def test_codes_of_several_columns(given):
    np.testing.assert_array_equal(adjacency(given, JOINED), MATRIX)


def test_names_with_spaces_are_not_taken_for_lists():
    codes = ["North", "North East", "South", "South East"]
    found = adjacency([("North", "North East"), ("South", "South East")], codes)
    np.testing.assert_array_equal(found, np.kron(np.eye(2), [[0, 1], [1, 0]]))


@pytest.mark.parametrize("name", ["weight", "weights"])
def test_weights_are_kept(name):
    pairs = pd.DataFrame({"from": ["a", "a"], "to": ["b", "c"], name: [1, 3]})
    np.testing.assert_allclose(geography(pairs, list("abc")).row_standardised.toarray()[0], [0, 0.25, 0.75])


def test_pairs_that_are_partly_one_way_hold_both_ways_with_a_warning():
    given = [*pairs_of(NAMES).to_numpy().tolist(), NAMES[1::-1]]
    assert "5 pairs in one direction only" in warnings_of(given)
    np.testing.assert_array_equal(adjacency(given), MATRIX)
    assert not warnings_of(pairs_of(NAMES))


def test_an_asymmetric_matrix_serves_only_sar():
    found = geography(pd.DataFrame(np.triu(MATRIX), NAMES, NAMES))
    np.testing.assert_allclose(found.row_standardised.toarray()[0], [0, 0.5, 0, 0, 0.5])
    with pytest.raises(sp.InputError, match=r"6 pairs in one direction only.*Only SAR"):
        _ = found.adjacency


def test_islands_and_components():
    codes, pairs = list("abcde"), [("a", "b"), ("c", "d")]
    assert "lack 1 area of the survey: 'e'. Each was taken for an island" in warnings_of(pairs, codes)
    listed = geography(csv(pd.DataFrame([*pairs, ("e", None)], columns=["from", "to"]), index=False), codes)
    assert listed.notes == ["The neighbours form 2 connected groups of areas and 1 island ('e')."]
    assert listed.components.tolist() == [0, 0, 1, 1, 2]


def test_a_pair_that_lost_a_code_is_warned_of():
    assert "list 'Ayr' beside an empty cell" in warnings_of([*pairs_of(NAMES).to_numpy().tolist(), [None, "Ayr"]])


def test_an_empty_file_is_named(tmp_path):
    (tmp_path / "empty.csv").touch()
    with pytest.raises(sp.InputError, match="is empty"):
        geography("empty.csv")


def test_a_misspelt_code_is_pointed_out():
    pairs = pairs_of(NAMES).to_numpy().tolist()
    assert "'Elgon' is not a misspelling of 'Elgin'" in warnings_of([*pairs, ["Ayr", "Elgon"]])
    assert not warnings_of([*pairs, ["Ayr", "Fife"]])
    assert "no row in the survey: 'Fife'" in geography([*pairs, ["Ayr", "Fife"]]).notes[0]


def test_a_first_row_that_may_be_a_header_is_warned_of():
    codes = list(range(5))
    assert "was taken for a pair" in warnings_of(csv(pairs_of(codes), index=False, header=False), codes)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (pairs_of(list("vwxyz")), "lack 5 areas of the survey.*other codes, such as 'v'"),
        (pd.DataFrame(MATRIX, NAMES, NAMES).iloc[:4, :4], "lack 1 area of the survey: 'Elgin'"),
        (pd.DataFrame(MATRIX), "has no labels"),
        (MATRIX, "Label an array"),
        (pd.DataFrame(-MATRIX, NAMES, NAMES), "must be zero or positive"),
        (pairs_of(NAMES).assign(length=2), "Give two columns of area codes"),
        ([*pairs_of(NAMES).to_numpy().tolist(), ["AYR", "Elgin"]], "differ only in case"),
        ([], "No two areas are neighbours"),
        ("absent.shp", "'absent.shp' does not exist"),
    ],
)
def test_faults_are_named(given, message):
    with pytest.raises(sp.InputError, match=message):
        geography(given)


@pytest.fixture
def shapes():
    """A row of squares, with hairline gaps. The first area also has the last square, which closes a ring."""
    squares = [shapely.box(at + 1e-9, 0, at + 1, 1) for at in range(6)]
    return geopandas.GeoDataFrame({"name": [*NAMES, NAMES[0]]}, geometry=squares, crs=3857)


@pytest.mark.parametrize("form", ["rows", "dissolved", "series", "columns", ".geojson", ".shp", ".parquet"])
def test_boundaries_with_an_area_in_two_parts(shapes, form):
    whole = shapes.dissolve("name")
    parts = shapes.assign(province=list("NNSSSN"), district=[1, 2, 1, 2, 3, 1])
    given = {"rows": shapes, "dissolved": whole, "series": whole.geometry, "columns": parts}.get(form, f"map{form}")
    if isinstance(given, str):
        (whole.to_parquet if form == ".parquet" else whole.to_file)(given)
    ring = np.roll(np.eye(5), 1, axis=1)
    np.testing.assert_array_equal(adjacency(given, JOINED if form == "columns" else NAMES), ring + ring.T)


def test_an_area_without_a_shape_is_an_error(shapes):
    shapes.loc[3, "geometry"] = None
    with pytest.raises(sp.InputError, match="lack 1 area of the survey: 'Down Town'"):
        geography(shapes)


@pytest.mark.parametrize(
    ("times", "steps"),
    [
        ([2010, 2012, 2016], [0, 1, 3]),
        (["2019Q4", "2020Q1", "2020Q3"], [0, 1, 3]),
        (["Q4 2019", "Q1 2020"], [0, 1]),
        (["Dec 2019", "Jan 2020", "Feb 2020"], [0, 1, 2]),
        (["2019-12", "2020-01", "2020-02"], [0, 1, 2]),
        ([2020, 2020.083, 2020.167], [0, 1, 2]),
        (["2019/20", "2020/21"], [0, 1]),
        (["wave 9", "wave 10"], [0, 1]),
        ([datetime.date(2020, 1, 31), datetime.date(2020, 2, 29), datetime.date(2020, 3, 31)], [0, 1, 2]),
        (list(pd.to_datetime(["2020-01-01", "2020-01-15", "2020-02-12"])), [0, 1, 3]),
        (list(pd.period_range("2019Q4", periods=3, freq="Q")), [0, 1, 2]),
    ],
)
def test_times_are_put_in_order_on_even_steps(times, steps):
    line = Times.of("when", times[::-1])
    assert list(line.labels) == times and line.steps.tolist() == steps
    assert bool(line.notes) == (steps[-1] >= len(steps))
    assert latest(pd.Index(times[::-1])) == 0
    assert find_time(pd.Index(times), str(times[1])) == 1 and find_time(pd.Index(times), "never") == -1


@pytest.mark.parametrize(
    ("surveyed", "further", "message"),
    [
        (["01/02/2020", "01/03/2020"], [], "no order that can be read"),
        (["2019Q5", "2020Q2"], [], "no order that can be read"),
        (["2019Q1", "2019-Q1", "2019Q2"], [], "spells one time in several ways"),
        ([2010, 2012], [2013], "fall between the steps"),
        ([2010], [], "has one time"),
    ],
)
def test_unusable_times_are_refused(surveyed, further, message):
    with pytest.raises(sp.InputError, match=message):
        Times.of("when", surveyed, further)


@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
def test_a_population_with_further_times_and_an_island_leaves_the_rest_alone():
    rng = np.random.default_rng(0)
    population = pd.MultiIndex.from_product([[*NAMES, "Fife"], range(2016, 2023)], names=["area", "year"]).to_frame()
    survey = population[population["year"].isin([2017, 2018, 2020, 2021]) & (population["area"] != "Fife")]
    survey = survey.assign(y=rng.normal(size=(5, 4)).cumsum(axis=1).ravel(), v=0.1)
    effect = sp.effects.ICAR(pairs_of(NAMES))
    fit = sp.FayHerriot("y ~ 1", area="area", variance="v", time="year", rho_time=0.7, effect=effect).fit(survey)
    own, wider = (
        fit.predict(table, interval=None).to_frame().set_index(["area", "time"]) for table in (None, population)
    )
    pd.testing.assert_frame_equal(wider.loc[own.index, ["estimate", "mse"]], own[["estimate", "mse"]])
    assert len(wider) == 42 and (wider.drop(own.index)["mse"] > own["mse"].max()).all()
