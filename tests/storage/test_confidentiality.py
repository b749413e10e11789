"""A saved fit holds only the columns that it must, and a result holds no respondent."""

import pickle
import zipfile

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import saeppl as sp
from tests.storage.cases import tables

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
SURVEY, CENSUS, _ = tables()
MODEL = sp.NestedError("y ~ x", area="town", transform="log")
QUICK = {"mse": None, "interval": None, "draws": 20, "seed": 1}


def contents(path):
    with zipfile.ZipFile(path) as archive:
        return b"".join(map(archive.read, archive.namelist()))


def found_in(content, values):
    """Count the values that are there as doubles."""
    return sum(np.float64(value).tobytes() in content for value in values)


@pytest.fixture(params=["frame", "file"])
def survey(request, tmp_path):
    if request.param == "frame":
        return SURVEY.set_axis([f"person-{number}" for number in SURVEY["id"]])
    SURVEY.to_csv(tmp_path / "survey.csv", index=False)
    return tmp_path / "survey.csv"


def test_a_saved_fit_holds_no_other_column_and_no_index(survey, tmp_path):
    fit, path = MODEL.fit(survey), tmp_path / "fit.saeppl"
    fit.save(path)
    assert found_in(contents(path), SURVEY["y"]) == len(SURVEY)
    assert found_in(contents(path), SURVEY["secret"]) == 0
    assert not any(text in contents(path) for text in (b"76543", b"person-", str(tmp_path).encode()))
    fit.save(path, keep="secret")
    assert found_in(contents(path), SURVEY["secret"]) == len(SURVEY)
    sp.load(path).save(path)
    assert found_in(contents(path), SURVEY["secret"]) == 0


@pytest.mark.parametrize(
    ("column", "population", "options"),
    [
        ("id", {"unit": "id"}, {}),
        ("people", {"weights": "people"}, {}),
        ("sex", {}, {"by": ["town", "sex"]}),
        ("w", {}, {"indicators": "headcount", "threshold": "w"}),
    ],
)
def test_a_prediction_that_needs_another_column_names_keep(survey, tmp_path, column, population, options):
    fit, path, census = MODEL.fit(survey), tmp_path / "fit.saeppl", sp.Population(CENSUS, **population)
    fit.save(path)
    with pytest.raises(sp.InputError, match=f"keep='{column}'"):
        sp.load(path).predict(census, **options, **QUICK)
    with pytest.raises(sp.InputError, match=f"keep='{column}'"):
        sp.load(path).save(path, keep=column)
    fit.save(path, keep=[column])
    found, wanted = (one.predict(census, **options, **QUICK).to_frame() for one in (sp.load(path), fit))
    assert_frame_equal(found, wanted, check_exact=True)


def test_a_column_that_the_survey_never_had_is_not_asked_for(tmp_path):
    fit, census = MODEL.fit(SURVEY.drop(columns="people")), sp.Population(CENSUS, weights="people")
    fit.save(tmp_path / "fit.saeppl")
    found, wanted = (one.predict(census, **QUICK).to_frame() for one in (sp.load(tmp_path / "fit.saeppl"), fit))
    assert_frame_equal(found, wanted, check_exact=True)


@pytest.mark.parametrize("options", [{}, {"by": "province"}, {"benchmark": "direct"}])
def test_results_hold_no_response(options, tmp_path):
    y = SURVEY["y"] + np.random.default_rng(0).random(len(SURVEY))
    fit = MODEL.fit(SURVEY.assign(y=y), weights="w")
    assert found_in(pickle.dumps(fit), y) == len(y)
    result = fit.predict(sp.Population(CENSUS, unit="id"), draws=20, replicates=40, seed=1, **options)
    result.save(tmp_path / "result.saeppl")
    for content in (pickle.dumps(result), contents(tmp_path / "result.saeppl")):
        assert found_in(content, [*y, *np.log(y)]) == 0
        assert found_in(content, result.to_frame()["estimate"]) == len(result.to_frame())
