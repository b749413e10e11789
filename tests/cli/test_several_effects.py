"""The flags for clusters, slopes and two-part models, and a user's own model from a file."""

import html
import runpy
from pathlib import Path

import pandas as pd
import pytest

import saeppl as sp
from saeppl.cli.flags import terms_from

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")

FORMULA = "income ~ age + urban"
MODELS = """
import pymc as pm
import saeppl as sp

@sp.model
def logged(data):
    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
    mu = data.x @ pm.Normal("beta", 0, 10, dims="term") + u[data.area]
    pm.LogNormal("y", mu, pm.HalfNormal("sigma_e"), observed=data.y)

@sp.model
def mistyped(data):
    pm.Normall("u", dims="area")

def two_fold(formula, *, area, cluster):
    return sp.NestedError(formula, area=area, cluster=cluster)

def undecorated(data):
    pass
"""


@pytest.fixture
def tables(tables, tmp_path):
    survey, census = (table.assign(psu=table["household"] % 4) for table in tables)
    survey["spent"] = survey["income"].where(survey["household"] % 3 > 0, 0)
    survey["spends"] = (survey["spent"] > 0).astype(int)
    survey.to_csv(tmp_path / "survey.csv", index=False)
    census.to_csv(tmp_path / "census.csv", index=False)
    (tmp_path / "mine.py").write_text(MODELS)
    return survey, census


def assert_as_library(estimate, tables, flags, model, **population):
    wanted = model.fit(tables[0]).predict(sp.Population(tables[1], **population), draws=40, replicates=10, seed=3)
    result = estimate(f"{flags} --replicates 10 --out out.parquet")
    assert result.status == 0, result.err
    found = pd.read_parquet("out.parquet").drop(columns="reliability")
    pd.testing.assert_frame_equal(found, wanted.to_frame(), check_dtype=False, rtol=1e-6)


def nested(**options):
    return sp.NestedError(FORMULA, area="district", **options)


@pytest.mark.parametrize(
    ("flags", "model", "population"),
    [
        ("--cluster-effect psu", nested(cluster="psu"), {}),
        ("--cluster-effect psu --cluster-codes own", nested(cluster="psu"), {"cluster_codes": "own"}),
        ("--slopes age,urban", nested(slopes=["age", "urban"]), {}),
        ("--error-variance urban", nested(error_variance="urban"), {}),
        (
            "--model two-part --formula spent~age --zero urban",
            sp.TwoPart("spent~age", area="district", zero="urban"),
            {},
        ),
        ("--model logit --formula spends~age", sp.Logit("spends~age", area="district"), {}),
        ("--model mine.py:two_fold --cluster-effect psu", nested(cluster="psu"), {}),
        ("--model mine.py:two_fold --group cluster=psu", nested(cluster="psu"), {}),
    ],
)
def test_flags_give_what_the_library_gives(estimate, tables, flags, model, population):
    assert_as_library(estimate, tables, flags, model, **population)


def test_slopes_are_split_only_between_terms():
    assert terms_from(["age, C(a, Sum)", "`x,y`"], "slopes") == ["age", "C(a, Sum)", "`x,y`"]


def test_a_model_from_a_file(estimate, tables):
    model = runpy.run_path("mine.py")["logged"](FORMULA, area="district")
    assert_as_library(estimate, tables, "--model mine.py:logged --report report.html", model)
    assert "--model mine.py:logged" in Path("report.html").read_text(encoding="utf-8")


def test_the_report_of_a_model_with_several_effects_says_how_to_repeat_it(estimate):
    flags = "--cluster-effect psu --slopes age --cluster-codes own --replicates 10 --report report.html"
    assert estimate(flags).status == 0
    page = html.unescape(Path("report.html").read_text(encoding="utf-8"))
    for text in (flags, "cluster='psu', slopes='age'", "cluster_codes", "sigma2_slope", "sigma2_v"):
        assert text in page


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model absent.py:logged", "there is no such file"),
        ("--model mine.py", "as in mine.py:my_model"),
        ("--model mine.py:loged", "Did you mean 'logged'"),
        ("--model mine.py:undecorated", "is not a model"),
        ("--model mine.py:mistyped", "Line 13 of 'mine.py' raised AttributeError"),
        ("--model failing.py:logged", "Line 2 of 'failing.py' raised ZeroDivisionError"),
        ("--model unfinished.py:logged", "Line 1 of 'unfinished.py' raised SyntaxError"),
        ("--model mine.py:logged --transform log", "--transform has no effect with --model mine.py:logged"),
        ("--model mine.py:logged --cluster-effect psu", "--cluster-effect"),
        ("--model mine.py:two_fold", "needs --cluster-effect"),
        ("--model mine.py:two_fold --group cluster", "--group takes NAME=COLUMN"),
        ("--model mine.py:two_fold --group cluster=psu --cluster-effect psu", "Keep one"),
        ("--group school=psu", "--group has no effect with --model nested-error"),
        ("--zero age", "--zero has no effect with --model nested-error"),
        ("--cluster-codes own", "--cluster-codes own is for a model with --cluster-effect"),
        ("--slopes height", "--slopes names 'height'"),
    ],
)
def test_refusals(estimate, flags, message):
    Path("failing.py").write_text("\n1 / 0\n")
    Path("unfinished.py").write_text("def logged(:\n")
    result = estimate(flags)
    assert result.status == 1 and message in result.err
