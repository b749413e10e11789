"""Damaged, newer and edited files, and models that are not the one that was saved."""

import io
import json
import pickle
import zipfile
from functools import partial

import numpy as np
import pytest

import saeppl as sp
from tests.storage.cases import SAMPLES, fay_herriot, own_area_graph, own_areas, own_units, tables

SURVEY, CENSUS, PANEL = tables()
AREAS = PANEL[PANEL["year"] == 2021]
SAMPLE = SAMPLES / "format-1"


@pytest.fixture
def edited(tmp_path):
    """A function that copies a sample with some text of its document, or some of its parts, replaced."""

    def edited(name, old="", new="", parts=lambda name, content: content):
        with zipfile.ZipFile(SAMPLE / f"{name}.saeppl") as source, zipfile.ZipFile(tmp_path / "e.saeppl", "w") as copy:
            text = json.dumps(json.loads(source.read("saeppl.json")))
            assert old in text
            copy.writestr("saeppl.json", text.replace(old, new, 1))
            for part in set(source.namelist()) - {"saeppl.json"}:
                if (content := parts(part, source.read(part))) is not None:
                    copy.writestr(part, content)
        return tmp_path / "e.saeppl"

    return edited


def test_a_file_that_is_cut_short_or_has_a_changed_byte_is_never_misread(tmp_path):
    content, path = (SAMPLE / "fay-herriot.saeppl").read_bytes(), tmp_path / "fit.saeppl"
    wanted, refused = repr(sp.load(SAMPLE / "fay-herriot.saeppl")), 0
    for length in (0, 1, 100, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:length])
        with pytest.raises(sp.InputError, match="damaged or incomplete"):
            sp.load(path)
    for at in range(0, len(content), 37):
        path.write_bytes(content[:at] + bytes([content[at] ^ 0x10]) + content[at + 1 :])
        try:
            assert repr(sp.load(path)) == wanted  # some bytes of a zip archive mean nothing
        except sp.InputError:
            refused += 1
    assert refused > len(content) / 37 / 2


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("fay-herriot", '"format": 1', '"format": 2', "stored format 2.*Upgrade"),
        ("fay-herriot", '"kind": "fit"', '"kind": "study"', "kind 'study'.*newer"),
        ("fay-herriot", '"FayHerriot"', '"Newest"', "class 'Newest'.*newer"),
        ("fay-herriot", '"FayHerriot"', '"Table"', "class 'Table'"),
        ("fay-herriot", '"back_transform"', '"novelty"', "argument 'novelty' of FayHerriot.*newer"),
        ("fay-herriot", '"adjusted-reml"', '"novel"', "method 'novel'.*newer"),
        ("fay-herriot", '"missing"', '"extra": 1, "missing"', "part 'extra'.*newer"),
        ("fay-herriot", '"type": "range"', '"type": "tensor"', "type 'tensor'.*newer"),
        ("fay-herriot", '"method": "adjusted-reml", ', "", "damaged"),
        ("fay-herriot", '"params"', '"parms"', "damaged"),
        ("fay-herriot", "{", "[", "damaged"),
        ("custom-effect", '"Gumbel"', '"sample"', "not one of this PyMC's distributions"),
        ("space-time.result", '"failed_replicates"', '"novelty"', "part 'novelty'.*newer"),
    ],
)
def test_contents_that_are_newer_or_broken_are_named(edited, name, old, new, message):
    with pytest.raises(sp.InputError, match=message):
        sp.load(edited(name, old, new))


def test_absent_and_pickled_arrays_are_refused(edited):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}], dtype=object), allow_pickle=True)
    for parts in (lambda name, content: None, lambda name, content: pickled.getvalue()):
        with pytest.raises(sp.InputError, match="damaged"):
            sp.load(edited("fay-herriot", parts=parts))


def test_other_files_are_not_taken_for_saved_ones(tmp_path):
    (tmp_path / "fit.pkl").write_bytes(pickle.dumps(1))
    zipfile.ZipFile(tmp_path / "empty.zip", "w").close()
    for name, message in [("fit.pkl", "not a fit"), ("empty.zip", "not a fit"), ("none", "no file"), (".", "folder")]:
        with pytest.raises(sp.InputError, match=message):
            sp.load(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("fay-herriot", "y ~ x", "y ~ I(x + len(str(open('ran', 'w'))))"),
        ("fay-herriot", "y ~ x", "I(y + len(str(np.save('ran', y)))) ~ x"),
        ("fay-herriot", "y ~ x", "y ~ {x + len(str((x).to_csv('ran')))}"),
        ("fay-herriot", "y ~ x", "y ~ I(x + eval('0'))"),
        ("fay-herriot", "y ~ x", "y ~ I(np.lib.stride_tricks.as_strided(x))"),
        ("fay-herriot", "y ~ x", "y ~ center(x, _state=1)"),
        ("fay-herriot", "y ~ x", "y ~ center(x + (x == '\\\"'))"),
        ("fay-herriot", "se**2", "se**2 + len(str(open('ran', 'w')))"),
        ("log-shift-mixed", '"C(sex)"', "\"I(x + len(str(open('ran', 'w'))))\""),
        ("two-part", '"zero": "sex"', "\"zero\": \"I(x + len(str(open('ran', 'w'))))\""),
        ("own-areas", "y ~ x", "y ~ I(x + len(str(open('ran', 'w'))))"),
    ],
)
def test_a_stored_term_that_is_more_than_computation_is_not_run(edited, tmp_path, monkeypatch, name, old, new):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sp.InputError, match="runs no code from a file"):
        sp.load(edited(name, old, new), own_areas if name == "own-areas" else None)
    assert not list(tmp_path.glob("ran*"))


@pytest.mark.parametrize(
    "terms",
    [
        "x^2 + sqrt(w) + log(people):sex + ifelse(x > 0, 1, 0)",
        "poly(x, 2) + cr(w, df=3, constraints='center') + scale(`all people`)",
        "C(school, contr.treatment(2)) + C(np.digitize(x, [-1, 1])) + I((sex == 'f') & (w > 2)) + {abs(x) % 1}",
    ],
)
@pytest.mark.filterwarnings("ignore:The term x:saeppl.SaepplWarning")
def test_ordinary_terms_need_no_model(terms, tmp_path):
    fit = sp.NestedError(f"y ~ {terms}", area="town").fit(SURVEY.assign(**{"all people": SURVEY["people"]}))
    fit.save(tmp_path / "fit.saeppl")
    assert repr(sp.load(tmp_path / "fit.saeppl")) == repr(fit)


def test_an_unusual_term_opens_with_the_finished_model(tmp_path):
    model, path = fay_herriot("y ~ I((x).clip(0, 1))"), tmp_path / "fit.saeppl"
    fit = model.fit(AREAS)
    with pytest.warns(sp.SaepplWarning, match="give the finished model"):
        fit.save(path)
    with pytest.raises(sp.InputError, match="model="):
        sp.load(path)
    assert sp.load(path, model).loglik == fit.loglik
    with pytest.raises(sp.InputError, match="differs in 'transform'"):
        sp.load(path, fay_herriot(model.formula, transform="log"))


def heavier_tails(data):
    import pymc as pm

    line = data.x @ pm.Normal("beta", 0, 10, dims="term") + pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
    pm.Deterministic("theta", line, dims="area")
    pm.StudentT("y", nu=1, mu=line, sigma=data["se"], observed=data.y, dims="area")


@pytest.mark.parametrize(
    ("name", "model", "message"),
    [
        ("own-areas", None, "your own model 'own_area_graph'.*model="),
        ("own-areas", "own_areas", "takes a function"),
        ("own-areas", own_area_graph, "does not take the arguments"),
        ("own-areas", own_units, "grouping 'cluster'"),
        ("own-areas", own_areas("y ~ 1", area="town"), "differs in 'formula'"),
        ("own-areas", sp.model(heavier_tails, level="area"), "log-likelihood"),
        ("own-areas", sp.model(partial(own_area_graph, lift=0.2), level="area"), "other values of theta"),
        ("fay-herriot", own_areas, "needs no model="),
        ("space-time.result", own_areas, "needs no model="),
    ],
)
def test_only_the_saved_model_opens_a_fit(name, model, message):
    with pytest.raises(sp.InputError, match=message):
        sp.load(SAMPLE / f"{name}.saeppl", model)


def test_a_subclass_is_never_taken_for_the_built_in_model(tmp_path):
    class Mine(sp.FayHerriot):
        pass

    fit = Mine("y ~ x", area="town", variance="se**2").fit(AREAS)
    fit.save(tmp_path / "fit.saeppl")
    with pytest.raises(sp.InputError, match="your own model 'Mine'"):
        sp.load(tmp_path / "fit.saeppl")
    assert repr(sp.load(tmp_path / "fit.saeppl", Mine)) == repr(fit)


def test_estimates_that_this_release_does_not_reproduce_are_told_in_every_result(edited):
    variance = sp.load(SAMPLE / "fay-herriot.saeppl").params["sigma2_u"]
    with pytest.warns(sp.SaepplWarning, match="saved estimates of 'sigma2_u'"):
        fit = sp.load(edited("fay-herriot", repr(variance), repr(2 * variance)))
    assert fit.params["sigma2_u"] == pytest.approx(variance)
    with pytest.warns(sp.SaepplWarning, match="saved estimates of 'sigma2_u'"):
        fit.predict(interval=None, seed=1)
    # A difference in where the search stopped is not worth a note, and the saved value stands.
    assert sp.load(edited("fay-herriot", repr(variance), repr(1.001 * variance))).params["sigma2_u"] == 1.001 * variance


def test_a_save_that_fails_leaves_the_earlier_file(tmp_path):
    source, path = tmp_path / "areas.csv", tmp_path / "fit.saeppl"
    AREAS.to_csv(source, index=False)
    fit = fay_herriot().fit(source)
    path.write_text("earlier")
    for keep, message in [("yaer", "no column 'yaer'. Did you mean 'year'"), (3, "keep= takes")]:
        with pytest.raises(sp.InputError, match=message):
            fit.save(path, keep=keep)
    with pytest.raises(sp.InputError, match=r"must end in \.saeppl"):
        fit.save(tmp_path / "fit.csv")
    AREAS.assign(se=AREAS["se"] * 1.01).to_csv(source, index=False)
    with pytest.raises(sp.InputError, match="changed since the fit"):
        fit.save(path)
    assert path.read_text() == "earlier"
