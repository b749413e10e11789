"""Anything that can be estimated can be saved, and a map is joined on the right column."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import saeppl as sp
from tests.data.samples import fit, predict, tables

READERS = {".csv": pd.read_csv, ".parquet": pd.read_parquet, ".xlsx": partial(pd.read_excel, engine="openpyxl")}


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize("crossed", [False, True])
@pytest.mark.parametrize(
    ("labels", "written"),
    [
        (pd.cut([1, 5], [0, 2, 9]), ["(0, 2]", "(2, 9]"]),
        (pd.Series([603710000001.0, 603710000002.0]), ["603710000001", "603710000002"]),
        (pd.Series([7, "North"]), ["7", "North"]),
        (pd.period_range("2020", periods=2, freq="Q"), ["2020Q1", "2020Q2"]),
        (pd.Series([(1, "a"), (2, "b")]), ["(1, 'a')", "(2, 'b')"]),
    ],
)
@pytest.mark.filterwarnings("ignore:The formula lacks")
def test_groups_of_any_type_are_saved_under_their_labels(tmp_path, labels, written, crossed, suffix):
    survey, census = tables()
    census["band"] = pd.Series(labels).iloc[census["id"] % 2].reset_index(drop=True)
    fitted, path = fit(survey), tmp_path / f"estimates{suffix}"
    results = [predict(fitted, census, by=["band", "group"] if crossed else "band")]
    results[0].save(path, *[predict(fitted, census)] * crossed)
    table = READERS[suffix](path, **({} if suffix == ".parquet" else {"dtype": str}))
    assert sorted(set(table["band" if crossed else "area"].dropna().astype(str))) == written


@pytest.mark.filterwarnings("ignore:The formula lacks")
def test_a_column_name_is_not_written_as_a_formula(tmp_path):
    survey, census = tables()
    found = predict(fit(survey), census.assign(**{"=1+1": census["id"] % 2}), by=["=1+1", "group"])
    with pytest.warns(sp.SaepplWarning, match="apostrophe"):
        found.save(tmp_path / "estimates.csv")
    assert "'=1+1" in pd.read_csv(tmp_path / "estimates.csv").columns


@pytest.mark.parametrize("name", ["AREA", "code"])
def test_a_map_is_never_joined_on_a_row_number_that_matches_by_chance(name):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    from saeppl.data.places.boundaries import positions_of

    codes = [3, 1, 4, 2, 9]
    boxes = [shapely.box(index, 0, index + 1, 1) for index in range(5)]
    shapes, areas = (
        geopandas.GeoDataFrame({"OBJECTID": range(1, 6), name: codes}, geometry=boxes),
        pd.Index(range(1, 6)),
    )
    if name == "AREA":
        assert np.array_equal(positions_of(shapes, areas, None, ["area"]), [2, 0, 3, 1, -1])
    else:
        with pytest.raises(sp.InputError, match=r"'OBJECTID', 'code'.*key="):
            positions_of(shapes, areas, None, ["area"])
    with pytest.warns(sp.SaepplWarning, match="only numbers their rows"):
        positions_of(shapes.drop(columns=name), areas, None, ["area"])
