"""Known two-fold and two-part models, whose areas can be redrawn given the survey by code of their own."""

import numpy as np
import pandas as pd
from scipy import special

import saeppl as sp
from tests.simulation import plain_indicators

INDICATORS = ["mean", "headcount", "gini"]
THRESHOLD = 2.2


class Country:
    """80 sampled areas and two others, each of 20 clusters of 10 units. The survey takes half of 4 clusters."""

    def census(self, rng):
        area, unit = np.divmod(np.arange(82 * 200), 200)
        table = pd.DataFrame(
            {"area": area, "psu": unit // 10, "id": np.arange(len(area)), "x": rng.uniform(-1, 1, len(area))}
        )
        table["sampled"] = (area < 80) & (unit < 40) & (unit % 10 < 5)
        blank = table.assign(sampled=False, y=0.0)
        return table.assign(y=np.concatenate([self.given(rows, rng, 1)[0] for _, rows in blank.groupby("area")]))

    def study(self, runs, areas=(0, 1, 2, 3, 4, 5, 80)):
        """Coverage and MSE over squared error. Each estimate meets 300 truths, drawn given its survey."""
        found = []
        for run in range(runs):
            rng = np.random.default_rng([7, run])
            census = self.census(rng)
            wanted = census[census["area"].isin(areas)]
            fit = self.model.fit(census[census["sampled"]])
            estimates = fit.predict(
                sp.Population(wanted, unit="id"), indicators=INDICATORS, threshold=THRESHOLD, seed=run, n_jobs=1
            )
            truths = {
                area: plain_indicators(self.given(rows, rng, 300), THRESHOLD) for area, rows in wanted.groupby("area")
            }
            for row in estimates.to_frame().itertuples():
                truth = truths[row.area][row.indicator]
                covered = np.mean((row.lower - 1e-9 <= truth) & (truth <= row.upper + 1e-9))
                found.append((run, row.indicator, covered, row.mse, np.mean((row.estimate - truth) ** 2)))
        table = pd.DataFrame(found, columns=["run", "indicator", "coverage", "mse", "error"])
        runs = table.groupby(["indicator", "run"]).mean()
        mean = runs.groupby("indicator").mean()
        ratio = mean["mse"] / mean["error"]
        left = (runs["mse"] - runs["error"].mul(ratio, level="indicator")).groupby("indicator").sem() / mean["error"]
        errors = runs["coverage"].groupby("indicator").sem()
        return pd.DataFrame(
            {"coverage": mean["coverage"], "coverage_se": errors, "mse_ratio": ratio, "mse_ratio_se": left}
        )


def normal_given(loadings, variances, residuals, error_variance, rng, count):
    """Draws (count, k) of independent normal effects, given residuals that load on them."""
    covariance = np.linalg.inv(np.diag(1 / variances) + loadings.T @ loadings / error_variance)
    return rng.multivariate_normal(
        covariance @ loadings.T @ residuals / error_variance, covariance, count, method="cholesky"
    )


class TwoFoldCountry(Country):
    """log y = 1 + x / 2 + u + v + e, with variances 0.06, 0.05 and 0.2."""

    model = sp.NestedError("y ~ x", area="area", cluster="psu", transform="log")

    def given(self, rows, rng, count):
        seen, y, line = rows["sampled"].to_numpy(), rows["y"].to_numpy(), 1 + rows["x"].to_numpy() / 2
        loadings = np.column_stack([np.ones(len(rows)), np.eye(20)[rows["psu"]]])
        effects = normal_given(loadings[seen], np.r_[0.06, [0.05] * 20], np.log(y[seen]) - line[seen], 0.2, rng, count)
        return np.where(seen, y, np.exp(line + effects @ loadings.T + rng.normal(0, 0.2**0.5, (count, len(rows)))))


class TwoPartCountry(Country):
    """logit P(y > 0) = 1 + x + w, and log y = 1 + x / 2 + u + e if so, with variances 0.4, 0.06 and 0.2."""

    model = sp.TwoPart("y ~ x", area="area")

    def given(self, rows, rng, count):
        seen, y, x = rows["sampled"].to_numpy(), rows["y"].to_numpy(), rows["x"].to_numpy()
        used = seen & (y > 0)
        u = normal_given(np.ones((used.sum(), 1)), np.array([0.06]), np.log(y[used]) - 1 - x[used] / 2, 0.2, rng, count)
        grid = np.linspace(-4, 4, 801)
        signed = np.where(y[seen] > 0, 1, -1) * (1 + x[seen] + grid[:, None])
        w = rng.choice(grid, (count, 1), p=special.softmax(special.log_expit(signed).sum(axis=1) - grid**2 / 0.8))
        is_positive = rng.random((count, len(rows))) < special.expit(1 + x + w)
        return np.where(seen, y, is_positive * np.exp(1 + x / 2 + u + rng.normal(0, 0.2**0.5, (count, len(rows)))))
