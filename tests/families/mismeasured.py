"""Data from the measurement-error model, drawn with no code of the package.

`python -m tests.families.mismeasured` prints figures for docs/measurement-error.md.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import norm

import saeppl as sp
from tests.simulation import simulate, summarise


@dataclass(frozen=True)
class Country:
    """log θ = 1 + x + u, with x fixed at normal quantiles. A quarter of the areas have no error in x."""

    sampled: int = 50
    unsampled: int = 8
    sigma2_u: float = 0.1
    psi: tuple = (0.1, 0.2, 0.3)
    c: tuple = (0.0, 0.1, 0.2, 0.3)
    log_scale: bool = True

    @property
    def model(self):
        return sp.MeasurementError(
            "y ~ w", area="area", variance="psi", covariate_variance={"w": "c"}, log_scale=self.log_scale
        )

    @property
    def x(self):
        return np.concatenate([norm.ppf((np.arange(n) + 0.5) / n) for n in (self.sampled, self.unsampled) if n])

    def draw(self, rng):
        x = self.x
        psi, c = np.resize(self.psi, len(x)), np.resize(self.c, len(x))
        effect = 1 + x + rng.normal(0, self.sigma2_u**0.5, len(x))
        return pd.DataFrame(
            {
                "area": np.arange(len(x)),
                "y": rng.normal(effect, psi**0.5),
                "w": rng.normal(x, c**0.5),
                "psi": psi,
                "c": c,
                "truth": np.exp(effect) if self.log_scale else effect,
                "size": np.exp(1 + x + self.sigma2_u / 2) if self.log_scale else 1.0,
            }
        )

    def run(self, rng, **options):
        """One run for `simulate`. Figures are divided by E θ, or the largest areas would decide every average."""
        areas = self.draw(rng)
        fit = self.model.fit(areas[: self.sampled])
        table = fit.predict(areas, seed=int(rng.integers(2**32)), draws=20, n_jobs=1, **options).to_frame()
        table["truth"], table["n_sample"] = areas["truth"], areas["area"] < self.sampled
        table[["estimate", "lower", "upper", "truth"]] /= areas[["size"]].to_numpy()
        return table.assign(mse=table["mse"] / areas["size"] ** 2)


def study(country, runs, **options):
    """`summarise`, and the estimates' relative bias. With 39 replicates, 95% limits fall on order statistics."""
    table = simulate(lambda rng: country.run(rng, replicates=39, **options), runs, seed=0)
    assert (table["mse"] > 0).all()
    errors = (table["estimate"] - table["truth"]).groupby([table["n_sample"].rename("sampled"), table["run"]]).mean()
    by_run = errors.groupby("sampled")
    return summarise(table).loc["theta"].assign(bias=by_run.mean(), bias_se=by_run.sem())


if __name__ == "__main__":
    small = Country(sigma2_u=0.005, psi=(0.03, 0.08, 0.2), c=(0.001, 0.002))
    for country, runs in [(Country(), 1000), (Country(sampled=20), 300), (small, 300)]:
        print(country, study(country, runs).round(3).to_string(), sep="\n", flush=True)
