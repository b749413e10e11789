"""Chen, Hirose and Lahiri's hardest design: 15 areas in five groups, pattern (i), and an area variance of 1.

`python -m tests.uncertainty.chen` prints the coverage and length of each interval.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import saeppl as sp

SAMPLING = np.repeat([4.0, 0.6, 0.5, 0.4, 0.2], 3)
LINE = -100.0  # far from 0 and 1, where limits can be cut; otherwise nothing depends on it
EFFECTS = {
    "t9": (sp.effects.StudentT(df=9), stats.t(9, scale=(7 / 9) ** 0.5)),
    "exponential": (sp.effects.ShiftedExponential(), stats.expon(-1)),
}
PAPER = {"adjusted": False, "floor": 0.01}
# Each is a method for `fit` and options for `predict`. The default interval is the same under every
# method, and REML is twenty times as quick as ML.
INTERVALS = {
    "default": ("reml", {}),
    "SB.FH": ("fay-herriot", {"predictor": "eblup", "interval": sp.interval.Bootstrap(**PAPER)}),
    "SB.PR": ("prasad-rao", {"predictor": "eblup", "interval": sp.interval.Bootstrap(**PAPER)}),
    "HM.FH": ("fay-herriot", {"predictor": "eblup", "interval": sp.interval.Synthetic(**PAPER)}),
    "DB.FH": ("fay-herriot", {"predictor": "eblup", "interval": sp.interval.DoubleBootstrap(**PAPER)}),
}
_POOL, _STRATUM = 100, 20


def surveys(law, runs, rng):
    """A stratified sample of data sets: one from each run of 100 that are alike in spread and mean.

    Every data set of the pool is equally likely to be chosen, so averages stay unbiased.
    """
    pool = law.rvs((runs * _POOL, 15), random_state=rng) + rng.normal(0, SAMPLING**0.5, (runs * _POOL, 15))
    weights = 1 / (1 + SAMPLING)
    mean = pool @ weights / weights.sum()
    spread_rank = ((pool - mean[:, None]) ** 2 @ weights**2).argsort().argsort()
    order = np.lexsort((mean, spread_rank // (_POOL * _STRATUM)))
    return pool[order[np.arange(runs) * _POOL + rng.integers(_POOL, size=runs)]]


def study(effect, interval, runs, level=0.95, seed=1):
    """Coverage and length by group. Coverage is integrated over θ given each survey, under the true model."""
    (ours, law), (method, options), rng = EFFECTS[effect], INTERVALS[interval], np.random.default_rng(seed)
    ends = law.ppf(special.ndtr(np.linspace(-7, 7, 4001)))
    middles, prior = (ends[1:] + ends[:-1]) / 2, np.diff(law.cdf(ends))
    data, results = surveys(law, runs, rng), []
    table = pd.DataFrame({"area": range(15), "y": LINE + data[runs // 2], "v": SAMPLING})
    with warnings.catch_warnings(action="ignore", category=sp.SaepplWarning):
        fit = sp.FayHerriot("y ~ 1", area="area", variance="v", effect=ours).fit(table, method=method)
        for y in data:
            refit = fit._refit(LINE + y)
            estimates = refit.predict(mse=None, level=level, seed=int(rng.integers(2**32)), n_jobs=1, **options)
            limits = estimates.to_frame()[["lower", "upper"]].to_numpy() - LINE
            mass = (prior * np.exp(-((y[:, None] - middles) ** 2) / (2 * SAMPLING[:, None]))).cumsum(axis=1)
            inside = [
                np.diff(np.interp(pair, ends[1:], cdf / cdf[-1]))[0] for pair, cdf in zip(limits, mass, strict=True)
            ]
            results.append([100 * np.array(inside), limits[:, 1] - limits[:, 0]])
    by_group = np.reshape(results, (runs, 2, 5, 3)).mean(axis=-1)
    # Differences between neighbouring strata give standard errors that are, if anything, too large.
    errors = np.sqrt(((by_group[::2] - by_group[1::2]) ** 2).sum(axis=0)) / runs
    columns = ["coverage", "length", "coverage_se", "length_se", "coverage_sd", "length_sd"]
    return pd.DataFrame(np.vstack([by_group.mean(axis=0), errors, by_group.std(axis=0)]).T, columns=columns)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("effect", choices=EFFECTS)
    parser.add_argument("interval", choices=INTERVALS)
    parser.add_argument("--runs", type=int, default=500, help="an even number (default: 500)")
    parser.add_argument("--level", type=float, default=0.95)
    print(study(**vars(parser.parse_args())).round(3).to_string())
