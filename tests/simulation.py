"""A known model to sample from, and indicators that share no code with the package."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import saeppl as sp


def plain_indicators(y, threshold):
    """The indicators of areas (A, N) from their definitions, sharing no code with the package."""
    ranks = np.arange(1, y.shape[1] + 1)
    return {
        "mean": y.mean(axis=1),
        "headcount": (y < threshold).mean(axis=1),
        "gap": np.maximum(1 - y / threshold, 0).mean(axis=1),
        "median": np.median(y, axis=1),
        "gini": (2 * np.sort(y) @ ranks / y.sum(axis=1) - len(ranks) - 1) / len(ranks),
    }


@dataclass(frozen=True)
class LogNormalCountry:
    """log income = 1 + x / 2 + u + e, with x uniform on (−1, 1) and the first units of an area sampled."""

    sampled_areas: int = 80
    unsampled_areas: int = 2
    units: int = 200
    sample_size: int = 10
    sigma2_u: float = 0.08
    sigma2_e: float = 0.25
    threshold: float = 2.2

    model = sp.NestedError("income ~ x", area="area", transform="log")

    def draw(self, rng):
        """The census, with everyone's income, and the survey."""
        areas = self.sampled_areas + self.unsampled_areas
        area, unit = np.divmod(np.arange(areas * self.units), self.units)
        x = rng.uniform(-1, 1, len(area))
        noise = rng.normal(0, self.sigma2_u**0.5, areas)[area] + rng.normal(0, self.sigma2_e**0.5, len(area))
        census = pd.DataFrame({"area": area, "unit": unit, "x": x, "income": np.exp(1 + x / 2 + noise)})
        return census, census[(area < self.sampled_areas) & (unit < self.sample_size)]

    def populations_given(self, area, rng, count):
        """Incomes (count, N) of one area's census rows, given its sampled incomes and the true parameters."""
        n = self.sample_size * (area["area"].iloc[0] < self.sampled_areas)
        income, line = area["income"].to_numpy(), 1 + area["x"].to_numpy() / 2
        variance = 1 / (1 / self.sigma2_u + n / self.sigma2_e)
        effects = rng.normal(variance * (np.log(income) - line)[:n].sum() / self.sigma2_e, variance**0.5, (count, 1))
        y = np.exp(line + effects + rng.normal(0, self.sigma2_e**0.5, (count, len(line))))
        y[:, :n] = income[:n]
        return y

    def study(self, indicators, areas, runs, **options):
        """Every sampled area helps the fit, but only `areas` are predicted.

        Each estimate meets 200 truths, drawn given the run's survey. That leaves every expectation as it is and
        removes most of the noise.
        """

        def against_truths(run):
            census = run.population[run.population["area"].isin(areas)]
            chosen = {"indicators": indicators, "threshold": self.threshold, "seed": int(run.rng.integers(2**32))}
            estimates = run.fit(self.model).predict(sp.Population(census, unit="unit"), n_jobs=1, **chosen, **options)
            truth = pd.concat(
                pd.DataFrame(plain_indicators(self.populations_given(rows, run.rng, 200), self.threshold)).assign(
                    area=area
                )
                for area, rows in census.groupby("area")
            )
            return estimates.to_frame().merge(truth.melt("area", var_name="indicator", value_name="truth"))

        def first_units(census, rng):
            return census[(census["area"] < self.sampled_areas) & (census["unit"] < self.sample_size)]

        models = {"default": against_truths, "estimates alone": (self.model, {"mse": None, "interval": None})}
        found = sp.study(models, lambda rng: self.draw(rng)[0], design=first_units, areas=areas, runs=runs, seed=1)
        return found.to_frame().query("procedure == 'default'")
