"""How the survey's units were selected: their weights, strata and clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.codes import index_codes
from saeppl.data.columns import ZERO_WEIGHT_ADVICE, find_missing, positive_numbers
from saeppl.data.replicate_weights import METHODS, Replicates, matching
from saeppl.data.tables import Table, column_names
from saeppl.errors import InputError, check_choice, listing


@dataclass(frozen=True)
class Design:
    """The columns that describe a survey's design. A plain `weights="w"` means `Design("w")`.

    Parameters
    ----------
    weights
        The survey weights.
    strata
        If neither these nor clusters are given, each area is taken as a stratum.
    clusters
        The primary sampling units. Their codes need only be unique within a stratum.
    replicates
        The columns of replicate weights, or a pattern such as "rep*". They then give every design variance.
    replicate_method
        How they were made: "jackknife", "brr" (Fay's too), "bootstrap" or "successive-difference". A stratified
        jackknife needs `strata` as well.
    """

    weights: str | None = None
    _: KW_ONLY
    strata: str | None = None
    clusters: str | None = None
    replicates: str | Sequence[str] | None = None
    replicate_method: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.replicates, list | pd.Index | np.ndarray):
            object.__setattr__(self, "replicates", tuple(self.replicates))
        if not all(isinstance(name, str | None) for name in (self.weights, self.strata, self.clusters)):
            raise InputError("Weights, strata and clusters are given as the names of the survey's columns.")
        if self.replicates is None:
            if self.replicate_method is not None:
                raise InputError("replicate_method= describes replicate weights, and none were given.")
            return
        if not self._replicates or not all(isinstance(name, str) for name in self._replicates):
            raise InputError("Replicate weights are given as a list of the survey's columns, or a pattern like 'rep*'.")
        if self.weights is None or self.replicate_method is None:
            raise InputError(
                f"Replicate weights need the full weights= too, and replicate_method= as one of {listing(METHODS)}."
            )
        check_choice("replicate_method", self.replicate_method, METHODS)

    @property
    def _replicates(self) -> list[str]:
        if isinstance(self.replicates, str):
            return [self.replicates]
        return list(self.replicates) if isinstance(self.replicates, tuple) else []

    def _in(self, table: Table) -> Design:
        """Return the design with any pattern of replicate weights replaced by the table's columns that match it."""
        if self.replicates is None:
            return self
        names = column_names(table, "survey", [str(self.weights)])
        return replace(self, replicates=matching(self._replicates, names, self.weights))

    @property
    def _codes(self) -> list[str]:
        return [name for name in (self.strata, self.clusters) if name]

    @property
    def _columns(self) -> list[str]:
        return [self.weights, *self._codes, *self._replicates] if self.weights else self._codes


def as_design(weights: str | Design | None) -> Design:
    """Return the `weights=` argument as a `Design`, wrapping a column name or None."""
    return weights if isinstance(weights, Design) else Design(weights)


@dataclass(frozen=True)
class Selection:
    """The weight, stratum and cluster of each sampled unit, as arrays (n,).

    Each unit carries its stratum's size, so a design variance can be computed from any subset.
    """

    weights: Array
    stratum: Array
    cluster: Array  # unique over all strata
    stratum_size: Array  # the number of clusters in the unit's stratum
    replicates: Replicates | None = None  # the survey's own, which then give its variances

    @property
    def notes(self) -> Sequence[str]:
        """What the user should know about the replicate weights."""
        return () if self.replicates is None else self.replicates.notes

    @staticmethod
    def read(frame: pd.DataFrame, design: Design, area: pd.Series, used: Array) -> Selection:
        """Read the design columns for the rows where the mask `used` is true.

        The other rows were sampled too, so their clusters still count towards the stratum sizes, as in domain
        estimation.
        """
        weights = np.ones(used.sum())
        if design.weights:
            weights = positive_numbers(frame[design.weights][used], area[used], "survey", ZERO_WEIGHT_ADVICE)
        has_design_codes = ~find_missing(frame[design._codes])[0] if design._codes else used
        frame = frame[has_design_codes]
        area = area[has_design_codes]
        used = used[has_design_codes]
        stratum = np.zeros(len(frame), dtype=np.int64)
        if design.strata or not design.clusters:
            stratum += index_codes(frame[design.strata] if design.strata else area)[0]
        cluster = np.arange(len(frame))
        if design.clusters:
            within, codes = index_codes(frame[design.clusters])
            cluster = np.unique(stratum * len(codes) + within, return_inverse=True)[1]
        sizes = np.bincount(stratum[np.unique(cluster, return_index=True)[1]])
        replicates = None
        if design.replicate_method:
            strata = stratum[used] if design.strata else None
            replicates = Replicates.read(frame[design._replicates][used], weights, design.replicate_method, strata)
        return Selection(weights, stratum[used], cluster[used], sizes[stratum[used]], replicates)

    @property
    def _by_unit(self) -> tuple[Array, Array, Array, Array]:
        return self.weights, self.stratum, self.cluster, self.stratum_size

    def take(self, index: Array | slice) -> Selection:
        """Return the entries of the units at `index`."""
        return Selection(
            self.weights[index],
            self.stratum[index],
            self.cluster[index],
            self.stratum_size[index],
            self.replicates and self.replicates.take(index),
        )

    @staticmethod
    def join(parts: Sequence[Selection]) -> Selection:
        """Concatenate the units of several selections."""
        weights, stratum, cluster, sizes = map(np.concatenate, zip(*(part._by_unit for part in parts), strict=True))
        if replicates := parts[0].replicates:
            factors = np.concatenate([part.replicates.factors for part in parts if part.replicates])
            replicates = replace(replicates, factors=factors)
        return Selection(weights, stratum, cluster, sizes, replicates)
