"""How the survey's units were selected: their weights, strata and clusters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array
from saeppl.data.codes import index_codes
from saeppl.data.columns import ZERO_WEIGHT_ADVICE, find_missing, positive_numbers
from saeppl.errors import InputError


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
    """

    weights: str | None = None
    _: KW_ONLY
    strata: str | None = None
    clusters: str | None = None

    def __post_init__(self) -> None:
        if not all(isinstance(name, str | None) for name in vars(self).values()):
            raise InputError("Weights, strata and clusters are given as the names of the survey's columns.")

    @property
    def _codes(self) -> list[str]:
        return [name for name in (self.strata, self.clusters) if name]

    @property
    def _columns(self) -> list[str]:
        return [self.weights, *self._codes] if self.weights else self._codes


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
        return Selection(weights, stratum[used], cluster[used], sizes[stratum[used]])

    def take(self, index: Array | slice) -> Selection:
        """Return the entries of the units at `index`."""
        return Selection(*(values[index] for values in vars(self).values()))

    @staticmethod
    def join(parts: Sequence[Selection]) -> Selection:
        """Concatenate the units of several selections."""
        return Selection(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
