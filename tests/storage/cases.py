"""Small fits of every family, with the options that storing has to carry.

`python -m tests.storage.cases` adds a sample file for each case that has none. It never changes an existing one.
"""

import json
import tempfile
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat

import saeppl as sp
from saeppl.storage.archive import FORMAT

SAMPLES = Path(__file__).parent / "samples"
TOWNS = {number: f"Town {letter}" for number, letter in enumerate("ABCDEFGHIJKLMN", start=1)}
BOOKS = {"town": TOWNS, "school": {1: "básica", 2: "média", 3: "superior"}}
CHAIN = [(town, town + 1) for town in range(1, 14)]


def tables():
    """Return a survey of 12 towns, a census of 14, and direct estimates for 12 towns in three years."""
    rng = np.random.default_rng(5)
    town = np.repeat(np.arange(1, 15), 24)
    n, effect = len(town), 0.3 * np.sin(np.arange(15) / 1.5) + rng.normal(0, 0.15, 15)
    census = pd.DataFrame({"id": np.arange(n), "town": town, "psu": np.arange(n) % 3, "x": rng.normal(size=n).round(2)})
    census = census.assign(
        province=np.where(town > 7, "02", "01"),
        district=(town - 1) % 7 + 1,
        school=rng.integers(1, 4, n),
        sex=rng.choice(["f", "m"], n),
        people=rng.integers(1, 6, n),
        w=rng.uniform(1, 4, n).round(2),
    )
    line = 0.3 * census["x"] + effect[town] + rng.normal(0, 0.2, 45)[3 * town + census["psu"]]
    y = (100 * np.exp(line + rng.normal(0, 0.35, n))).round(1)
    survey = census.assign(y=y, some=y * (rng.random(n) < 0.5 + effect[town]), secret=7654321.125 + np.arange(n))
    survey = survey[(town <= 12) & (np.arange(n) % 2 == 0)].reset_index(drop=True)
    panel = pd.DataFrame({"town": np.repeat(np.arange(1, 13), 3), "year": [2019, 2020, 2021] * 12})
    panel = panel.assign(x=rng.normal(size=36).round(2), se=rng.uniform(0.2, 0.4, 36).round(2), c=0.01, n=80)
    theta = 0.4 * panel["x"] + 2 * effect[panel["town"]] + rng.normal(0, 0.3, 36)
    panel = panel.assign(
        y=(5 + theta + rng.normal(0, panel["se"])).round(2), k=rng.binomial(80, 1 / (2 + np.exp(-theta)))
    )
    return survey, census, panel


def own_unit_graph(data):
    import pymc as pm

    u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
    v = pm.Normal("v", 0, pm.HalfNormal("sigma_v"), dims="cluster")
    line = data.x @ pm.Normal("beta", 0, 10, dims="term") + u[data.area] + v[data.groups["cluster"]]
    pm.LogNormal("y", line, pm.HalfNormal("sigma_e"), observed=data.y)


def own_area_graph(data, lift=0.0):
    import pymc as pm

    line = data.x @ pm.Normal("beta", 0, 10, dims="term") + pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
    pm.Deterministic("theta", line + lift, dims="area")
    pm.Normal("y", line, data["se"], observed=data.y, dims="area")


own_units = sp.model(own_unit_graph, groups=["cluster"])
own_areas = sp.model(own_area_graph, level="area")


@dataclass(frozen=True)
class Case:
    model: object  # a function that makes it
    table: str = "units"  # or "csv", "stata", "areas" or "panel"
    fitting: dict = field(default_factory=dict)
    keep: tuple = ()
    population: dict = field(default_factory=dict)
    predicting: dict = field(default_factory=dict)
    own: object = None  # what `load` needs as model=

    def fit(self, folder):
        survey, _, panel = tables()
        table = {"areas": panel[panel["year"] == 2021], "panel": panel}.get(self.table, survey)
        if self.table == "csv":
            table = Path(folder, "survey.csv")
            survey.assign(x=survey["x"].mask(survey.index == 3)).rename(columns={"sex": "Sex"}).to_csv(
                table, index=False
            )
        if self.table == "stata":
            table = Path(folder, "survey.dta")
            pyreadstat.write_dta(survey, str(table), variable_value_labels=BOOKS)
        return self.model().fit(table, **self.fitting)

    def predict(self, fit, census, **options):
        population = None if self.table in ("areas", "panel") else sp.Population(census, **self.population)
        return fit.predict(population, **{"draws": 40, "seed": 1, "n_jobs": 1, **self.predicting, **options})


def gumbel():
    import pymc as pm

    return sp.effects.Custom(pm.Gumbel, mu=0, beta=1)


def fay_herriot(formula="y ~ x", **options):
    return sp.FayHerriot(formula, area="town", variance="se**2", **options)


CASES = {
    "log-joined-design": Case(
        lambda: sp.NestedError("y ~ center(x) + sex + province", area=["province", "district"], transform="log"),
        "csv",
        {"weights": sp.Design("w", strata="province", clusters="psu"), "missing": "drop"},
        keep=("id", "people"),
        population={"weights": "people"},
        predicting={"by": ["province", "sex"]},
    ),
    "robust-dual-areas": Case(
        lambda: sp.NestedError("y ~ x + lights", area="town", transform="dual"),
        fitting={
            "method": "robust",
            "area_covariates": pd.DataFrame({"town": range(1, 15), "lights": np.sin(np.arange(1, 15) / 1.5).round(2)}),
        },
        predicting={"indicators": "poor", "threshold": {"upper": "90%median"}},
    ),
    "box-cox-labels": Case(
        lambda: sp.NestedError("y ~ bs(x, df=4) + school", area="town", transform=sp.transforms.BoxCox()),
        "stata",
        keep=("id",),
        population={"unit": "id"},
    ),
    "log-shift-mixed": Case(
        lambda: sp.NestedError(
            "y ~ x", area="town", transform="log-shift", cluster="psu", slopes=["x"], error_variance="C(sex)"
        )
    ),
    "informative": Case(lambda: sp.NestedError("y ~ x", area="town", transform="log", informative=sp.Informative("w"))),
    "spatial-units": Case(lambda: sp.NestedError("y ~ x", area="town", effect=sp.effects.ICAR(CHAIN))),
    "flexible": Case(lambda: sp.FlexibleNestedError("y ~ x", area="town", cluster="psu"), fitting={"weights": "w"}),
    "two-part": Case(lambda: sp.TwoPart("some ~ x", area="town", zero="sex")),
    "logit": Case(lambda: sp.Logit("I(y < 100) ~ x", area="town")),
    "gamma-gamma": Case(lambda: sp.GammaGamma("y ~ x", area="town")),
    "gamma-glmm": Case(lambda: sp.GammaGLMM("y ~ x", area="town")),
    "fay-herriot": Case(lambda: fay_herriot(transform="log"), "areas", {"method": "adjusted-reml"}),
    "custom-effect": Case(lambda: fay_herriot(effect=gumbel()), "areas"),
    "space-time": Case(lambda: fay_herriot("y ~ x + year", effect=sp.effects.SAR(CHAIN), time="year"), "panel"),
    "poisson-log": Case(
        lambda: sp.PoissonLog("k ~ x", area="town", exposure="n", effect=sp.effects.BYM2(CHAIN)), "areas"
    ),
    "binomial-logit": Case(
        lambda: sp.BinomialLogit("k ~ x", area="town", trials="n", time="year", rho_time=0), "panel"
    ),
    "normal-lognormal": Case(lambda: sp.NormalLognormal("y ~ x", area="town", variance="se**2", time="year"), "panel"),
    "measurement-error": Case(
        lambda: sp.MeasurementError(
            "y ~ x", area="town", variance="se**2", covariate_variance={"x": "c"}, log_scale=False
        ),
        "areas",
    ),
    "own-units": Case(lambda: own_units("y ~ x", area="town", cluster="psu"), own=own_units),
    "own-areas": Case(lambda: own_areas("y ~ x", area="town"), "areas", own=own_areas),
}
WITH_RESULTS = ("log-joined-design", "box-cox-labels", "space-time")


def figures(case, fit, census):
    """Return the numbers that a sample must give for ever."""
    table = case.predict(fit, census, mse=None, interval=None, draws=400)
    return {
        "params": fit.summary()["estimate"].to_dict(),
        "areas": table.to_frame()["area"].tolist(),
        "estimates": table.to_frame()["estimate"].tolist(),
        "spreads": table._draws().std(axis=-1)[0].tolist(),
    }


def add_samples():
    folder = SAMPLES / f"format-{FORMAT}"
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "census.csv").exists():
        tables()[1].to_csv(folder / "census.csv", index=False)
    for name, case in CASES.items():
        if not (path := folder / f"{name}.saeppl").exists():
            with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
                fit = case.fit(scratch)
                fit.save(path, keep=case.keep)
                path.with_suffix(".json").write_text(json.dumps(figures(case, fit, folder / "census.csv")) + "\n")
                if name in WITH_RESULTS:
                    result = case.predict(fit, folder / "census.csv", replicates=40)
                    result.save(folder / f"{name}.result.saeppl")
                    result.to_frame().to_csv(folder / f"{name}.result.csv", index=False)


if __name__ == "__main__":
    add_samples()
