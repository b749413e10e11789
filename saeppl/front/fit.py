"""A fitted model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import pandas as pd

from saeppl.arrays import Parameters
from saeppl.contract import Assessment
from saeppl.data.population import AreaMeans, Population
from saeppl.data.survey import Survey
from saeppl.data.tables import Table
from saeppl.errors import count
from saeppl.families.binding import Binding
from saeppl.front.choices import choose
from saeppl.front.predicting import predict
from saeppl.front.targets import Threshold, unit_request
from saeppl.indicators.catalogue import IndicatorRequest
from saeppl.results.estimates import Estimates
from saeppl.results.parameters import label_parameters, parameter_table
from saeppl.uncertainty.method import MseMethod

if TYPE_CHECKING:
    import pymc as pm


class Fit:
    """A model fitted to a survey, as `model.fit` returns it.

    Attributes
    ----------
    method, engine
        How it was fitted; the engine is "exact" or "graph".
    converged
        Whether the optimiser found a maximum.
    boundary
        Whether the area variance is estimated at zero.
    notes
        Everything that needs attention, in sentences. `fit` also gives them as one warning.
    """

    def __init__(self, description: str, survey: Survey, binding: Binding, psi: Parameters, method: str) -> None:
        self._description, self._survey, self._binding, self._psi = description, survey, binding, psi
        self.method, self.engine = method, binding.engine
        self.converged, self.boundary = bool(psi.converged[0]), bool(psi.boundary[0])
        notes = [*survey.notes, *binding.notes]
        if not self.converged:
            notes.append("The fit did not converge, so its parameters cannot be trusted.")
        elif self.boundary:
            notes.append(
                "The area variance is estimated at zero (on the boundary), so estimates rest on the covariates "
                "alone. MSEs and intervals will use an adjusted likelihood, which keeps it positive."
            )
        self.notes = tuple(notes)

    @property
    def params(self) -> Mapping[str, Any]:
        """The estimates by name, on the model's scale: `params["beta"]` is a Series by term."""
        return MappingProxyType(label_parameters(self._psi, self._survey.design.terms))

    @cached_property
    def _assessment(self) -> Assessment:
        return self._binding.solver.assess(self._psi, self.method)

    @property
    def loglik(self) -> float:
        """The log-likelihood on the model's scale: restricted under REML, and never adjusted."""
        return self._assessment.loglik

    @cached_property
    def pymc_model(self) -> pm.Model:
        """The model as a PyMC graph over this survey."""
        return self._binding.graph.build().model

    def summary(self) -> pd.DataFrame:
        """One row per parameter, with its estimate and standard error."""
        return parameter_table(self.params, self._assessment.standard_errors)

    def predict(
        self,
        population: Table | Population | AreaMeans | None = None,
        *,
        indicators: IndicatorRequest | None = None,
        threshold: Threshold = None,
        mse: str | MseMethod | None = "auto",
        interval: str | None = "auto",
        level: float = 0.95,
        draws: int | None = None,
        replicates: int | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimates:
        """Estimate each indicator in every area of the population, sampled or not.

        Parameters
        ----------
        population
            A table of units, a `Population` or `AreaMeans`.
        indicators
            Any of "mean" (the default), "total", "headcount", "gap", "severity", "gini", "median",
            a percentile such as "q25", "quintile_share", and `{"name": function}`. A function takes
            an area's responses, and also `weights` and `threshold` if it has such arguments.
        threshold
            The poverty line: a number, a column of the population, or a function of the survey's
            responses. It is treated as known.
        mse
            "auto", "conditional", "bootstrap", "sumca", an object from `saeppl.mse`, or None.
        interval
            "auto", "calibrated", "naive", "normal", or None.
        level
            The coverage that the intervals claim.
        draws, replicates
            The number of draws of θ (500 by default) and of bootstrap replicates (200).
        seed
            Fixes every number, whatever `n_jobs`. One that is left out is chosen and recorded.
        n_jobs
            The number of threads; all cores by default.
        progress
            Show a progress bar. By default it appears on long work, in a terminal or notebook.
        """
        choices = choose(mse, interval, level, draws, replicates, seed, n_jobs, progress)
        request = unit_request(
            self._survey,
            self._binding.solver,
            self._psi,
            population,
            indicators,
            threshold,
            choices.seed,
            choices.draws,
        )
        return predict(request, self._psi, self.method, choices)

    def __repr__(self) -> str:
        sample = self._survey.sample
        heading = (
            f"{self._description}\nFitted by {self.method} ({self.engine} engine) to "
            f"{count(len(sample.y), 'row')} in {count(sample.n_areas, 'area')}; log-likelihood {self.loglik:.3f}"
        )
        return "\n".join([heading, self.summary().to_string(float_format=lambda value: f"{value:.6g}"), *self.notes])
