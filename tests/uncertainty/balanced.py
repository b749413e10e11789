"""Cho and Berg's methods for y = μ + u + e with equal samples, where REML has a closed form.

It shares no code with the package, so it is an oracle for the tests. It is also fast enough to
compare the choices of `adjusted` precisely: run `python -m tests.uncertainty.balanced`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr
from scipy.stats import chi2


@dataclass(frozen=True)
class Balanced:
    areas: int
    n: int = 8
    units: float = 500  # per area, none of them the sampled ones

    def fit(self, mu, between, within, adjusted):
        """(μ, σu², σe²) from the grand mean and the two sums of squares."""
        m, freedom = self.areas, self.areas * self.n - 1 - 2 * adjusted
        if adjusted:  # the score in r = 1 + n σu² / σe² is a quadratic
            a, b, c = (3 - m) * within, (freedom + 2) * between - (m - 1) * (between - within), m - 1 - freedom
            r = (-b - np.sqrt(b**2 - 4 * a * c * between)) / (2 * a)
        else:
            r = np.maximum(between / (m - 1) / (within / (m * (self.n - 1))), 1)
        sigma2_e = (within + between / r) / freedom
        return mu, sigma2_e * (r - 1) / self.n, sigma2_e

    def refit(self, psi, adjusted, rng, replicates):
        """Parameters (runs, replicates) from parameters (runs, 1)."""
        mu, sigma2_u, sigma2_e = psi
        total, shape = sigma2_e + self.n * sigma2_u, (len(mu), replicates)
        return self.fit(
            rng.normal(mu, np.sqrt(total / (self.areas * self.n)), shape),
            total * rng.chisquare(self.areas - 1, shape),
            sigma2_e * rng.chisquare(self.areas * (self.n - 1), shape),
            adjusted,
        )

    def predict(self, psi, y_bar):
        """The mean and variance of an area's mean; `y_bar` is None if it is unsampled."""
        mu, sigma2_u, sigma2_e = psi
        if y_bar is None:
            return mu, sigma2_u + sigma2_e / self.units
        gamma = sigma2_u / (sigma2_u + sigma2_e / self.n)
        return mu + gamma * (y_bar - mu), sigma2_u * (1 - gamma) + sigma2_e / self.units

    def mse(self, psi, refits, y_bar):
        """The Hall-Maiti MSE, (runs, 1)."""
        (mean, m1), (means, m1s) = self.predict(psi, y_bar), self.predict(refits, y_bar)
        m1_star, m2 = m1s.mean(axis=1, keepdims=True), ((means - mean) ** 2).mean(axis=1, keepdims=True)
        return np.where(m1 >= m1_star, 2 * m1 - m1_star, m1 * np.exp(-(m1_star - m1) / m1_star)) + m2

    def uncertainty(self, psi, refits, y_bar):
        """The Hall-Maiti MSE and the calibrated 95% limits, each (runs, 1)."""
        (mean, m1), (means, m1s) = self.predict(psi, y_bar), self.predict(refits, y_bar)
        mse = self.mse(psi, refits, y_bar)
        low, high = np.zeros_like(mean), np.full_like(mean, 16)
        for _ in range(12):
            z = (low + high) / 2
            held = normal_share(means - z * m1s**0.5, means + z * m1s**0.5, mean, m1).mean(axis=1, keepdims=True)
            low, high = np.where(held < 0.95, z, low), np.where(held < 0.95, high, z)
        return np.array([mse, mean - high * m1**0.5, mean + high * m1**0.5])


def normal_share(lower, upper, mean, variance):
    return ndtr((upper - mean) / variance**0.5) - ndtr((lower - mean) / variance**0.5)


def compare(areas, sigma2_u, rng, runs=3000):
    """Print a row for each choice. σe² is 1."""
    design = Balanced(areas)
    y_bars = rng.normal(0, np.sqrt(sigma2_u + 1 / design.n), (runs, areas))
    between = design.n * areas * y_bars.var(axis=1, keepdims=True)
    data = y_bars.mean(axis=1, keepdims=True), between, rng.chisquare(areas * (design.n - 1), (runs, 1))
    fits = [design.fit(*data, adjusted) for adjusted in (False, True)]
    refits = [design.refit(psi, adjusted, rng, 200) for adjusted, psi in enumerate(fits)]
    at_zero = fits[0][1] == 0
    choices = {"False": at_zero, "auto": at_zero | (refits[0][1] == 0).any(axis=1, keepdims=True), "True": True}
    rows = dict.fromkeys(choices, "")
    for y_bar in (y_bars[:, :1], None):
        mean, variance = design.predict((0, sigma2_u, 1), y_bar)
        truth = ((design.predict(fits[0], y_bar)[0] - mean) ** 2).mean() + variance
        plain, adjusted = (design.uncertainty(*world, y_bar) for world in zip(fits, refits, strict=True))
        for name, is_adjusted in choices.items():
            mse, lower, upper = np.where(is_adjusted, adjusted, plain)
            coverage = normal_share(lower, upper, mean, variance).mean()
            rows[name] += f" | {mse.mean() / truth - 1:+.0%} | {np.quantile(mse, 0.05) / truth:.2f} | {coverage:.1%}"
    for name, row in rows.items():
        print(f"| {areas} | {sigma2_u} | {name}{row} |")


def unsampled_mse(design, sigma2_u):
    """The true MSE of an unsampled area's mean. σe² is 1."""
    return sigma2_u + 1 / design.units + (sigma2_u + 1 / design.n) / design.areas


def least_bias(design, sigma2_u, worst):
    """The least relative bias at σu² of any MSE whose 5th percentile is `worst` times the truth or more at every σu².

    Even with σe² known, an MSE that rises with the between-area sum of squares has its 5th percentile where that sum
    has. So at each sum it must reach `worst` times the truth for the σu² under which that sum is the 5th percentile.
    """
    sums = (1 + design.n * sigma2_u) * chi2.ppf((np.arange(9999) + 0.5) / 9999, design.areas - 1)
    implied = (sums / chi2.ppf(0.05, design.areas - 1) - 1) / design.n
    return worst * np.where(implied > 0, unsampled_mse(design, implied), 0).mean() / unsampled_mse(design, sigma2_u) - 1


def trade_off(areas, runs=4000):
    """Print each rule's bias at σu² = 0.05 and its lowest 5th percentile at any σu², and the bounds on any rule."""
    design, rng, shares = Balanced(areas), np.random.default_rng(1), {}
    for sigma2_u in (0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 1):
        between = (1 + design.n * sigma2_u) * chi2.ppf((np.arange(runs)[:, None] + 0.5) / runs, areas - 1)
        data = np.zeros((runs, 1)), between, rng.chisquare(areas * (design.n - 1), (runs, 1))
        fits = [design.fit(*data, adjusted) for adjusted in (False, True)]
        refits = [design.refit(psi, adjusted, rng, 200) for adjusted, psi in enumerate(fits)]
        at_zero = fits[0][1] == 0
        near_zero = at_zero | (refits[0][1] == 0).any(axis=1, keepdims=True)
        plain, adjusted = (design.mse(*world, None) for world in zip(fits, refits, strict=True))
        for name, is_adjusted in {"default": near_zero, "False": at_zero}.items():
            shares.setdefault(name, []).append(np.where(is_adjusted, adjusted, plain) / unsampled_mse(design, sigma2_u))
    for name, own in shares.items():
        worst = np.quantile(own, 0.05, axis=1).min()
        print(f"| {areas} | {name} | {own[0].mean() - 1:+.0%} | {worst:.2f} |")
    worst = np.quantile(shares["default"], 0.05, axis=1).min()
    print(f"| {areas} | least bias at the default's worst | {least_bias(design, 0.05, worst):+.0%} | {worst:.2f} |")
    print(f"| {areas} | best worst at a bias of 25% | +25% | {1.25 / (1 + least_bias(design, 0.05, 1)):.2f} |")


if __name__ == "__main__":
    print("| areas | σu² | adjusted | sampled: bias, 5th percentile, coverage | unsampled: the same |")
    for areas in (12, 20, 50):
        for sigma2_u in (0.05, 0.5):
            compare(areas, sigma2_u, np.random.default_rng(1))
    print("| areas | rule | bias | worst 5th percentile |")
    for areas in (12, 20):
        trade_off(areas)
