"""A fitted model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Protocol, cast, runtime_checkable

import numpy as np
import pandas as pd

from saeppl.arrays import Array
from saeppl.contract import AreaSolver, Assessment, UnitSolver, allows_for_selection
from saeppl.data.population import AreaMeans, Population
from saeppl.data.survey import Survey
from saeppl.data.tables import Table
from saeppl.errors import InputError, count, listing, warn
from saeppl.families.base import Model
from saeppl.families.binding import Binding
from saeppl.front.bayes import fingerprint, posterior_parameters, sample_posterior, sampler_notes
from saeppl.front.choices import wishes
from saeppl.front.diagnosing import checks
from saeppl.front.predicting import predict, predict_from_posterior
from saeppl.front.targets import Threshold, area_request, unit_request
from saeppl.indicators.catalogue import IndicatorRequest
from saeppl.results.comparison import IntervalComparison
from saeppl.results.diagnostics import Diagnostics
from saeppl.results.estimates import Estimates
from saeppl.results.parameters import label_parameters, parameter_table
from saeppl.uncertainty.method import IntervalMethod, MseMethod
from saeppl.waiting import has_audience

if TYPE_CHECKING:
    import pymc as pm


@runtime_checkable
class _Rebinding(Protocol):
    """A model that can bind a new response with the graph it has already compiled."""

    def _rebind(self, survey: Survey, method: str, engine: str, earlier: Binding | None) -> Binding: ...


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

    def __init__(self, model: Model, survey: Survey, method: str, engine: str, _bound: Binding | None = None) -> None:
        self._model, self._engine, self._read = model, engine, survey.columns
        self._binding = binding = _bound or model._bind(survey, method, engine)
        self._survey = replace(survey, columns=binding.columns)
        self._psi = psi = binding.solver.estimate(binding.solver.sample.observed, method)
        self.method, self.engine = method, binding.engine
        self.converged, self.boundary = bool(psi.converged[0]), bool(psi.boundary[0])
        notes = [*survey.notes, *binding.notes]
        if not self.converged:
            notes.append("The fit did not converge, so its parameters cannot be trusted.")
        elif self.boundary:
            notes.append(
                f"The area variance is estimated at zero (on the boundary), so {binding.at_zero}. "
                "MSEs and intervals will use an adjusted likelihood, which keeps it positive."
            )
        self._cautions = list(self._assessment.notes) if self.converged else []  # which predictions repeat
        if self.converged and self._assessment.undetermined:
            self._cautions.append(
                f"The data do not determine {listing(self._assessment.undetermined)}: the likelihood is flat there, "
                "as when a shape is at the end of its range or two parameters do the same job."
            )
        self.notes = (*notes, *self._cautions)

    def _refit(self, y: Array) -> Fit:
        """The same model and method on a new response: untransformed, in the order of the fit's sample.

        The notes are not given as a warning.
        """
        model, sample, y = self._model, self._survey.sample, np.array(y, dtype=float)
        if y.shape != sample.y.shape or not np.isfinite(y).all():
            raise InputError(f"A new response needs {count(len(sample.y), 'finite value')}.")
        survey = replace(self._survey, sample=sample.observing({**sample.observed, "y": y[None]}), columns=self._read)
        if isinstance(model, _Rebinding):
            bound = model._rebind(survey, self.method, self._engine, self._binding)
            return Fit(model, survey, self.method, self._engine, bound)
        return Fit(model, survey, self.method, self._engine)

    @property
    def params(self) -> Mapping[str, Any]:
        """The estimates by name, on the model's scale: `params["beta"]` is a Series by term."""
        return MappingProxyType(label_parameters(self._psi, self._survey.design.terms, self._binding.by_term))

    @cached_property
    def _assessment(self) -> Assessment:
        assessment = self._binding.solver.assess(self._psi, self.method)
        full_loglik = assessment.full_loglik + self._binding.log_jacobian
        return replace(assessment, full_loglik=full_loglik if math.isfinite(full_loglik) else math.nan)

    @property
    def loglik(self) -> float:
        """The log-likelihood on the model's scale: restricted under REML, and never adjusted."""
        return self._assessment.loglik

    @cached_property
    def _by_ml(self) -> Fit:
        if self.method == "ml" or "ml" not in self._model._methods(self._engine):
            return self
        return Fit(self._model, self._survey, "ml", self._engine)

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better.

        It uses the ML fit, whatever `method`, and the likelihood of the response on its original
        scale. So it is comparable between formulas, transformations, effects and families.
        """
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion: as `aic`, with the log of the number of survey rows for each parameter."""
        return self._criterion(math.log(len(self._survey.sample.y)))

    def _criterion(self, penalty: float) -> float:
        assessment = self._by_ml._assessment
        return penalty * assessment.n_parameters - 2 * assessment.full_loglik if self._by_ml.converged else math.nan

    @cached_property
    def pymc_model(self) -> pm.Model:
        """The model as a PyMC graph over this survey."""
        return self._binding.graph.build().model

    def summary(self) -> pd.DataFrame:
        """One row per parameter, with its estimate and standard error."""
        return parameter_table(self.params, self._assessment.standard_errors)

    def diagnostics(self) -> Diagnostics:
        """Checks on the fit and on the model's assumptions. Print the result for a report."""
        found = checks(self._survey, self._binding, self._psi, self.method) if self.converged else {}
        return Diagnostics(converged=self.converged, boundary=self.boundary, notes=self.notes, **found)

    def predict(
        self,
        population: Table | Population | AreaMeans | None = None,
        *,
        indicators: IndicatorRequest | None = None,
        threshold: Threshold = None,
        mse: str | MseMethod | None = "auto",
        interval: str | IntervalMethod | None = "auto",
        level: float = 0.95,
        draws: int | None = None,
        replicates: int | None = None,
        predictor: str | None = None,
        posterior: Any = None,
        seed: int | None = None,
        n_jobs: int | None = None,
        client: Any = None,
        progress: bool | None = None,
    ) -> Estimates:
        """Estimate each indicator in every area of the population, sampled or not.

        Parameters
        ----------
        population
            A table of units, a `Population` or `AreaMeans`. An area-level model needs none; a table
            with one row per area adds unsampled areas.
        indicators
            Any of "mean" (the default), "total", "headcount", "gap", "severity", "gini", "median",
            a percentile such as "q25", "quintile_share", and `{"name": function}`. A function takes
            an area's responses, and also `weights` and `threshold` if it has such arguments.
            An area-level model has "theta" (its default) and functions of θ, such as `np.exp`.
        threshold
            The poverty line: a number, a column of the population, or a function of the survey's
            responses. It is treated as known.
        mse
            "auto", "conditional", "bootstrap", "double-bootstrap", "sumca", an object from `saeppl.mse`,
            or None. Area-level models also take "analytic", "jackknife" and "tilted".
        interval
            "auto", "calibrated", "naive", "normal", an object from `saeppl.interval`, or None.
            Area-level models also take "bootstrap", "double-bootstrap", "synthetic" and "direct".
        level
            The coverage that the intervals claim.
        draws, replicates
            The number of draws of θ (500 by default) and of bootstrap replicates (200, or 400
            for a model whose automatic interval is "bootstrap").
        predictor
            "best" is the conditional mean of θ. Unit-level models also offer "marginal" and "plug-in",
            and area-level models others, such as "eblup" and "kernel".
        posterior
            The result of `posterior()`. The table then holds posterior means, variances (as mse)
            and central intervals.
        seed
            Fixes every number, whatever `n_jobs`. One that is left out is chosen and recorded.
        n_jobs
            The number of threads; all cores by default.
        client
            A `dask.distributed` client. Its workers predict the areas, and read a population file for
            themselves, so they need the same path. The numbers are those of a local run.
        progress
            Show a progress bar. By default it appears on long work, in a terminal or notebook.
        """
        wished = wishes(mse, interval, level, draws, replicates, seed, n_jobs, progress, client)
        survey, solver, psi, formulas = self._survey, self._binding.solver, self._psi, self._binding.formulas
        if posterior is not None:
            if mse not in ("auto", None) or interval not in ("auto", None) or replicates or predictor:
                raise InputError(
                    "A posterior gives its own estimate, variance and interval; leave out mse, interval, "
                    "replicates and predictor."
                )
            sampled, predictor = posterior_parameters(posterior, psi, self._fingerprint, wished.draws), "best"
        wanted = (population, indicators, threshold, predictor, wished.seed, wished.draws)
        with ExitStack() as cleanup:
            if formulas:
                request = area_request(survey, cast(AreaSolver, solver), formulas, *wanted)
            else:
                request = unit_request(survey, cast(UnitSolver, solver), psi, *wanted, wished.placement(cleanup))
            request = replace(request, notes=[*request.notes, *self._cautions])
            choices = wished.for_request(request)
            if posterior is None:
                return predict(request, psi, self.method, choices)
            notes = [*self._binding.posterior_notes, *sampler_notes(posterior)]
            return predict_from_posterior(request, psi, sampled, choices, notes)

    def posterior(
        self,
        *,
        draws: int = 1000,
        tune: int = 1000,
        chains: int = 4,
        priors: Mapping[str, Any] | None = None,
        target_accept: float = 0.9,
        seed: int | None = None,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Any:
        """Sample the same graph with NUTS, and return what `pm.sample` does, ready for ArviZ.

        The attributes "divergences" and "max_r_hat" of its posterior group sum up the sampling, and
        a warning follows if either is bad. Pass the result to `predict` for the indicators.

        Parameters
        ----------
        draws, tune, chains, target_accept
            As in `pm.sample`; `draws` is for each chain.
        priors
            Replacements by parameter name, such as `{"sigma2_u": pm.Exponential.dist(10)}`. The
            built-in models' own priors are weak and scaled to the data.
        n_jobs
            The number of chains to run at once, each in its own process.
        """
        if self._binding.posterior_notes:
            warn(" ".join(self._binding.posterior_notes))
        if allows_for_selection(self._binding.solver):
            raise InputError(
                "The weights' model is fitted by least squares and is no part of the graph, so a fit with "
                "informative= has no posterior. Fit without it to sample the model of the sample."
            )
        return sample_posterior(
            self._binding,
            self._psi,
            self.method,
            self._fingerprint,
            priors or {},
            draws=draws,
            tune=tune,
            chains=chains,
            target_accept=target_accept,
            random_seed=seed,
            cores=n_jobs,
            progressbar=has_audience() if progress is None else progress,
        )

    def compare_intervals(
        self, population: Table | Population | AreaMeans | None = None, *, posterior: Any = None, **options: Any
    ) -> IntervalComparison:
        """Set Bayesian intervals beside the frequentist ones, for `to_frame()` and `plot()`.

        The options are those of `predict`. A `posterior` that is left out is sampled with the defaults.
        """
        frequentist = self.predict(population, **options)
        seed = frequentist.settings["seed"]
        if posterior is None:
            posterior = self.posterior(seed=seed, progress=options.get("progress"))
        shared = {
            name: value for name, value in options.items() if name not in ("mse", "interval", "replicates", "predictor")
        }
        return IntervalComparison(frequentist, self.predict(population, posterior=posterior, **shared | {"seed": seed}))

    @property
    def _fingerprint(self) -> str:
        return fingerprint(repr(self._model), self._binding.solver)

    def __repr__(self) -> str:
        sample = self._survey.sample
        heading = (
            f"{self._model!r}\nFitted by {self.method} ({self.engine} engine) to "
            f"{count(len(sample.y), 'row')} in {count(sample.n_areas, 'area')}; log-likelihood {self.loglik:.3f}"
        )
        return "\n".join([heading, self.summary().to_string(float_format=lambda value: f"{value:.6g}"), *self.notes])
