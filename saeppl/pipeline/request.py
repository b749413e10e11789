"""What `predict` is asked for, and the plan that the request becomes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from saeppl.core.arrays import Array, Parameters
from saeppl.data.population.domains import Domains, column_list, read_domains
from saeppl.data.population.portions import Placement
from saeppl.data.population.records import AreaMeans, Population
from saeppl.data.survey import Survey
from saeppl.data.tables import Table
from saeppl.diagnostics.covariate_checks import CovariateCheck
from saeppl.errors import InputError
from saeppl.indicators.catalogue import IndicatorRequest
from saeppl.indicators.lines import Threshold
from saeppl.pipeline.estimated_lines import EstimatedLines
from saeppl.pipeline.options import Automatic, PredictOptions
from saeppl.prediction.block import Targets


@dataclass(frozen=True)
class PredictRequest:
    """The arguments of `predict` that say what to estimate, and for which population."""

    population: Table | Population | AreaMeans | None
    indicators: IndicatorRequest | None
    threshold: Threshold
    predictor: str | None
    by: str | Sequence[str] | None
    placement: Placement
    wants_notes: bool = True  # a simulation study shows no notes, and some are slow to compute
    posterior: Parameters | None = None  # the user's draws of the parameters, to predict from
    change: Sequence[Any] | None = None  # two times, if the difference between them is wanted
    only: Sequence[str] | None = None  # the few unit-level indicators to keep, by the names that results give them

    @property
    def table(self) -> Table:
        """The population's table, without any `Population` or `AreaMeans` around it."""
        if self.population is None:
            raise InputError("Regions and subgroups are columns of the population, so give its table.")
        return self.population.table if isinstance(self.population, Population | AreaMeans) else self.population

    def area_column(self, survey: Survey) -> str:
        """Return the population's column of area codes, with any time."""
        is_described = isinstance(self.population, Population | AreaMeans)
        return survey.population_column(vars(self.population)["area"] if is_described else None)

    def domains(self, survey: Survey) -> Domains | None:
        """Read the regions or subgroups that `by` names. Return None if there is no `by`.

        Under a model with times, each region has a domain for each time.
        """
        if self.by is None:
            return None
        time = survey.time_column
        by = [name for name in column_list(self.by) if name != time] + ([] if time is None else [time])
        domains = read_domains(self.table, self.area_column(survey), by, self.placement)
        return replace(domains, ends_in_time=time is not None).labelled_like(survey)


@dataclass(frozen=True)
class PredictionPlan:
    """The targets to predict, with the labels that their results will need.

    A cell is an area, or the part of a domain that lies in one area. `cell_areas` and `cell_domains` give each
    cell's area and domain. Without `by=`, each area is its own domain.
    """

    targets: Targets
    indicators: Sequence[Any]  # indicators of the units' responses, or functions of θ
    areas: pd.Index
    n_sample: Array
    n_population: Array
    cell_areas: Array
    cell_domains: Array
    settings: Mapping[str, Any]  # recorded in the result
    notes: Sequence[str]
    automatic: Automatic = Automatic()  # noqa: RUF009
    further: pd.DataFrame | None = None  # more columns, with a row for each area
    direct_variance: Array | None = None  # (K, A), where the model knows it
    covariate_check: CovariateCheck | None = None
    posterior: Parameters | None = None  # draws of the parameters, if estimates are to be posterior means
    flags: Mapping[str, Array] = field(default_factory=dict)  # each problem's mask (K,) of indicators, in all areas
    estimated_lines: EstimatedLines | None = None  # the poverty lines whose sampling error counts

    def settle(self, options: PredictOptions) -> PredictOptions:
        """Return the options with the automatic choices filled in, after checking that they suit these targets."""
        options = options.settled(self.automatic, self.targets)
        options.check_size(len(self.indicators), len(self.areas), len(self.targets.solver.sample.y))
        return options

    def over(self, domains: Domains, targets: Targets, **changes: Any) -> PredictionPlan:
        """Return a copy of the plan that predicts these domains in place of the areas."""
        further = domains.labels if domains.labels.shape[1] > 1 and not domains.ends_in_time else None
        settings = {**self.settings, "by": " and ".join(domains.columns)}
        return replace(self, targets=targets, areas=domains.names, settings=settings, further=further, **changes)
