"""Time a model that only the graph solver can fit: gamma responses with t effects, 100 areas, 1,500 units.

docs/performance.md explains the rows and the baseline.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from typing import Any

import numpy as np
import pandas as pd

import saeppl as sp
from benchmarks.machine import seconds, setting

AREAS, UNITS, REPLICATES = 100, 1500, 200


@sp.model(level="unit")
def gamma_with_t_effects(data: Any) -> None:
    import pymc as pm

    u = pm.StudentT("u", nu=5, sigma=pm.HalfNormal("sigma_u"), dims="area")
    mean = pm.math.exp(data.x @ pm.Normal("beta", 0, 10, dims="term") + u[data.area])
    shape = pm.HalfNormal("shape", 10)
    pm.Gamma("y", alpha=shape, beta=shape / mean, observed=data.y)


def survey() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    area, (x, z) = np.arange(UNITS) % AREAS, rng.normal(size=(2, UNITS))
    mean = np.exp(1 + 0.5 * x - 0.2 * z + 0.3 * rng.standard_t(5, AREAS)[area])
    return pd.DataFrame({"area": area, "x": x, "z": z, "y": rng.gamma(3, mean / 3)})


def first_fit() -> sp.Fit:
    return gamma_with_t_effects("y ~ x + z", area="area").fit(survey())


def refit_seconds(fit: sp.Fit, repeats: int) -> float:
    """For each replicate, a whole bootstrap on one thread, with as little prediction as can be."""
    one_area = sp.Population(survey()[:1], excludes_sample=True)
    options = {"mse": sp.mse.Conditional(adjusted=False), "interval": None, "draws": 20, "replicates": REPLICATES}
    with warnings.catch_warnings(action="ignore", category=sp.SaepplWarning):
        return seconds(lambda: fit.predict(one_area, **options, seed=1, n_jobs=1), repeats) / REPLICATES


def report(label: str, measured: float) -> None:
    print(f"| {label} | {measured:.3g} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="runs behind each median (default: 3)")
    parser.add_argument("--fit-only", action="store_true", help="fit once and exit")
    arguments = parser.parse_args()
    if arguments.fit_only:
        sys.exit(not first_fit().converged)

    print(f"{setting('pymc')}\n\n| Job | Seconds |\n|---|--:|")
    with tempfile.TemporaryDirectory() as cache:
        caches = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}

        def new_process() -> None:
            subprocess.run([sys.executable, "-m", __spec__.name, "--fit-only"], env=os.environ | caches, check=True)

        importing = seconds(lambda: subprocess.run([sys.executable, "-Wignore", "-c", "import pymc"], check=True), 3)
        print(f"| Baseline: starting Python and importing PyMC | {importing:.3g} |")
        report("From starting Python to the first fit, empty caches", seconds(new_process, 1))
        report("The same with warm caches", seconds(new_process, arguments.repeats))
    report("One bootstrap refit", refit_seconds(first_fit(), arguments.repeats))
    for effect in (sp.effects.StudentT(), sp.effects.Laplace(), sp.effects.ShiftedExponential()):
        fit = sp.NestedError("y ~ x + z", area="area", transform="log", effect=effect).fit(survey())
        report(f"One refit of `NestedError` with `{effect}`", refit_seconds(fit, 1))


if __name__ == "__main__":
    main()
