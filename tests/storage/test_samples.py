"""Files that earlier releases wrote still open, and give the numbers that they gave then."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeppl as sp
from tests.storage.cases import CASES, SAMPLES, figures

pytestmark = [pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning"), pytest.mark.graph]
FITS = sorted(SAMPLES.glob("*/*.json"))
RESULTS = sorted(SAMPLES.glob("*/*.result.saeppl"))


def label(path):
    return f"{path.parent.name}/{path.stem}"


def test_every_case_has_a_sample():
    assert {path.stem for path in FITS} == set(CASES)
    assert RESULTS


@pytest.mark.parametrize("path", FITS, ids=label)
def test_a_sample_fit_predicts_what_it_did(path):
    case, then = CASES[path.stem], json.loads(path.read_text())
    fit = sp.load(path.with_suffix(".saeppl"), case.own)
    now = figures(case, fit, path.with_name("census.csv"))
    assert now["areas"] == then["areas"]
    assert list(now["params"]) == list(then["params"])
    gaps = np.subtract(list(now["params"].values()), list(then["params"].values()))
    if fit.engine == "gibbs":
        # Another machine's chain is another 250 draws. If only 25 are effective, two means differ by 0.28 sd.
        assert (np.abs(gaps) < 4 * 0.28 * fit.summary()["std_error"]).all()
    else:
        assert not fit._state.reopening_notes
        assert_allclose(list(now["params"].values()), list(then["params"].values()), rtol=1e-4, atol=1e-6)
    # A later release may draw other random numbers. Two means of 400 draws differ by 0.071 of their spread.
    error = np.array(then["spreads"]) * np.sqrt(2 / (40 if fit.engine == "gibbs" else 400))
    assert (np.abs(np.subtract(now["estimates"], then["estimates"])) <= 4 * error + 1e-9).all()


@pytest.mark.parametrize("path", RESULTS, ids=label)
def test_a_sample_result_has_its_table_and_its_draws(path):
    result = sp.load(path)
    table = result.to_frame()
    assert table.to_csv(index=False, lineterminator="\n") == path.with_suffix(".csv").read_text(encoding="utf-8")
    assert result.draws.sizes["draw"] == 40
    assert len(result.ranks()) == len(table)
    assert isinstance(result.flags, pd.DataFrame)
    assert result.settings["seed"] == 1
