"""Each gallery model recovers the parameters that it was simulated from, and predicts honestly."""

import importlib
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import saeppl as sp

GALLERY = Path(__file__).parents[2] / "models"
NAMES = sorted(path.stem for path in GALLERY.glob("*.py"))
FOUR_SIGMA = stats.norm.sf(4)
pytestmark = pytest.mark.filterwarnings("ignore:Scan return signature")  # PyMC 5 itself calls scan in the old way


@dataclass
class Case:
    module: ModuleType
    population: pd.DataFrame
    fit: sp.Fit

    def predict(self, n_areas, **options):
        """The first areas' estimates beside their truth. Every sampled area helps the fit."""
        model = self.module.MODEL
        if thetas := [name for name in self.population if name.startswith("theta")]:
            # An area-level model is cheap enough to predict in full.
            population, truth = self.population, self.population[thetas].stack()
        else:
            rows = self.population[self.population[model.area] < n_areas]
            population, truth = (
                sp.Population(rows, unit="id"),
                rows.groupby(model.area)[model.formula.split()[0]].agg(["mean"]).stack(),
            )
        with warnings.catch_warnings():
            # Areas are left out on purpose; what else could warn is checked below.
            warnings.simplefilter("ignore", sp.SaepplWarning)
            estimates = self.fit.predict(population, seed=0, n_jobs=1, **options)
        # Sumca's correction is noisy with few replicates, and is dropped where it overshoots.
        assert all("bias correction" in problem for problem in estimates.flags["problem"])
        assert not estimates.failed_replicates
        table = estimates.to_frame().set_index(["area", "indicator"]).assign(truth=truth)
        assert np.isfinite(table[["estimate", "mse", "lower", "upper", "truth"]]).all(axis=None)
        assert (table["mse"] > 0).all() and (table["lower"] < table["upper"]).all()
        return table


@pytest.fixture(scope="module", params=NAMES)
def case(request):
    module = importlib.import_module(f"models.{request.param}")
    survey, population = module.simulate(np.random.default_rng(0))
    return Case(module, population, module.MODEL.fit(survey))


def assert_honest(case, **options):
    """The coverage and the mean MSE are within four standard errors of what they should be.

    Areas are close to independent here, as so many of them leave little error in the parameters. The level is 70%
    because at 95% these few areas could not show that the intervals are too long.
    """
    table = case.predict(60, level=0.7, draws=100, **options)
    fewest, most = stats.binom.ppf([FOUR_SIGMA, 1 - FOUR_SIGMA], len(table), 0.7)
    assert fewest <= table["truth"].between(table["lower"], table["upper"]).sum() <= most
    loss = (table["estimate"] - table["truth"]) ** 2
    assert abs((loss - table["mse"]).mean()) < 4 * (loss - table["mse"]).sem()
    return table.assign(loss=loss)


@pytest.mark.graph
def test_the_parameters_are_recovered(case):
    assert case.fit.converged and set(case.fit.params) == set(case.module.TRUTH)
    truth = np.hstack([case.module.TRUTH[name] for name in case.fit.params])
    table = case.fit.summary()
    assert (abs(table["estimate"] - truth) < 4 * table["std_error"]).all()
    # Otherwise an estimate of zero would pass.
    assert (4 * table["std_error"] < abs(truth)).all()


def test_the_default_mse_and_interval_are_honest(case):
    sampled = assert_honest(case, replicates=8).dropna(subset="direct")
    assert sampled["loss"].mean() < ((sampled["direct"] - sampled["truth"]) ** 2).mean()


@pytest.mark.parametrize(("mse", "interval"), [("bootstrap", "naive"), ("sumca", "normal")])
def test_the_other_methods_work(case, mse, interval):
    assert_honest(case, mse=mse, interval=interval, replicates=3)


def test_the_index_lists_every_model():
    assert sorted(re.findall(r"\]\((\w+)\.py\)", (GALLERY / "README.md").read_text(encoding="utf-8"))) == NAMES
