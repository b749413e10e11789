"""Data from the measurement-error model, drawn with no code of the package.

`python -m tests.families.mismeasured` prints figures for docs/measurement-error.md.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.stats import norm

import saeppl as sp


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


def study(country, runs, **options):
    """By sampled or not. With 39 replicates, 95% limits fall on order statistics."""
    found = sp.study(
        country.model,
        lambda rng: country.draw(rng).rename(columns={"truth": "theta"}),
        design=lambda areas, rng: areas[: country.sampled],
        **{"replicates": 39, "draws": 20, "runs": runs, "seed": 0} | options,
    )
    table = found.results.query("procedure == 'model'").copy()
    assert (table["mse"] > 0).all() and found.failures.empty
    # Figures are divided by E θ, or the largest areas would decide every average.
    size = country.draw(np.random.default_rng(0))["size"].to_numpy()[table["area"]]
    table[["estimate", "lower", "upper", "truth", "mse"]] /= size[:, None] ** [1, 1, 1, 1, 2]
    return replace(found, results=table).to_frame().set_index("sampled").filter(regex="^(bias|mse_bias|coverage)")


if __name__ == "__main__":
    small = Country(sigma2_u=0.005, psi=(0.03, 0.08, 0.2), c=(0.001, 0.002))
    for country, runs in [(Country(), 1000), (Country(sampled=20), 300), (small, 300)]:
        print(country, study(country, runs).round(3).to_string(), sep="\n", flush=True)
