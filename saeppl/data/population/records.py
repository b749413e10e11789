"""The ways to describe a population, and the record of one area that prediction works from."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from saeppl.core.arrays import Array, Rows
from saeppl.data.labels import area_name
from saeppl.data.survey_design import Selection
from saeppl.data.tables import Table
from saeppl.errors import InputError, check_choice
from saeppl.runtime.workers import Workers


@dataclass(frozen=True, eq=False)
class Population:
    """A table of population units, and how it relates to the survey.

    With neither `unit` nor `excludes_sample`, the table lists every unit and all are simulated
    (census EB). That is also what a bare table means.

    Parameters
    ----------
    table
        A pandas or Polars frame, an Arrow table, the path of a file, or a `saeppl.Table`.
    area
        Its area column, or a list of columns, if not named as in the survey.
    weights
        A column that says how many people each row stands for, such as household size. Under an
        area-level model, each area's size, which `by=` and `benchmark=` need.
    unit
        An id column in both tables. Sampled units then keep their observed values.
    excludes_sample
        The table holds only the unsampled units; the survey supplies the rest.
    cluster_codes
        For a model with `cluster=`. By default the table's column of that name holds the survey's codes, so that
        a sampled cluster's units share its effect. Give "own" if the table numbers its clusters in its own way.
    """

    table: Table
    _: KW_ONLY
    area: str | None = None
    weights: str | None = None
    unit: str | None = None
    excludes_sample: bool = False
    cluster_codes: str | None = None

    def __post_init__(self) -> None:
        check_choice("cluster_codes", self.cluster_codes or "survey", ["survey", "own"])
        if self.area is not None:
            object.__setattr__(self, "area", area_name(self.area))
        if self.unit is not None and self.excludes_sample:
            raise InputError(
                "Give unit= if the table includes the sampled units, or excludes_sample=True if it "
                "leaves them out, but not both."
            )


@dataclass(frozen=True, eq=False)
class AreaMeans:
    """Covariate means by area, for the mean or total under a linear, untransformed model.

    Parameters
    ----------
    table
        One row per area. Each term of the formula has a column of its name, which holds the mean
        over all the area's units: "age" for a covariate, "C(sex)[T.male]" for a share.
    size
        The column of population sizes. Without it, populations are taken to be infinite.
    area
        The area column, or a list of columns, if not named as in the survey.
    """

    table: Table
    _: KW_ONLY
    size: str | None = None
    area: str | None = None

    def __post_init__(self) -> None:
        if self.area is not None:
            object.__setattr__(self, "area", area_name(self.area))


@dataclass(frozen=True)
class Units:
    """The weights (n,) with which some units enter an indicator, and the C poverty lines (n, C) that are their own.

    Weights of None mean that every weight is one.
    """

    weights: Array | None
    threshold: Array | None

    def take(self, index: Array | slice) -> Units:
        """Return the weights and thresholds of the units at `index`."""
        threshold = self.threshold
        return Units(
            None if self.weights is None else self.weights[index], None if threshold is None else threshold[index]
        )

    @staticmethod
    def join(parts: Sequence[Units]) -> Units:
        """Concatenate several sets of units."""
        columns = zip(*((part.weights, part.threshold) for part in parts), strict=True)
        return Units(*(np.concatenate(column) if np.ndim(column[0]) else column[0] for column in columns))


@dataclass(frozen=True)
class AreaUnits:
    """One area of the population, or the part of it that lies in one domain."""

    key: str  # names the area's random streams
    sampled: int  # its position in the survey, or -1
    rows: Rows  # the units to simulate
    simulated: Units
    surveyed: Units | None  # the sampled units; None if the survey lacks their weights or thresholds
    keeps_sample: bool  # the sampled units count, at their observed values
    selection: Selection | None = None  # the survey design of the sampled units
    members: Array | None = None  # their positions among the area's sampled units; None means all
    domain: int = 0
    clusters_found: Array | None = None  # the sampled clusters that it has, if its codes are the survey's


@dataclass(frozen=True)
class Census:
    """A population matched to the survey, whose units are loaded one portion at a time.

    `labels`, `n_sample` and `n_population` have one entry for each area, or for each domain if there are domains.
    """

    portions: Sequence[Callable[[Workers], Sequence[AreaUnits]]]  # each reads some areas, in the labels' order
    labels: pd.Index
    n_sample: Array
    n_population: Array  # rows of the population, with those that the survey supplies
    notes: Sequence[str]
    cell_areas: Array  # the area of each `AreaUnits` that the portions return
    cell_domains: Array  # the domain of each
    files: Mapping[str, Any]  # how the population was read, if from a file
    areas: pd.Index  # in the order that `cell_areas` numbers them
    sampled: Array  # each area's position in the survey, or -1
    widened: Mapping[str, Any] = field(default_factory=dict)  # each crossed `Grouping` that gains levels, by term
