"""Time a gamma GLMM refit beside glmmTMB's fit, and the informative predictor beside the plain one.

Run it from the project's root. docs/performance.md has the figures.
"""

from __future__ import annotations

import argparse
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import saeppl as sp
from benchmarks.machine import seconds, setting
from tests.designs import gamma_design, normal_design

COVARIATES = "eqsize + I(cash / 10000) + I(self_empl / 10000) + I(age_ben / 10000)"
REPLICATES = 200
IN_R = f"""
survey <- subset(read.csv(commandArgs(TRUE)[1]), eqIncome > 0)
once <- function() glmmTMB::glmmTMB(eqIncome ~ gender + {COVARIATES} + (1 | district), survey, Gamma("log"))
invisible(once())
cat(median(replicate(5, system.time(once())[["elapsed"]])))
"""


def refits(path: Path, repeats: int) -> None:
    survey = pd.read_csv(path).query("eqIncome > 0")
    fit = sp.GammaGLMM(f"eqIncome ~ C(gender) + {COVARIATES}", area="district").fit(survey)
    one_area = sp.Population(survey[:1], excludes_sample=True)
    options = {"interval": None, "draws": 20, "replicates": REPLICATES, "seed": 1, "n_jobs": 1}
    ours = seconds(lambda: fit.predict(one_area, **options), repeats) / REPLICATES
    theirs = float(subprocess.run(["Rscript", "-e", IN_R, path], capture_output=True, check=True, text=True).stdout)
    print(f"Gamma GLMM: glmmTMB's fit {theirs:.3f} s, a refit here {ours:.4f} s, {theirs / ours:.0f} times as fast.\n")


def informative(
    label: str, models: list, tables: tuple, repeats: int, unit: str | None = "unit", **options: object
) -> None:
    population = sp.Population(tables[0], unit=unit)

    def timed(model: sp.NestedError) -> float:
        def job() -> None:
            model.fit(tables[1]).predict(population, threshold=155, seed=1, progress=False, **options)

        job()
        return seconds(job, repeats)

    plain, weighted = map(timed, models)
    print(f"| {label} | {plain:.2f} | {weighted:.2f} | {weighted / plain:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("survey", type=Path, nargs="?", help="eusilcA_smp.csv, for the comparison with R")
    parser.add_argument("--repeats", type=int, default=3, help="runs behind each median (default: 3)")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sp.SaepplWarning)
    print(setting("numba"), end="\n\n")
    if arguments.survey:
        refits(arguments.survey, arguments.repeats)
    print("| Job, fit included | Plain, seconds | Informative | Ratio |\n|---|--:|--:|--:|")
    gamma = [sp.GammaGamma("y ~ x", area="area", informative=one) for one in (None, sp.Informative("w"))]
    normal = [
        sp.NestedError("y ~ x", area="area", transform="log", informative=one)
        for one in (None, sp.Informative("w", "aw"))
    ]
    rng, papers = np.random.default_rng(0), ["mean", "q25", "q75", "gini"]
    for name, models, tables in (("Gamma", gamma, gamma_design(rng)), ("Normal", normal, normal_design(rng))):
        informative(
            f"{name} design, estimates", models, tables, arguments.repeats, indicators=papers, mse=None, interval=None
        )
        informative(f"{name} design, with MSEs and intervals", models, tables, 1, indicators=papers)
    large = pd.concat([tables[0].assign(unit=tables[0]["unit"] + 100 * copy) for copy in range(20)]), tables[1]
    informative("2,000 units an area, mean and gap, all simulated", normal, large, 1, None, indicators=["mean", "gap"])
    informative("The same, with the sampled units kept", normal, large, 1, indicators=["mean", "gap"])


if __name__ == "__main__":
    main()
