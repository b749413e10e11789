"""The nested-error likelihood written the slow way, with an n × n covariance matrix."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, stats


def unbalanced_survey(seed=0):
    """Skewed responses in nine areas of one to twelve units, with error weights v."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(9), [1, 2, 3, 5, 6, 8, 9, 11, 12])
    x, v = rng.normal(area / 5, 1), rng.uniform(0.3, 4, len(area))
    z, u = rng.normal(size=9)[area], rng.normal(0, 0.3, 9)[area]
    y = np.exp(2 + 0.2 * x + 0.1 * z + u + rng.normal(0, 0.35 / np.sqrt(v))) - 1
    return pd.DataFrame({"area": area, "x": x, "z": z, "v": v, "y": y})


@dataclass
class Dense:
    x: np.ndarray
    same_area: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, survey, weighted):
        area = survey["area"].to_numpy()
        x = np.column_stack([np.ones(len(survey)), survey["x"], survey["z"]])
        return cls(x, 1.0 * (area[:, None] == area), np.diag(1 / survey["v"]) if weighted else np.eye(len(x)))

    def covariance(self, variances):
        return variances[0] * self.same_area + variances[1] * self.errors

    def gls(self, y, variances):
        """β and its information matrix."""
        weighted = np.linalg.solve(self.covariance(variances), self.x).T
        return np.linalg.solve(weighted @ self.x, weighted @ y), weighted @ self.x

    def loglik(self, y, variances, method):
        beta, information = self.gls(y, variances)
        covariance = stats.Covariance.from_cholesky(np.linalg.cholesky(self.covariance(variances)))
        value = stats.multivariate_normal.logpdf(y, self.x @ beta, covariance)
        if method.endswith("reml"):
            value -= 0.5 * np.linalg.slogdet(information / (2 * np.pi))[1]
        return value

    def maximise(self, y, method):
        """The best (σu², σe²), and the objective there."""

        def loss(logs):
            return -self.loglik(y, np.exp(logs), method) - logs[0] * method.startswith("adjusted")

        found = optimize.minimize(loss, np.log([y.var() / 3] * 2), method="BFGS", jac="3-point", tol=1e-7)
        return np.exp(found.x), -found.fun
