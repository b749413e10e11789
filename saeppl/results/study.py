"""The result of a simulation study, and its summaries.

The areas of one run share a fit, so their errors are dependent. Monte Carlo errors therefore come from the
variation between runs.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.errors import check_choice, count
from saeppl.results.display import Displayed, Part
from saeppl.results.estimates import rows_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GROUPS = ("sampled", "area", "n_sample")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study(Displayed):
    """The result of `saeppl.study`.

    Attributes
    ----------
    results
        One row for each run, procedure, area and indicator, with n_sample, truth, estimate, mse, lower and upper.
    failures
        One row for each run and procedure that failed, with the cause. The summaries leave those out.
    runs, seed
        The number of runs, and the seed that was given or chosen at random.
    """

    results: pd.DataFrame
    failures: pd.DataFrame
    runs: int
    seed: int
    _levels: Mapping[str, float]

    @property
    def notes(self) -> tuple[str, ...]:
        """What needs attention, in sentences. `study` also gives them as one warning."""
        return tuple(
            f"{name!r} failed in {len(causes):,} of {count(self.runs, 'run')}, which are left out. {causes.mode()[0]}"
            for name, causes in self.failures.groupby("procedure", sort=False)["cause"]
        )

    def to_frame(self, by: str | Mapping[Any, Any] | None = "sampled") -> pd.DataFrame:
        """Summarise the study, with one row for each procedure, indicator and group of areas.

        Each measure pools the areas of a group. `relative_bias` and `rrmse` are `bias` and `rmse` divided by the
        absolute mean of the true values. `mse_bias` is the mean estimated MSE divided by the actual MSE, minus 1.
        `coverage` and `length` describe the intervals. Each measure's Monte Carlo error is in a column ending in _se.

        `by` is "sampled", "area", "n_sample", None, or a mapping from areas to groups.
        """
        table = self.results.assign(sampled=self.results["n_sample"] > 0)
        if isinstance(by, Mapping | pd.Series):
            table = table.assign(group=table["area"].map(by))
            by = "group"
        elif by is not None:
            check_choice("by", by, _GROUPS)
        return summarise(table, ["procedure", "indicator", *[by] * (by is not None)])  # type: ignore[list-item]

    def plot(self, indicator: str | None = None, *, by: str | Mapping[Any, Any] | None = "sampled") -> Figure:
        """Plot each measure with two Monte Carlo errors to either side, for one indicator or for all."""
        from saeppl.results.plots.study import study_plot

        return study_plot(rows_for(self.to_frame(by), indicator), self._levels)

    def _parts(self) -> list[Part]:
        table = self.to_frame()
        shown = table[["procedure", "indicator", "sampled"]].copy()
        for name in ("relative_bias", "rrmse", "mse_bias", "coverage", "length"):
            form = "{:.5g} ({:.3g})" if name == "length" else "{:.1%} ({:.1%})"
            pairs = zip(table[name], table[f"{name}_se"], strict=True)
            shown[name] = ["-" if np.isnan(value) else form.format(value, error) for value, error in pairs]
        heading = f"A study of {count(self.runs, 'run')}, with seed {self.seed}. Monte Carlo errors are in brackets."
        return [heading, shown, *self.notes]


def summarise(table: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """Return the performance measures and their Monte Carlo errors, for each combination of the columns `keys`."""
    error = table["estimate"] - table["truth"]
    has_interval = table[["lower", "upper"]].notna().all(axis=1)
    terms = {
        "rows": 1.0,
        "truth": table["truth"],
        "error": error,
        "loss": error**2,
        "mse": table["mse"],
        "intervals": has_interval * 1.0,
        "covered": table["truth"].between(table["lower"], table["upper"]) * 1.0,
        "length": (table["upper"] - table["lower"]).where(has_interval, 0),
    }
    grouper = [table[key] for key in (*keys, "run")]
    # A missing value must make its summary NaN. A plain pandas sum would skip it.
    by_run = pd.DataFrame(terms).fillna(np.inf).groupby(grouper, observed=True).sum()
    is_undefined = pd.DataFrame(terms).isna().groupby(grouper, observed=True).any()
    by_run = by_run.mask(is_undefined)
    with np.errstate(divide="ignore", invalid="ignore"):
        rows = [
            dict(zip(keys, key, strict=True)) | _figures({name: run_sums[name].to_numpy() for name in terms})
            for key, run_sums in by_run.groupby(level=list(keys), observed=True)
        ]
    return pd.DataFrame(rows)


def _figures(sums: Mapping[str, Array]) -> dict[str, float]:
    """Compute the measures of one group from its sums in each run.

    Every measure is a function of ratios of sums, so its Monte Carlo error is found by linearisation.
    """

    def ratio(top: str, bottom: str) -> tuple[float, Array]:
        value = sums[top].sum() / sums[bottom].sum()
        return value, (sums[top] - value * sums[bottom]) / sums[bottom].mean()

    mean_truth, truth_terms = ratio("truth", "rows")
    loss, loss_terms = ratio("loss", "rows")
    rmse = np.sqrt(loss)
    rmse_terms = loss_terms / (2 * np.sqrt(loss))

    def relative(value: float, terms: Array) -> tuple[float, Array]:
        return value / abs(mean_truth), (terms - value * truth_terms / mean_truth) / abs(mean_truth)

    mse, mse_terms = ratio("mse", "loss")
    figures = {
        "bias": ratio("error", "rows"),
        "relative_bias": relative(*ratio("error", "rows")),
        "rmse": (rmse, rmse_terms),
        "rrmse": relative(rmse, rmse_terms),
        "mse_bias": (mse - 1, mse_terms),
        "coverage": ratio("covered", "rows" if sums["intervals"].any() else "intervals"),
        "length": ratio("length", "intervals"),
    }
    measures = {"runs": (runs := len(sums["rows"]))}
    for name, (value, terms) in figures.items():
        measures |= {name: value, f"{name}_se": np.sqrt(terms @ terms / runs / np.float64(runs - 1))}
    return measures  # type: ignore[return-value]
