"""`saeppl.study`: many runs, on all cores or a cluster."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from saeppl.api.fit import Fit
from saeppl.data.population.records import Population
from saeppl.data.tables import Table
from saeppl.errors import InputError, check_limit, count, listing, warn
from saeppl.families.base import Model
from saeppl.indicators.catalogue import IndicatorRequest
from saeppl.indicators.lines import Threshold
from saeppl.pipeline.options import chosen_seed, chosen_threads, whole_number
from saeppl.results.study import Study
from saeppl.runtime.cluster import Cluster, Processes
from saeppl.studies.populations import populations
from saeppl.studies.procedures import procedures
from saeppl.studies.trial import DIRECT, Batch, Design, Trial
from saeppl.studies.truth import Subject

_HOPELESS = 10  # runs that a procedure may fail before its first success
_BATCHES_EACH = 12
_MOST_RUNS = 1_000_000


def study(
    models: Any,
    truth: Any,
    *,
    population: Table | Population | None = None,
    params: Mapping[str, Any] | None = None,
    design: Design | None = None,
    indicators: IndicatorRequest | None = None,
    threshold: Threshold = None,
    areas: Sequence[Any] | None = None,
    runs: int = 200,
    seed: int | None = None,
    n_jobs: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Study:
    """Sample a known population many times, and see how good the estimates, MSEs and intervals are.

    Parameters
    ----------
    models
        A model, or a mapping from names to procedures. A procedure is a model, a pair of a model and a
        dict of `options`, or a function. A function gets the run, with its `survey`, `population`, `rng` and
        `fit(model)`. It returns Estimates, or a frame with the columns area, indicator, estimate, and any of
        mse, lower, upper and truth. The direct estimates are added as "direct".
    truth
        A real population, as a table or `saeppl.Population`; a fit; a model with `params`; or a function
        from a NumPy generator to a population. An area-level population has its true values as "theta".
    population
        The covariates that a fitted or stated truth is simulated for. An area-level fit uses its own.
    params
        The parameters of a stated truth, by the names of `Fit.params`.
    design
        From `saeppl.designs`, or a function of the population and a generator that returns the sampled rows.
        Under an area-level model it may be left out, and every area is then sampled.
    indicators, threshold
        As in `Fit.predict`. A relative line or a function is applied to the population for the truth.
    areas
        Predict and score only these, which is quicker. All areas are still sampled and fitted.
    runs, seed
        The number of simulated surveys, and the seed that makes the study reproducible.
    n_jobs, client, progress
        The number of processes, all cores by default; or a `dask.distributed` client.
    options
        For every model: method, engine and weights of `fit`; and mse, interval, level, draws, replicates,
        predictor, by and benchmark of `predict`.

    Examples
    --------
    >>> import saeppl as sp
    >>> model = sp.FayHerriot("expenditure ~ C(region)", area="area", variance="std_error**2")
    >>> found = sp.study(model, model.fit(sp.datasets.milk()), interval="normal", runs=20, seed=1, n_jobs=1)
    >>> table = found.to_frame()
    >>> bool(table["rmse"].iloc[0] < table["rmse"].iloc[1])  # the model beats the direct estimates
    True
    """
    chosen = procedures(models, options)
    runs = whole_number("runs", runs, 2)
    seed = chosen_seed(seed)
    check_limit("runs", runs, _MOST_RUNS, 1000)
    candidates = [one.model for one in chosen] + [truth._state.model if isinstance(truth, Fit) else truth]
    declared = [model for model in candidates if isinstance(model, Model)]
    if not declared:
        raise InputError("A study needs a model, among the procedures or as the truth, to name the area and response.")
    first = declared[0]
    if any((model.area, model._is_area_level) != (first.area, first._is_area_level) for model in declared):
        raise InputError("The models of a study must share their area column and level. Wrap any other in a function.")
    if not callable(design) and (design is not None or not first._is_area_level):
        raise InputError("design must be as in sp.designs.SimpleRandom(1000), or a function that draws a sample.")
    subject = Subject(first.area, first.formula, first._is_area_level, indicators, threshold)
    scored = None if areas is None else list(areas)
    trial = Trial(subject, populations(truth, population, params, declared), design, chosen, scored, seed)

    batches = _first_runs(trial, runs)
    batches += _spread(trial, range(len(batches), runs), chosen_threads(n_jobs), client, progress)
    failures = pd.DataFrame([row for _, rows in batches for row in rows], columns=["run", "procedure", "cause"])
    results = pd.concat([table for table, _ in batches if table is not None], ignore_index=True).infer_objects()
    levels = {one.name: one.options["level"] for one in chosen}
    order = [name for name in dict.fromkeys([*levels, DIRECT]) if (results["procedure"] == name).any()]
    results["procedure"] = pd.Categorical(results["procedure"], order)
    results["indicator"] = pd.Categorical(results["indicator"], results["indicator"].unique())
    result = Study(results=results, failures=failures, runs=runs, seed=seed, _levels=levels)
    if result.notes:
        warn(" ".join(result.notes))
    return result


def _first_runs(trial: Trial, runs: int) -> list[Batch]:
    """Do the first runs in this process, until each procedure has worked once.

    A mistake then shows at once, and graphs are compiled only once.
    """
    batches = []
    waiting = {one.name for one in trial.procedures}
    for number in range(min(runs, _HOPELESS)):
        batches.append(trial(range(number, number + 1)))
        causes = {name: cause for _, name, cause in batches[-1][1] if name in waiting}
        if not (waiting := set(causes)) and number:  # the second run prepares the warm starts
            return batches
    name, cause = next(iter(causes.items()))
    raise InputError(f"{listing([name])} failed in each of the first {count(len(batches), 'run')}. {cause}")


def _spread(trial: Trial, runs: range, n_jobs: int, client: Any, progress: bool | None) -> list[Batch]:
    """Share the remaining runs among worker processes or a cluster, in batches."""
    # Use processes: a run is many small Python steps, which threads cannot do in parallel.
    workers = Processes(n_jobs, progress) if client is None else Cluster(client, progress)
    edges = np.unique(np.linspace(runs.start, runs.stop, _BATCHES_EACH * workers.threads + 1).astype(int))
    return workers.map(trial, [range(*pair) for pair in pairwise(edges.tolist())], "Running the study")
