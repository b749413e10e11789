"""A fit or a result that is saved, or pickled, and reopened is the one that it was."""

import datetime
import inspect
import pickle
import zipfile
from dataclasses import fields, is_dataclass
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal

import saeppl as sp
from saeppl.data.survey import Survey
from saeppl.families.base import Model
from saeppl.solvers.binding import FitState
from saeppl.storage.archive import Archive
from saeppl.storage.models import ModelReader, ModelWriter, arguments_of, public_classes
from saeppl.storage.values import Reader, Writer
from tests.storage.cases import CASES, CHAIN, SAMPLES, fay_herriot, tables

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
SURVEY, CENSUS, PANEL = tables()
QUICK = {"mse": None, "interval": None, "draws": 20, "seed": 1}


def assert_same(one, other):
    if callable(one):
        assert_array_equal(np.nan_to_num(one(), nan=-1.5), np.nan_to_num(other(), nan=-1.5))
    elif isinstance(one, pd.DataFrame):
        assert_frame_equal(one, other, check_exact=True)
    elif isinstance(one, pd.Series):
        assert_series_equal(one, other, check_exact=True)
    elif isinstance(one, pd.Index):
        assert_index_equal(one, other)
    else:
        assert one == other


def assert_same_results(one, other):
    for field in fields(sp.Estimates):
        assert_same(getattr(one, field.name), getattr(other, field.name))
    assert repr(one) == repr(other)


@pytest.mark.parametrize("name", CASES)
def test_a_fit_and_its_results_come_back_unchanged(name, tmp_path):
    case = CASES[name]
    fit = case.fit(tmp_path)
    options = {} if fit.engine == "gibbs" else {"interval": "normal", "replicates": 10, "mse": "bootstrap"}
    options |= {"mse": "conditional"} if name == "informative" else {}
    wanted = case.predict(fit, CENSUS, **options)
    assert_frame_equal(case.predict(pickle.loads(pickle.dumps(fit)), CENSUS, **options).to_frame(), wanted.to_frame())
    fit.save(tmp_path / "fit.saeppl", keep=case.keep)
    for source in tmp_path.glob("survey.*"):
        source.unlink()
    reopened = sp.load(tmp_path / "fit.saeppl", case.own)
    assert repr(reopened) == repr(fit)
    assert_same_results(case.predict(reopened, CENSUS, **options), wanted)
    wanted.save(tmp_path / "result.saeppl")
    assert_same_results(sp.load(tmp_path / "result.saeppl"), wanted)
    assert_same_results(pickle.loads(pickle.dumps(wanted)), wanted)
    reopened.save(tmp_path / "again.saeppl", keep=case.keep)
    first, second = (Archive.read(tmp_path / file).arrays for file in ("fit.saeppl", "again.saeppl"))
    assert first.keys() == second.keys()


def test_everything_that_a_fit_holds_is_stored_or_rebuilt():
    """Before adding a name here, follow "Changing the stored format" in CONTRIBUTING.md."""
    fit = fay_herriot().fit(PANEL[PANEL["year"] == 2021])
    stored = {"data", "method", "engine", "weights", "missing", "area_covariates"}
    assert set(inspect.signature(Model.fit).parameters) == {"self", *stored}
    rebuilt = {"_state", "method", "engine", "converged", "boundary", "_notes"}
    assert {*vars(fit), *inspect.get_annotations(sp.Fit)} - {"_ATTACHED", *sp.Fit._ATTACHED} == rebuilt
    assert {field.name for field in fields(FitState)} == {
        *("model", "survey", "binding", "psi", "method", "engine", "reopening_notes")
    }
    assert {field.name for field in fields(Survey)} == {
        *("sample", "areas", "area_column", "response_name", "coding", "columns", "sampling", "selection", "notes"),
        *("has_weights", "files", "groupings", "further", "known_geography", "area_covariates"),
        *("_table", "_uses", "_table_rows", "_as_fitted"),
    }


def test_every_public_class_is_stored_or_known_not_to_be_part_of_a_fit():
    classes = {name for name in sp.__all__ if inspect.isclass(getattr(sp, name))} - set(public_classes())
    errors = {"InputError", "ModelError", "SaepplWarning"}
    assert classes == {"AreaMeans", "Benchmark", "Population", "Table", "Fit", "Estimates", *errors}
    models = {kind for kind in public_classes().values() if issubclass(kind, Model)}
    assert models <= {type(case.model()) for case in CASES.values()}


@pytest.mark.parametrize("name", [name for name in public_classes() if "." in name and name != "effects.Custom"])
def test_every_effect_and_transformation_is_stored_with_its_arguments(name):
    kind = public_classes()[name]
    option = kind(**{field.name: 3.5 for field in fields(kind)}) if is_dataclass(kind) else kind(CHAIN)
    links = getattr(option, "_neighbours", None) and option._neighbours.links(pd.Index([1]), "town")
    again = ModelReader(ModelWriter(links).archive("fit", {"option": option})).contents()["option"]
    assert type(again) is kind
    assert arguments_of(again).keys() == arguments_of(option).keys()
    assert (again._neighbours.links(None, "town").weights != links.weights).nnz == 0 if links else again == option


def test_a_result_keeps_every_part_that_a_sample_has():
    """A renamed field would leave older files with a part that nothing reads."""
    for path in SAMPLES.glob("*/*.result.saeppl"):
        (stored,) = Archive.read(path).document["contents"]["results"]
        assert set(stored) <= {field.name.lstrip("_") for field in fields(sp.Estimates)}


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(["01", None, "Łódź", "=1"]),
        pd.Series([1, "1a", 2.5, None], dtype=object),
        pd.Series([1, None, 2**62 + 1, 4], dtype="Int64"),
        pd.Series([True, None, False, True], dtype="boolean"),
        pd.Series([0.1, None, np.inf, 4], dtype=pd.ArrowDtype(pa.float64())),
        pd.Series(["a", None, "b", "a"], dtype="string"),
        pd.Series(pd.Categorical(["b", "a", None, "b"], ["b", "unused", "a"], ordered=True)),
        pd.Series(pd.cut([1, 5, 9, 20], [0, 4, np.inf])),
        pd.Series(pd.period_range("2020Q1", periods=4, freq="Q")),
        pd.Series(pd.date_range("2020-01-01", periods=4, tz="UTC")),
        pd.Series(pd.date_range("2020-01-01", periods=4)),
        pd.Series([datetime.date(2020, 1, day) for day in range(1, 5)]),
        pd.Series([Decimal("1.10"), (1, "a"), b"\xff", Decimal(3)]),
    ],
    ids=lambda column: str(column.dtype),
)
def test_columns_of_any_type_are_stored_exactly(column, tmp_path):
    frame = pd.DataFrame({"type": column, 7: column})
    with (tmp_path / "t.saeppl").open("wb") as file:
        Writer().archive("table", {"frame": frame, "other": {"type": np.nan, 3: ()}}).write(file)
    found = Reader(Archive.read(tmp_path / "t.saeppl")).contents()
    assert_frame_equal(found["frame"], frame, check_exact=True)
    assert repr(found["other"]) == "{'type': nan, 3: ()}"


def test_neighbours_from_boundaries_are_stored_as_links(tmp_path):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    squares = [shapely.box(at % 4, at // 4, at % 4 + 1, at // 4 + 1) for at in range(14)]
    path = tmp_path / "towns.geojson"
    geopandas.GeoDataFrame({"code": range(1, 15)}, geometry=squares, crs=4326).to_file(path)
    fit = fay_herriot(effect=sp.effects.SAR(path, key="code")).fit(PANEL[PANEL["year"] == 2021])
    fit.save(tmp_path / "fit.saeppl")
    path.unlink()
    assert b"geojson" not in zipfile.ZipFile(tmp_path / "fit.saeppl").read("saeppl.json")
    further = pd.DataFrame({"town": [13, 14], "x": [0.1, -0.4]})
    assert_same(sp.load(tmp_path / "fit.saeppl").predict(further, **QUICK)._table, fit.predict(further, **QUICK)._table)


def test_direct_estimates_are_saved_with_others_and_can_still_be_modelled(tmp_path):
    direct = sp.direct(SURVEY, "y", area=["province", "district"], weights="w", seed=1)
    direct.save(tmp_path / "direct.saeppl", sp.direct(SURVEY, "y", area="province", seed=1))
    first, second = sp.load(tmp_path / "direct.saeppl")
    assert_same_results(first, direct)
    assert len(second.to_frame()) == 2
    fit = sp.FayHerriot("estimate ~ 1", area="area", variance="mse").fit(first)
    fit.save(tmp_path / "fit.saeppl")
    assert_same_results(sp.load(tmp_path / "fit.saeppl").predict(**QUICK), fit.predict(**QUICK))


def test_a_reopened_fit_gives_its_checks_and_its_criteria(tmp_path):
    fit = sp.NestedError("y ~ x + sex", area="town", transform="log").fit(pa.Table.from_pandas(SURVEY))
    fit.save(tmp_path / "fit.saeppl")
    reopened = sp.load(tmp_path / "fit.saeppl")
    assert reopened.aic == fit.aic
    assert repr(reopened.diagnostics()) == repr(fit.diagnostics())
    assert repr(reopened.check_population(CENSUS)) == repr(fit.check_population(CENSUS))
