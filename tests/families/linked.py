"""The binomial and unmatched models by brute force, sharing no code with the package, and surveys from them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import saeppl as sp

Z = np.linspace(-9, 9, 901)
NORMAL = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()


@dataclass(frozen=True)
class Brute:
    """Parameters are (intercept, slope, variance). A table has the columns x, y and known."""

    inverse: object
    density: object
    draw: object
    model: object

    def joint(self, parameters, table, prior=NORMAL, z=Z):
        x, y, known = (table[name].to_numpy()[:, None] for name in ("x", "y", "known"))
        theta = self.inverse(parameters[0] + parameters[1] * x + np.sqrt(parameters[2]) * z)
        return theta, prior * self.density(y, theta, known)

    def loglik(self, parameters, table, **effect):
        return np.log(self.joint(parameters, table, **effect)[1].sum(axis=1)).sum()

    def moments(self, parameters, table, h=lambda theta: theta, **effect):
        theta, mass = self.joint(parameters, table, **effect)
        mean = np.average(h(theta), axis=1, weights=mass)
        return mean, np.average((h(theta) - mean[:, None]) ** 2, axis=1, weights=mass)

    def fit(self, table, start=(0, 0, 0.5), **effect):
        def loss(point):
            return -self.loglik([*point[:2], point[2] ** 2], table, **effect)

        point = optimize.minimize(loss, [*start[:2], start[2] ** 0.5], jac="3-point", options={"gtol": 1e-7}).x
        return np.array([*point[:2], point[2] ** 2])

    def survey(self, rng, parameters, known):
        x = np.linspace(-1, 1, len(known))
        theta = self.inverse(parameters[0] + parameters[1] * x + rng.normal(0, parameters[2] ** 0.5, len(x)))
        table = {"area": range(len(x)), "x": x, "known": known, "y": self.draw(rng, theta, known), "truth": theta}
        return pd.DataFrame(table)


BINOMIAL = Brute(
    special.expit,
    lambda y, theta, n: special.comb(n, y) * theta**y * (1 - theta) ** (n - y),
    lambda rng, theta, n: rng.binomial(n, theta),
    lambda **options: sp.BinomialLogit("y ~ x", area="area", trials="known", **options),
)
LOGNORMAL = Brute(
    np.exp,
    lambda y, theta, v: np.exp(-0.5 * (y - theta) ** 2 / v) / np.sqrt(2 * np.pi * v),
    lambda rng, theta, v: rng.normal(theta, np.sqrt(v)),
    lambda **options: sp.NormalLognormal("y ~ x", area="area", variance="known", **options),
)
# Each with its true parameters, and trials or sampling variances to cycle through.
CASES = {
    "binomial": (BINOMIAL, (-0.5, 0.5, 1.0), [36, 20, 19, 16, 17, 11, 5, 6]),
    "lognormal": (LOGNORMAL, (0.3, 0.5, 0.5), [0.7, 0.5, 0.3]),
}


def case(name, areas=20, rng=None):
    brute, parameters, known = CASES[name]
    return brute, brute.survey(rng or np.random.default_rng(0), parameters, np.resize(known, areas))


def parameters_of(fit):
    return np.array([*fit.params["beta"], fit.params["sigma2_u"]])
