"""Read the replicate weights that come with a survey, and find how they turn into a variance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.columns import numbers
from saeppl.errors import InputError, Remark, listing

METHODS = ("jackknife", "brr", "bootstrap", "successive-difference")
_TOLERATED = 1.3  # by how much calibration may plausibly stretch or shrink the replicates' spread


def matching(patterns: Sequence[str], names: Sequence[str], weights: str | None) -> tuple[str, ...]:
    """Return the columns of replicate weights, where * in a pattern stands for any text and ? for one character."""
    found = list[str]()
    for pattern in patterns:
        if pattern in names or not set("*?") & set(pattern):
            found.append(pattern)
        elif own := [name for name in names if name != weights and fnmatchcase(str(name).lower(), pattern.lower())]:
            found += own
        else:
            raise InputError(f"No column of the survey matches {pattern!r}. It has {listing(names, most=12)}.")
    if len(set(found)) < max(len(found), 2) or weights in found:
        raise InputError(
            "Replicate weights are two or more different columns besides the survey weights, or a pattern such as "
            f"'rep*'. These are {listing(found)}."
        )
    return tuple(found)


@dataclass(frozen=True)
class Replicates:
    """R replicates of n units' weights. A variance is the sum of `scales` times the estimates' squared deviations."""

    factors: Array  # (n, R) each replicate weight over the unit's full weight
    scales: Array  # (R,)
    notes: Sequence[str] = ()

    @staticmethod
    def read(columns: pd.DataFrame, weights: Array, method: str, strata: Array | None) -> Replicates:
        """Check the columns against the full weights (n,). `strata` (n,) serve a stratified jackknife."""
        factors = np.column_stack([numbers(columns[name], "survey") / weights for name in columns])
        ratios = weights @ factors / weights.sum()
        if not 2 / 3 < np.median(ratios) < 1.5 or ratios.min() <= 0:
            worst = int(np.abs(ratios - 1).argmax())
            raise InputError(
                f"Replicate weight {columns.columns[worst]!r} sums to {ratios[worst]:.3g} times the survey weights. "
                "Each must be a whole weight; if these are factors, multiply them by the survey weights first."
            )
        scales, notes = _scales(factors, method, strata)
        # Under the right method, a unit alone in its cluster's total gets its squared value as its variance.
        implied = float(np.median((factors - 1) ** 2 @ scales))
        if not 1 / _TOLERATED < implied < _TOLERATED:
            advice = " A stratified jackknife needs its strata too." * (method == "jackknife" and strata is None)
            notes.append(
                f"The replicate weights do not vary as those of replicate_method={method!r} do, so variances may be "
                f"about {implied:.2g} times what they should be. Check the survey's documentation.{advice}"
            )
        return Replicates(factors, scales, notes)

    def take(self, index: Array | slice) -> Replicates:
        """Return the replicates of the units at `index`."""
        return replace(self, factors=self.factors[index])

    def variance(self, deviations: Array) -> Array:
        """Return the variance from deviations (..., R). Replicates in which the estimate is undefined are left out."""
        is_known = np.isfinite(deviations)
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(is_known, deviations, 0) ** 2 @ self.scales * self.scales.sum() / (is_known @ self.scales)


def _scales(factors: Array, method: str, strata: Array | None) -> tuple[Array, list[str]]:
    """Return what each replicate's squared deviation is multiplied by, and any note."""
    count = factors.shape[1]
    if method == "jackknife":
        sizes = np.full(count, count)
        if strata is not None:  # a replicate belongs to the stratum from which it drops a cluster
            owner = strata[factors.argmin(axis=0)]
            sizes = np.bincount(owner)[owner]
        return np.where(sizes > 1, (sizes - 1) / sizes, 1.0), []
    if method == "brr":
        # Fay's variant multiplies the weights by ρ and 2 − ρ, in place of 0 and 2.
        fay = round(20 * (1 - float(np.median(np.abs(factors - 1))))) / 20
        if 0 < fay < 1 and np.mean(factors == 0) < 0.01:
            note = Remark(f"The replicate weights were taken as Fay's, with a coefficient of {fay:g}.")
            return np.full(count, 1 / (count * (1 - fay) ** 2)), [note]
    return np.full(count, (4 if method == "successive-difference" else 1) / count), []
