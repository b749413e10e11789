"""What holds however the work is run: the numbers, the memory, the progress bar and the flags."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import saeppl as sp
from saeppl.core.streams import generator, stratified_scores, stream
from saeppl.core.tails import count_moments
from saeppl.runtime.workers import Workers
from tests.prediction.cases import LINE, census, few_areas, fitted, survey

pytestmark = few_areas

SMALL = {"indicators": ["mean", "gap", "gini"], "threshold": LINE, "draws": 60, "replicates": 60, "seed": 1}


@pytest.mark.parametrize("mse", ["conditional", "bootstrap", "sumca"])
def test_a_seed_fixes_every_number_whatever_the_threads(mse):
    table = census(20, range(30, 50))
    one, three = (fitted().predict(table, mse=mse, n_jobs=n_jobs, **SMALL) for n_jobs in (1, 3))
    pd.testing.assert_frame_equal(one.to_frame(), three.to_frame(), check_exact=True)
    assert one.to_frame()[["mse", "lower", "upper"]].notna().all(axis=None)
    np.testing.assert_array_equal(one.draws, three.draws)


def test_an_areas_numbers_depend_on_the_seed_but_not_on_the_other_areas_or_the_interval():
    table = census(20, range(30, 42))
    whole = fitted().predict(table, **SMALL).to_frame().query("area >= 39").reset_index(drop=True)
    part = table.query("area >= 39")
    pd.testing.assert_frame_equal(fitted().predict(part, **SMALL).to_frame(), whole, rtol=1e-10)
    np.testing.assert_allclose(fitted().predict(part, interval=None, **SMALL).to_frame()["mse"], whole["mse"], 1e-10)
    assert (fitted().predict(part, **SMALL | {"seed": 2}).to_frame()["mse"] != whole["mse"]).all()


def test_stratified_scores_take_one_draw_from_each_stratum():
    scores = stratified_scores(generator(stream(1, "effect")), 50)
    assert (ndtr(scores) * 50).astype(int).tolist() == list(range(50))


def test_memory_never_holds_units_times_draws_or_replicates():
    table, options = census(30_000, [0]), SMALL | {"draws": 200, "replicates": 200, "n_jobs": 1}
    fitted().predict(table, **SMALL | {"replicates": 2, "draws": 20})  # compile outside the measurement
    tracemalloc.start()
    try:
        fitted().predict(table, **options)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 30_000 * 200 * 8 / 2


@pytest.mark.parametrize("progress", [True, False, None])
def test_the_progress_bar_appears_only_when_asked_outside_a_terminal(progress, capsys, monkeypatch):
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE"):
        monkeypatch.delenv(name, raising=False)
    fitted().predict(census(20), progress=progress, **SMALL)
    captured = capsys.readouterr()
    assert captured.out == ""
    assert ("Refitting replicates" in captured.err and "Predicting areas" in captured.err) == bool(progress)


def test_workers_keep_the_order_and_pass_on_errors():
    assert Workers(3).map(lambda task: -task, range(20), "") == [-task for task in range(20)]
    with pytest.raises(ZeroDivisionError):
        Workers(3).map(lambda task: 1 / task, range(20), "")


def test_a_ratio_whose_denominator_can_cross_zero_is_flagged():
    fit = sp.NestedError("income ~ x", area="area").fit(survey())
    with pytest.warns(sp.SaepplWarning, match="divide by a negative income"):
        estimates = fit.predict(census(20), indicators=["mean", "quintile_share"], mse=None, interval=None, seed=1)
    assert set(estimates.flags["indicator"]) == {"quintile_share"}


def test_moments_are_counted_from_the_tails():
    effects = np.array([[-1.0], [1.0]]) * 2.0 ** np.arange(9)
    theta = np.array([np.exp(effects), effects**2, effects, 1 / (1 + np.exp(-effects))])
    t_with_three_degrees = -2 * np.log1p(effects**2 / 3)
    assert count_moments(theta, t_with_three_degrees + np.log(np.abs(effects))).tolist() == [0, 1, 2, 2]
