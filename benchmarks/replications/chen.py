"""Chen, Hirose and Lahiri: Tables 1 to 6, for pattern (i).

The double bootstrap has 199 × 50 replicates, where the paper has 400 × 100, and is run at 95% alone.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import saeppl as sp
from benchmarks.replications.harness import lines, main

LINE = -100.0  # far from 0 and 1, where limits can be cut; otherwise nothing depends on it
EFFECTS = {
    "t9": (sp.effects.StudentT(df=9), stats.t(9, scale=(7 / 9) ** 0.5)),
    "exponential": (sp.effects.ShiftedExponential(), stats.expon(-1)),
}
METHODS, LEVELS = {"FH": "fay-herriot", "PR": "prasad-rao"}, (0.8, 0.9, 0.95)
PAPER = {"adjusted": False, "floor": 0.01}
SINGLE = {"SB": sp.interval.Bootstrap(**PAPER), "HM": sp.interval.Synthetic(**PAPER)}


def population(rng, effect, areas):
    sampling = np.repeat([4.0, 0.6, 0.5, 0.4, 0.2], areas // 5)
    theta = LINE + EFFECTS[effect][1].rvs(areas, random_state=rng)
    return pd.DataFrame({"area": range(areas), "y": rng.normal(theta, sampling**0.5), "v": sampling, "theta": theta})


def model_for(effect):
    return sp.FayHerriot("y ~ 1", area="area", variance="v", effect=EFFECTS[effect][0])


def groups(areas):
    return {area: f"G{1 + 5 * area // areas}" for area in range(areas)}


def zeros(effect, method, run):
    """The share of variance estimates at zero: in the survey, and in 20 replicates of each bootstrap stage."""
    sampling, y, shares = run.survey["v"].to_numpy(), run.survey["y"].to_numpy()[None], []
    normal = run.fit(sp.FayHerriot("y ~ 1", area="area", variance="v"), method=method)._state.binding.solver
    for _ in range(3):
        psi = normal.estimate({"y": y}, method)
        shares.append(psi.boundary.mean())
        effects = EFFECTS[effect][1].rvs((20, len(sampling)), random_state=run.rng)
        y = run.rng.normal(np.sqrt(np.maximum(psi["sigma2_u"], 0.01))[:, None] * effects, sampling**0.5)
    return pd.DataFrame({"area": 0, "indicator": ["A", "A*", "A**"], "estimate": shares, "truth": 0})


def procedures(effect):
    model, found = model_for(effect), {}
    for short, method in METHODS.items():
        chosen = {f"{name}.{short}": {"interval": interval} for name, interval in SINGLE.items()}
        chosen[short] = {"mse": "analytic", "interval": "normal"}
        chosen = {f"{name} {level}": own | {"level": level} for name, own in chosen.items() for level in LEVELS}
        if short == "FH":
            chosen |= {f"DIRECT {level}": {"interval": "direct", "level": level} for level in LEVELS}
        if effect == "exponential":
            chosen[f"DB.{short} 0.95"] = {"interval": sp.interval.DoubleBootstrap(inner=50, **PAPER), "replicates": 199}
        found |= {name: (model, {"method": method, "predictor": "eblup", **own}) for name, own in chosen.items()}
        found[f"zeros {short}"] = partial(zeros, effect, method)
    return found


def tables(effect, areas, **options):
    first, truth = 1 if effect == "t9" else 4, partial(population, effect=effect, areas=areas)
    table = sp.study(procedures(effect), truth, mse=None, draws=20, **options).to_frame(groups(areas))
    at_zero = table[table["procedure"].str.startswith("zeros")].assign(method=table["procedure"].str[-2:])
    yield from lines(f"Table {first}: estimates at zero, %", at_zero, f"m {areas}, {{method}}", "{indicator}", "bias")
    number = first + (1 if areas == 50 else 2)
    yield from lines(f"Table {number}: coverage, %", table, "{procedure}", "{group}", "coverage")
    yield from lines(f"Table {number}: length", table, "{procedure}", "{group}", "length", scale=1)


if __name__ == "__main__":
    parts = {f"{effect}-{areas}": partial(tables, effect, areas) for effect in EFFECTS for areas in (50, 15)}
    main(__file__, __doc__, parts, quick=["exponential-15"])
