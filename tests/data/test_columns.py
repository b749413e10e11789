"""Missing values, stray text, and the names and types of columns."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import saeppl as sp
from tests.data.samples import estimates, fit, predict, table

GAPS = [
    ("area", object, None),
    ("area", object, " "),
    ("area", "string", pd.NA),
    ("x", float, np.nan),
    ("x", "Float64", pd.NA),
    ("x", object, None),
    ("x", object, ""),
    ("group", object, None),
    ("group", object, ""),
    ("group", "category", np.nan),
]


def spoil(frame, column, kind, value, rows=(3, 20)):
    frame = frame.astype({column: kind})
    frame.loc[list(rows), column] = value
    return frame


@pytest.mark.parametrize("gap", [*GAPS, ("y", float, np.nan)])
def test_missing_values_in_the_survey_are_an_error_or_dropped_on_request(survey, census, gap):
    spoilt = spoil(survey, *gap)
    with pytest.raises(sp.InputError, match=f"'{gap[0]}' in 2 rows.*missing='drop'"):
        fit(spoilt)
    with pytest.warns(sp.SaepplWarning, match=f"Dropped 2 survey rows.*'{gap[0]}'"):
        found = estimates(spoilt, census, missing="drop")
    assert_allclose(found, estimates(survey.drop([3, 20]), census))


@pytest.mark.parametrize("gap", GAPS)
def test_census_rows_are_never_dropped(survey, census, gap):
    with pytest.raises(sp.InputError, match=f"population has missing values: '{gap[0]}' in 2 rows"):
        estimates(survey, spoil(census, *gap), missing="drop")


def test_nan_in_an_arrow_column_is_missing(survey):
    x = pd.arrays.ArrowExtensionArray(pa.array(survey["x"].mask(survey.index == 3).to_numpy()))
    with pytest.raises(sp.InputError, match="missing values: 'x' in 1 row"):
        fit(survey.assign(x=x))


def test_dropped_rows_take_their_weights_with_them(survey, census):
    population = sp.Population(census.drop(survey["id"]), weights="people", excludes_sample=True)
    with pytest.warns(sp.SaepplWarning, match="Dropped 2"):
        dropped = fit(spoil(survey, "x", float, np.nan), missing="drop", error_weights="people")
    assert_frame_equal(table(dropped, population), table(fit(survey.drop([3, 20]), error_weights="people"), population))


def test_unused_columns_do_not_matter(survey, census):
    found = estimates(survey.assign(people=np.nan, note=None), census.assign(y="n/a", people=-1))
    assert_allclose(found, estimates(survey, census))


@pytest.mark.parametrize("stray", ["n/a", ".", "1,234"])
@pytest.mark.parametrize("column", ["x", "y"])
def test_a_stray_word_in_a_numeric_column_is_named(survey, column, stray, tmp_path):
    spoilt = spoil(survey, column, object, stray, rows=[5])
    spoilt.to_csv(tmp_path / "survey.csv", index=False)
    for data in (spoilt, tmp_path / "survey.csv"):
        with pytest.raises(sp.InputError, match=f"'{column}' of the survey.*'{stray}' in 1 row"):
            fit(data)


def test_a_numeric_column_that_is_mostly_a_word_is_not_a_category(survey):
    with pytest.raises(sp.InputError, match="looks numeric but has 'n/a' in 40 rows"):
        fit(spoil(survey, "x", object, "n/a", rows=range(40)))


@pytest.mark.parametrize("stray", ["n/a", np.inf])
def test_a_stray_value_in_the_census_is_named(survey, census, stray):
    with pytest.raises(sp.InputError, match=f"'x' of the population.*{stray}.* in 2 rows"):
        estimates(survey, spoil(census, "x", object, stray))


def test_dates_are_not_taken_for_numbers(survey, census):
    def dated(frame):
        return frame.assign(x=pd.to_datetime(frame["id"], unit="D"))

    with pytest.raises(sp.InputError, match="'x' of the survey holds dates"):
        fit(dated(survey))
    with pytest.raises(sp.InputError, match="'x' of the population must hold finite numbers"):
        estimates(survey, dated(census))


@pytest.mark.parametrize("value", [0, -1])
def test_weights_of_zero_or_below_name_the_area(survey, census, value):
    with pytest.raises(sp.InputError, match=r"'people' of the survey.*2 rows, in area 'A', 'C'"):
        fit(spoil(survey, "people", int, value), error_weights="people")
    with pytest.raises(sp.InputError, match=r"'people' of the population.*1 row, in area 'H'"):
        predict(fit(survey), sp.Population(spoil(census, "people", int, value, rows=[450]), weights="people"))


@pytest.mark.filterwarnings("ignore:The model does not fit")  # a normal model of zeros and ones
@pytest.mark.parametrize("kind", [bool, "boolean", "int8", "Int64"])
def test_a_boolean_or_integer_response_is_never_truncated(survey, census, kind):
    rich = survey["y"] > survey["y"].median()
    population = sp.Population(census, unit="id")
    options = {"indicators": ["mean", "q90"], "mse": "bootstrap"}
    found = table(fit(survey.assign(y=rich.astype(kind))), population, **options)
    assert_frame_equal(found, table(fit(survey.assign(y=rich.astype(float))), population, **options))
    assert (found["estimate"] % 1 != 0).all()


def test_names_with_spaces_and_accents(survey, census):
    names = {"y": "revenu du ménage", "x": "âge (ans)", "group": "niveau d'études", "area": "région code"}
    model = sp.NestedError("`revenu du ménage` ~ center(`âge (ans)`) + C(`niveau d'études`)", area="région code")
    found = table(model.fit(survey.rename(columns=names)), census.rename(columns=names))
    assert_allclose(found["estimate"], estimates(survey, census))


def test_a_misspelt_column_gets_the_nearest_name(survey, census):
    with pytest.raises(sp.InputError, match=r"survey has no column 'gruop'\. Did you mean 'group'"):
        fit(survey, "y ~ gruop")
    with pytest.raises(sp.InputError, match=r"population has no column 'group'\. Did you mean 'Group'"):
        estimates(survey, census.rename(columns={"group": "Group"}))


@pytest.mark.parametrize("form", ["polars", "arrow", "arrow-backed", "parquet", "csv"])
def test_every_kind_of_table_gives_the_same_result(survey, census, form, tmp_path):
    def convert(frame, name):
        path = tmp_path / f"{name}.{form}"
        if form == "polars":
            return pl.from_pandas(frame).with_columns(pl.col("group").cast(pl.Categorical))
        if form == "arrow":
            return pa.Table.from_pandas(frame)
        if form == "arrow-backed":
            return frame.convert_dtypes(dtype_backend="pyarrow")
        getattr(frame, f"to_{form}")(path, index=False)
        return str(path)

    def run(survey, census):
        population = sp.Population(census, unit="id", weights="people")
        return table(fit(survey, transform="log"), population, indicators=["mean", "gini"])

    assert_frame_equal(run(convert(survey, "s"), convert(census, "c")), run(survey, census), check_dtype=False)


def test_editing_the_frame_after_the_fit_changes_nothing(survey, census):
    fitted, population = fit(survey), sp.Population(census, unit="id")
    before = table(fitted, population)
    survey.loc[:, ["id", "y"]] = 0
    assert_frame_equal(table(fitted, population), before)


def test_a_survey_file_that_changed_after_the_fit_is_not_read_again(survey, census, tmp_path, monkeypatch):
    population = sp.Population(census, weights="people", excludes_sample=True)
    monkeypatch.chdir(tmp_path)
    survey.to_parquet("survey.parquet")
    fitted = fit("survey.parquet")
    monkeypatch.chdir(tmp_path.parent)
    assert_frame_equal(table(fitted, population), table(fit(survey), population))
    survey.sort_values(["area", "x"]).to_parquet(tmp_path / "survey.parquet")
    with pytest.raises(sp.InputError, match="changed since the fit"):
        predict(fitted, population)
