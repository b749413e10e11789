"""Decide which indicators the model predicts too badly, among the surveyed units, for their intervals to be trusted."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.diagnostics.discrepancies import Comparison
from saeppl.diagnostics.replication import Replication
from saeppl.indicators.catalogue import Indicator
from saeppl.results.display import figure
from saeppl.uncertainty.quantiles import two_sided_score

# A finding must be beyond chance, which takes this score, and also large enough to matter.
_LEAST_SCORE = 2.8
_LEAST_SHIFT = 0.5  # in root MSEs; such a bias takes a 95% interval's coverage to 92%
_LEAST_EXTRA_SD = 1.0  # in root MSEs; it is higher because part of the extra is noise in the areas' samples
_LEAST_UNIT_SPREAD = 1.2


def root_mses(columns: Mapping[str, Array], level: float) -> Array:
    """Return each estimate's root MSE (K, A). Where that is not finite, return what its interval's length implies."""
    implied = (columns["upper"] - columns["lower"]) / (2 * two_sided_score(level))
    return np.where(np.isfinite(columns["mse"]), np.sqrt(np.abs(columns["mse"])), implied)


def check_predictions(
    replication: Replication,
    indicators: Sequence[Indicator],
    errors: Array,
    people: Array,
    areas_in_each: float,
    benchmarked: Collection[str],
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table of `Diagnostics.predictions`, and a clause for each finding.

    `errors` (K, A) are the root MSEs that are reported for A areas or domains, of `people` (A,). A domain joins
    `areas_in_each` areas on average, whose own departures partly cancel. A benchmark has set the level of the
    indicators in `benchmarked`.
    """
    comparison = Comparison(replication)
    unit_spread, unit_score = comparison.unit_spread()
    units_vary = unit_score > _LEAST_SCORE and unit_spread > _LEAST_UNIT_SPREAD
    findings = [f"Within areas, units vary {unit_spread:.2f} times as much as predicted"] * int(units_vary)
    rows = {}
    for indicator, found, own in zip(indicators, comparison.discrepancies(list(indicators)), errors, strict=True):
        own = own / people if found.is_total else own
        error = float(np.median(own[np.isfinite(own)])) if np.isfinite(own).any() else np.nan
        is_shifted = abs(found.level_score) > _LEAST_SCORE and found.shift > _LEAST_SHIFT * error
        is_shifted = is_shifted and indicator.name not in benchmarked
        areas_vary = found.area_score > _LEAST_SCORE and found.extra_sd > _LEAST_EXTRA_SD * error * areas_in_each**0.5
        rows[indicator.name] = {
            "predicted": found.predicted,
            "observed": found.observed,
            "level_z": found.level_score,
            "area_spread": found.area_spread,
            "area_z": found.area_score,
            "extra_sd": found.extra_sd,
            "unit_spread": unit_spread,
            "root_mse": error,
            "misfit": bool(is_shifted or areas_vary or units_vary),
        }
        if is_shifted or areas_vary:
            spread = f", and areas vary {found.area_spread:.2f} times as much as predicted (an extra standard deviation"
            findings.append(
                f"For {indicator.name!r}{' per person' * found.is_total} the fit predicts {figure(found.predicted)} "
                f"and the survey has {figure(found.observed)}"
                + f"{spread} of {figure(found.extra_sd)})" * int(areas_vary)
                + f", beside a typical root MSE of {figure(error)}"
            )
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("indicator"), findings
