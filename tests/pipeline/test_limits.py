"""Absurd sizes are refused at every entry point, and an install works where nothing can be written."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import saeppl as sp

HUGE = 10**10
MODEL = sp.FayHerriot("expenditure ~ 1", area="area", variance="std_error**2")


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.predict(draws=HUGE),
        lambda fit: fit.predict(replicates=HUGE),
        lambda fit: fit.predict(n_jobs=HUGE),
        lambda fit: fit.predict(interval=sp.interval.DoubleBootstrap(inner=HUGE)),
        lambda fit: fit.predict(mse=sp.mse.Tilted(surveys=HUGE)),
        lambda fit: fit.posterior(draws=HUGE),
        lambda fit: fit.posterior(chains=HUGE),
        lambda fit: sp.study(MODEL, fit, runs=HUGE),
        lambda fit: sp.study(MODEL, fit, runs=2, draws=HUGE),
    ],
)
def test_an_absurd_size_is_refused_with_its_limit(call):
    with pytest.raises(sp.InputError, match=r"past the limit of [\d,]+; it would need about"):
        call(MODEL.fit(sp.datasets.milk()))


@pytest.mark.slow
@pytest.mark.graph
def test_a_read_only_install_with_no_home_fits_a_graph(tmp_path):
    shutil.copytree(Path(sp.__file__).parent, tmp_path / "saeppl", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in {path.parent for path in tmp_path.rglob("*.py")}:
        (folder / "__pycache__").touch()  # a file in the folder's place stops even the superuser from writing
    unset = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "PYTENSOR_FLAGS")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    code = f"import saeppl as sp; print(sp.{MODEL!r}.fit(sp.datasets.milk(), engine='graph').loglik)"
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=environment | {"HOME": os.devnull, "PYTHONPATH": str(tmp_path)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(MODEL.fit(sp.datasets.milk(), method="ml").loglik)
