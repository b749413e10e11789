"""A fitted model."""

from __future__ import annotations

import math
import os
import pickle
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from saeppl.api.fitting import fit_notes, fit_quietly
from saeppl.api.posterior import check_sampler_options, read_posterior, sample_posterior
from saeppl.core.arrays import AREA, WHOLE_AREA
from saeppl.data.labels import area_index, split_time
from saeppl.data.places.neighbours import Neighbours, is_boundaries
from saeppl.data.population.records import AreaMeans, Population
from saeppl.data.tables import Table, as_table
from saeppl.diagnostics.model_checks import against_direct, checks
from saeppl.diagnostics.population_checks import check_population
from saeppl.errors import InputError, SaepplWarning, count, warn, warn_of
from saeppl.indicators.catalogue import IndicatorRequest
from saeppl.indicators.lines import Threshold
from saeppl.pipeline.blocks import predict_from_posterior
from saeppl.pipeline.checked import with_model_check
from saeppl.pipeline.explaining import explain
from saeppl.pipeline.options import predict_options
from saeppl.pipeline.request import PredictRequest
from saeppl.pipeline.run import outcomes, plan_for
from saeppl.results.comparison import IntervalComparison
from saeppl.results.diagnostics import Diagnostics
from saeppl.results.display import Displayed, Part
from saeppl.results.estimates import Estimates, by_level
from saeppl.results.explanation import Explanation
from saeppl.results.files.export import check_destination
from saeppl.results.files.publishing import CV_BANDS, check_bands
from saeppl.results.parameters import covariance_table, effect_table, label_parameters, parameter_table
from saeppl.results.population_check import PopulationCheck
from saeppl.runtime.interrupting import interruptible
from saeppl.runtime.waiting import has_audience
from saeppl.solvers.binding import Bindable, FitState
from saeppl.survey.benchmarking import Benchmark
from saeppl.uncertainty.method import IntervalMethod, MseMethod

if TYPE_CHECKING:
    import pymc as pm


class Fit(Displayed):
    """A model fitted to a survey, as `model.fit` returns it.

    Attributes
    ----------
    method, engine
        How it was fitted; the engine is "exact", "graph", "compiled" or "gibbs".
    converged
        Whether the optimiser found a maximum.
    boundary
        Whether the variance of any effect is estimated at zero.
    selection
        The steps by which `saeppl.select` chose the covariates, or None.
    """

    selection: pd.DataFrame | None = None
    _selection_notes: Sequence[str] = ()
    # The attributes that the state does not give, and that `save` stores.
    _ATTACHED: ClassVar[tuple[str, ...]] = ("selection", "_selection_notes")

    def __init__(self, state: FitState) -> None:
        self._state = state
        self.method = state.method
        self.engine = "compiled" if state.engine.name == "compiled" else state.binding.engine
        self.converged = state.converged
        self.boundary = bool(state.psi.boundary[0])

    @property
    def notes(self) -> tuple[str, ...]:
        """Everything that needs attention, in sentences. `fit` also gives them as one warning."""
        return self._notes

    @cached_property
    def _notes(self) -> tuple[str, ...]:
        return (*self._selection_notes, *fit_notes(self._state))

    @property
    def params(self) -> Mapping[str, Any]:
        """The estimates by name, on the model's scale: `params["beta"]` is a Series by term."""
        return MappingProxyType(label_parameters(self._state.psi, self._state.labels))

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance matrix in large samples, over the rows of `summary()`; NaN where there is none."""
        return covariance_table(self._state.psi, self._state.labels, self._state.assessment)

    @property
    def effects(self) -> Mapping[str, pd.DataFrame]:
        """For each effect, its `mean` and `sd` given the survey, in every sampled area or level of its grouping.

        They are on the model's scale, and take the parameters as known.
        """
        state, survey = self._state, self._state.survey
        levels = {term: grouping.labels(survey.areas) for term, grouping in survey.groupings.items()}
        levels[AREA] = area_index(survey.areas)
        is_built_in = state.binding.graph.as_fitted is None
        tables = {
            name: effect_table(
                moments,
                levels.get(moments.term, pd.Index(moments.entries, name=AREA if moments.term == WHOLE_AREA else None))
                if moments.levels is None
                else moments.levels,
                state.labels.get(name, ()),
            )
            for name, moments in state.solver.effect_moments(state.psi).items()
            # Only a built-in model's graph has standardised effects, and every engine should give the same names.
            if not (is_built_in and (name == "z" or "_standard" in name))
        }
        return MappingProxyType(tables)

    @property
    def loglik(self) -> float:
        """The log-likelihood on the model's scale: restricted under REML, and never adjusted."""
        return self._state.assessment.loglik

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
        return self._criterion(math.log(len(self._state.survey.sample.y)))

    def _criterion(self, penalty: float) -> float:
        assessment = self._state.by_ml.assessment
        return (
            penalty * assessment.n_parameters - 2 * assessment.full_loglik if self._state.by_ml.converged else math.nan
        )

    @cached_property
    def pymc_model(self) -> pm.Model:
        """The model as a PyMC graph over this survey."""
        return self._state.binding.graph.for_sampling().model

    def summary(self) -> pd.DataFrame:
        """One row per parameter, with its estimate and standard error."""
        return parameter_table(self.params, self._state.assessment.standard_errors)

    def diagnostics(
        self, estimates: Estimates | None = None, *, neighbours: Any = None, key: str | None = None
    ) -> Diagnostics:
        """Checks on the fit and on the model's assumptions. Print the result, or call its `plot()`.

        Given what `predict` returned, it also sets the model's estimates against the direct ones, which an
        area-level model does by itself, and a unit-level model's predictions against the surveyed units.

        `neighbours` and `key`, as in `saeppl.effects.SAR`, add Moran's I of the estimated effects, which shows whether
        a spatial effect would help. A spatial model uses its own neighbours by default.
        """
        if neighbours is None and key is not None:
            raise InputError("key= names the column of area codes in boundaries, so it needs neighbours=.")
        found = (
            checks(self._state, None if neighbours is None else Neighbours(neighbours, key)) if self.converged else {}
        )
        if estimates is None and self._state.binding.formulas and self.converged:
            # The other checks are most needed when the bootstrap fails.
            with suppress(InputError), warnings.catch_warnings(action="ignore", category=SaepplWarning):
                estimates = self.predict(interval=None, seed=0)
        if estimates is not None:
            found |= {"direct": against_direct(estimates), "predictions": estimates._model_check}
        return Diagnostics(converged=self.converged, boundary=self.boundary, notes=self.notes, **found)

    def check_population(self, population: Table | Population) -> PopulationCheck:
        """Compare a table of units with the survey, before predicting: area codes, categories and covariates.

        Faults that `predict` would refuse are listed here, all at once, in the result's `problems`.
        """
        if self._state.binding.formulas or isinstance(population, AreaMeans):
            raise InputError("The check compares the units of a survey and a census, so it needs a table of units.")
        return check_population(self._state.survey, population)

    def report(
        self,
        path: str | os.PathLike[str],
        estimates: Estimates,
        *others: Estimates,
        population: Table | Population | None = None,
        shapes: Any = None,
        key: str | None = None,
        neighbours: Any = None,
        cv_bands: Sequence[float] = CV_BANDS,
    ) -> None:
        """Write one offline HTML file: findings and caveats, maps, tables, checks, and how to repeat the run.

        `others` are further results, such as those of `by=`. `population` adds `check_population`.
        `shapes` and `key` add maps of the first result, as in `Estimates.map`. `neighbours` adds Moran's I, as in
        `diagnostics`; if they are boundaries, `key` serves them too.
        """
        from saeppl.results.report.opening import Subject
        from saeppl.results.report.writing import write_report

        check_destination(Path(path), [".html"])
        levels = by_level([estimates, *others])
        check = None if population is None else self.check_population(population)
        diagnostics = self.diagnostics(estimates, neighbours=neighbours, key=key if is_boundaries(neighbours) else None)
        survey = self._state.survey
        subject = Subject(survey.response_name, survey.covariates, self._state.model._is_area_level, self.converged)
        write_report(Path(path), subject, self, diagnostics, check, levels, check_bands(cv_bands), shapes, key)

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
        by: str | Sequence[str] | None = None,
        benchmark: str | Benchmark | None = None,
        change: Sequence[Any] | None = None,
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
            Any of "mean" (the default), "total", "headcount", "poor" (their number), "gap", "severity",
            "gini", "theil", "mean_log_deviation", "median", a percentile such as "q25",
            "quintile_share", and `{"name": function}`. A function takes
            an area's responses, and also `weights` and `threshold` if it has such arguments.
            An area-level model has "theta" (its default) and functions of θ, such as `np.exp`.
        threshold
            The poverty line: a number, a column of the population, a share of the survey's median or
            mean such as "60%median", or a function of the survey's responses, which also gets `weights`
            if it has that argument. The last two stand for the whole population's line, and their sampling
            error enters the MSEs and intervals. Several lines are named, as in `{"food": 4000, "upper":
            "60%median"}`, and give "headcount_food", "headcount_upper" and so on.
        mse
            "auto", "conditional", "bootstrap", "double-bootstrap", "sumca", an object from `saeppl.mse`,
            or None. Nested-error models also take "wild-bootstrap".
            Area-level models also take "analytic", "jackknife" and "tilted".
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
        by
            A column of the population, or several, whose groups are estimated in place of the areas:
            "state" for regions, or ["district", "sex"] for subgroups within areas. "all" gives the
            national figure, unless the population has a column of that name.
        benchmark
            "direct", or a `saeppl.Benchmark`: figures that the areas' estimates must add up to.
        change
            Two times of a model with `time=`. The table then holds θ at the second less θ at the first.
        posterior
            The result of `posterior()`, or of `pm.sample` on `pymc_model`. The table then holds
            posterior means, variances (as mse) and central intervals.
        seed
            Fixes every number, whatever `n_jobs`. One that is left out is chosen and recorded.
        n_jobs
            The number of threads; all cores by default.
        client
            A `dask.distributed` client. Its workers predict the areas, and read a population file for
            themselves, so they need the same path. The numbers are those of a local run.
        progress
            Show a progress bar. By default it appears on long work, in a terminal, or in a notebook
            that has ipywidgets.
        """
        options = predict_options(mse, interval, level, draws, replicates, seed, n_jobs, progress, client)
        if posterior is not None and (
            mse not in ("auto", None) or interval not in ("auto", None) or replicates or predictor or benchmark
        ):
            raise InputError(
                "A posterior gives its own estimate, variance and interval; leave out mse, interval, "
                "replicates, predictor and benchmark."
            )
        with ExitStack() as cleanup:
            request = PredictRequest(
                as_table(population), indicators, threshold, predictor, by, options.placement(cleanup), change=change
            )
            if posterior is None:
                return with_model_check(outcomes(self._state, request, [options], benchmark)[0], self._state).labelled()
            sampled, sampler_notes = read_posterior(posterior, self._state, options.draws)
            plan = plan_for(self._state, replace(request, predictor="best", posterior=sampled), options)
            notes = [*self._state.binding.posterior_notes, *sampler_notes]
            outcome = predict_from_posterior(plan, self._state.psi, sampled, plan.settle(options), notes)
            return with_model_check(outcome, self._state).labelled()

    def explain(
        self,
        population: Table | Population | AreaMeans | None = None,
        area: Any = None,
        *,
        indicator: IndicatorRequest | None = None,
        threshold: Threshold = None,
        predictor: str | None = None,
        benchmark: str | Benchmark | None = None,
        draws: int | None = None,
        seed: int | None = None,
        n_jobs: int | None = None,
    ) -> Explanation:
        """Show how each covariate, any neighbours and the area's own sample move it from the national figure.

        The steps end at the estimate that `predict` gives with the same arguments. Print the result, or call its
        `to_frame()` or `plot()`. `area` is a code or a label, or a tuple if it has several parts or a time.
        `indicator` is any one of the `indicators` of `predict`.
        """
        return explain(self._state, population, area, indicator, threshold, predictor, benchmark, draws, seed, n_jobs)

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
        **options: Any,
    ) -> Any:
        """Sample the same graph with NUTS, and return what `pm.sample` does, ready for ArviZ.

        The attributes "divergences" and "max_r_hat" of its posterior group sum up the sampling, and
        a warning follows if either is bad. Pass the result to `predict` for the indicators. It holds
        each row's log-likelihood, of the response on its original scale, for `az.loo`.

        Parameters
        ----------
        draws, tune, chains, target_accept
            As in `pm.sample`; `draws` is for each chain.
        priors
            Replacements by parameter name, such as `{"sigma2_u": pm.Exponential.dist(10)}`. The
            built-in models' own priors are weak and scaled to the data.
        n_jobs
            The number of chains to run at once, each in its own process.
        options
            Further arguments of `pm.sample`, such as `nuts_sampler="nutpie"` or `init="adapt_diag"`.
        """
        check_sampler_options(options)
        if self._state.binding.posterior_notes:
            warn(" ".join(self._state.binding.posterior_notes))
        return sample_posterior(
            self._state,
            priors or {},
            draws=draws,
            tune=tune,
            chains=chains,
            target_accept=target_accept,
            random_seed=seed,
            cores=n_jobs,
            progressbar=has_audience() if progress is None else progress,
            **options,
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

    def save(self, path: str | os.PathLike[str], keep: str | Sequence[str] | None = None) -> None:
        """Write a .saeppl file, from which `saeppl.load` rebuilds this fit without the survey's own file.

        The file holds each respondent's values in the columns that the model uses, so it is as confidential as they
        are. `keep` names further columns that a prediction may need, such as a unit's id or its household's size.
        """
        from saeppl.api.saving import save_fit

        attached = {name: value for name, value in vars(self).items() if name in self._ATTACHED}
        save_fit(self._state, attached, Path(path), keep)

    def __getstate__(self) -> bytes:
        """Pickle through cloudpickle, since solvers hold local functions and a user's model hides its own."""
        import cloudpickle

        return cloudpickle.dumps({name: value for name, value in vars(self).items() if name != "pymc_model"})

    def __setstate__(self, state: bytes | dict[str, Any]) -> None:
        vars(self).update(pickle.loads(state) if isinstance(state, bytes) else state)

    def _parts(self) -> list[Part]:
        sample = self._state.survey.sample
        areas, times = split_time(self._state.survey.areas)
        weighted = ", with survey weights" * self._state.binding.uses_weights
        heading = (
            f"Fitted by {self.method} ({self.engine} engine{weighted}) to {count(len(sample.y), 'row')} in "
            f"{count(areas.nunique(), 'area')}"
        )
        heading += "" if times is None else f" at {count(times.nunique(), 'time')}"
        heading += "" if math.isnan(self.loglik) else f"; log-likelihood {self.loglik:.3f}"
        return [repr(self._state.model), heading, self.summary(), *self.notes]


def fit_and_warn(model: Bindable, data: Table, **options: Any) -> Fit:
    """Fit the model, and give its notes as one warning. This is what `model.fit` calls."""
    with interruptible():
        fit = Fit(fit_quietly(model, data, **options))
        notes = fit.notes
    warn_of(notes)
    return fit
