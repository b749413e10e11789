"""Lahiri, Maiti, Katzoff and Parsons: Tables 1 and 2, for Models I to III.

Models I and II are fitted by ML, as in the paper. Models II and III are also fitted by the penalised likelihood and by
estimating equations. LM2 takes 50 refits and 1,000 simulated surveys, where the paper has 1,000 and 10,000.
"""

from functools import partial

import numpy as np
import pandas as pd

import saeppl as sp
from benchmarks.replications.harness import main

LM1, LM2 = sp.mse.Tilted(analytic=True), sp.mse.Tilted(surveys=1000)
_FIXED = np.random.default_rng(0)
AREAS = pd.DataFrame({"area": range(15), "v": np.repeat([0.7, 0.5, 0.3], 5)})
AREAS = AREAS.assign(x1=_FIXED.normal(0, 0.5**0.5, 15), x2=_FIXED.uniform(0.5, 1, 15))
CLINICS = pd.DataFrame({"area": range(8), "n": [36, 20, 19, 16, 17, 11, 5, 6]})
MODELS = {
    "I": (
        sp.FayHerriot("y ~ 1", area="area", variance="v"),
        {"population": AREAS, "params": {"beta": [0], "sigma2_u": 1}},
        {"PR/DL": "analytic", "JK": "jackknife", "LM1": LM1, "LM2": LM2},
    ),
    "II": (
        sp.BinomialLogit("y ~ 1", area="area", trials="n"),
        {"population": CLINICS, "params": {"beta": [0], "sigma2_u": 1}},
        {"JK": "jackknife", "LM2": LM2},
    ),
    "III": (
        sp.NormalLognormal("y ~ x1 + x2", area="area", variance="v"),
        {"population": AREAS, "params": {"beta": [0, 0.5, -1.5], "sigma2_u": 0.5}},
        {"LM2": LM2},
    ),
}


def measures(rows):
    """Their T1 to T4, as the mean and median over areas. Errors come from resampling the runs.

    Runs without an MSE still count towards the true MSE.
    """
    estimate, truth, mse = (
        rows.pivot(index="run", columns="area", values=name).to_numpy() for name in ("estimate", "truth", "mse")
    )

    def figures(runs):
        errors, claimed = (estimate - truth)[runs], mse[runs]
        claimed = claimed if np.isnan(claimed).all() else claimed[~np.isnan(claimed).all(axis=1)]
        loss = (errors**2).mean(axis=0)
        spread = np.sqrt(((claimed - loss) ** 2).mean(axis=0)) / loss
        by_area = np.array([np.abs(errors / truth[runs]).mean(axis=0), loss, claimed.mean(axis=0) / loss - 1, spread])
        return np.column_stack([np.median(by_area, axis=1), by_area.mean(axis=1)])

    resampled = [figures(runs) for runs in np.random.default_rng(0).integers(len(truth), size=(200, len(truth)))]
    return figures(slice(None)), np.std(resampled, axis=0)


def table(number, name, **options):
    model, truth, mses = MODELS[name]
    chosen = (
        {"EBP": {}, "Kernel": {"predictor": "kernel"}} if number == 1 else {key: {"mse": mses[key]} for key in mses}
    )
    common = {"method": "ml", "mse": None, "interval": None, "draws": 100, "replicates": 50}
    found = sp.study({key: (model, own) for key, own in chosen.items()}, model, **truth, **common, **options)
    for method in chosen:
        values, errors = measures(found.results[found.results["procedure"] == method])
        for at in (0, 1) if number == 1 else (2, 3):
            figures = (pd.Series(part[at], [f"{name}, median", f"{name}, mean"]) for part in (values, errors))
            yield (f"Table {number}", f"{method} T{at + 1}", *figures)


def by_method(name, method, runs, **options):
    """Both tables for another method of fitting. LM2 is slow, so only the first fifth of the runs have it."""
    model, truth, mses = MODELS[name]
    label, slow = ("JK", runs) if name == "II" else ("LM2", max(runs // 5, 2))
    common = {"method": method, "interval": None, "draws": 100, "replicates": 50, **truth, **options}
    rows = with_mse = sp.study({label: model}, model, mse=mses[label], runs=slow, **common).results
    if slow < runs:  # a seed gives the same surveys in both studies
        rows = sp.study({label: model}, model, mse=None, runs=runs, **common).results.drop(columns="mse")
        rows = rows.merge(with_mse[["run", "procedure", "area", "mse"]], how="left")
    rows, column = rows[rows["procedure"] == label], f"{name}, mean"
    values, errors = measures(rows)
    for at, row in enumerate(["EBP T1", "EBP T2", f"{label} T3", f"{label} T4"]):
        yield method, row, *(pd.Series({column: part[at, 1]}) for part in (values, errors))
    for row, some, out_of in [("Fitted, %", rows, runs), (f"{label} given, %", rows.dropna(subset="mse"), slow)]:
        share = some["run"].nunique() / out_of
        yield (
            method,
            row,
            pd.Series({column: 100 * share}),
            pd.Series({column: 100 * (share * (1 - share) / out_of) ** 0.5}),
        )


if __name__ == "__main__":
    parts = {f"{name}-{number}": partial(table, number, name) for name in MODELS for number in (1, 2)}
    for method in ("penalised-ml", "estimating-equations"):
        parts |= {f"{name}-{method}": partial(by_method, name, method) for name in ("II", "III")}
    main(__file__, __doc__, parts, quick=["I-2", "II-2", "III-1", "III-estimating-equations"])
