"""The nested-error model for real populations, which needs no choice of transformation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from saeppl.core.adjustment import adjustment_power
from saeppl.core.arrays import CLUSTER, Sample
from saeppl.data.groups import check_clusters
from saeppl.data.survey import Survey
from saeppl.errors import InputError, count
from saeppl.families.base import Model
from saeppl.families.priors import WeakPriors
from saeppl.solvers.binding import Binding, Engine, LazyGraph
from saeppl.solvers.flexible import hierarchy
from saeppl.solvers.flexible.hierarchy import Index
from saeppl.solvers.flexible.response import AREA_EFFECTS, SPREADS
from saeppl.solvers.flexible.scores import latent_scores
from saeppl.solvers.flexible.solver import FlexibleSolver
from saeppl.solvers.nested_error.exact import NormalNestedError

if TYPE_CHECKING:
    from saeppl.engine.graph.declaration import ModelData

_FEWEST_ROWS = 50
_FEWEST_VALUES = 5


@dataclass(frozen=True, repr=False)
class FlexibleNestedError(Model):
    """A nested-error model that learns the response's distribution, and how areas differ in level, slope and spread.

    It is the model to start with for incomes, prices, scores and other amounts. They may be zero, negative, bounded or
    heaped on round values, and need no transformation. Estimates are posterior means, and their MSEs and intervals
    carry the error of everything that was estimated. `predict` also uses each area's size and average covariates, so
    give it the whole population even if only some areas are wanted.

    The parameters describe scores with a variance of one, which stand in for the responses. They are "beta", "curve",
    the spreads "sigma_u", "sigma_slope" and "sigma_scale" of the areas' effects, "scale_trend" and "sigma_e".

    Parameters
    ----------
    cluster
        The column of cluster codes, which need only be unique within an area. Give it if the survey sampled clusters.
        Each gets a normal effect with the standard deviation "sigma_v".

    Examples
    --------
    >>> import saeppl as sp
    >>> survey, census = sp.datasets.income()
    >>> fit = sp.FlexibleNestedError("income ~ age + C(education) + urban", area="district").fit(survey)
    >>> fit.predict(census, indicators="gini", draws=100, seed=1).settings["interval"]
    'posterior'
    """

    _: KW_ONLY
    cluster: str | None = None

    def _groups(self) -> Mapping[str, str]:
        return {} if self.cluster is None else {CLUSTER: self.cluster}

    def _methods(self, engine: str) -> Sequence[str]:
        if engine != "auto":
            raise InputError(
                f"FlexibleNestedError is fitted by sampling, so it has no engine={engine!r}. To sample its PyMC graph, "
                "call posterior() on the fit."
            )
        return ["posterior"]

    def _declare(self, sample: Sample, index: Index, data: ModelData) -> None:
        import pymc as pm
        import pytensor.tensor as pt

        f, unit = index.of(sample.rows), index.residual_sd
        line = data.x @ WeakPriors(sample.rows.x, sample.y).coefficients("beta")
        line += pm.Normal("curve", 0, hierarchy.CURVE_PRIOR) * index.derived_terms(sample.rows)[:, 0]
        effects = []
        for name, spread, prior in zip(AREA_EFFECTS, SPREADS, hierarchy.SPREAD_PRIORS[[0, 1, 3]], strict=True):
            standard = pm.StudentT(f"{name}_standard", nu=hierarchy.FREEDOM, dims="area")
            effects.append(pm.Deterministic(name, pm.HalfNormal(spread, prior) * standard, dims="area")[data.area])
        line += effects[0] + effects[1] * f
        if self.cluster:
            v = pm.HalfNormal("sigma_v", hierarchy.SPREAD_PRIORS[2]) * pm.Normal("v_standard", dims=CLUSTER)
            line += pm.Deterministic("v", v, dims=CLUSTER)[data.groups[CLUSTER]]
        scale = pm.math.exp(effects[2] + pm.Normal("scale_trend", 0, hierarchy.TREND_PRIOR) * f)[:, None]
        shares = pm.Dirichlet("error_shares", hierarchy.SHARE_PRIOR)
        means = pt.concatenate([pt.zeros(1), pm.Normal("error_means", 0, hierarchy.MEAN_PRIOR * unit, shape=2)])
        half = hierarchy.SD_FREEDOM / 2
        sds = pm.InverseGamma("error_variances", half, half * (unit * hierarchy.SD_PRIOR) ** 2) ** 0.5
        pm.Deterministic("mixture", pt.stack([shares, means, sds]))
        pm.Deterministic("sigma_e", (shares @ (sds**2 + means**2) - (shares @ means) ** 2) ** 0.5)
        pm.NormalMixture("y", w=shares, mu=line[:, None] + scale * means, sigma=scale * sds, observed=data.y)

    def _bind(self, survey: Survey, method: str, engine: Engine) -> Binding:
        sample = survey.sample
        self._check(survey)
        scores = latent_scores(sample)
        index = Index.fit(sample.rows.x, scores.values)
        working = sample.observing({"y": scores.values[None]})
        weights = survey.selection.weights / survey.selection.weights.mean()
        graph = LazyGraph(partial(self._declare, working, index), survey, working, engine)
        solver = FlexibleSolver(sample, scores, index, weights)
        return Binding(solver, "gibbs", graph, uses_weights=bool(survey.sampling.weights))

    def _check(self, survey: Survey) -> None:
        sample, name = survey.sample, survey.response_name
        if (distinct := len(np.unique(sample.y))) < _FEWEST_VALUES:
            raise InputError(
                f"The response {name!r} has only {count(distinct, 'distinct value')}, too few for a model of amounts. "
                "For a yes-or-no response, use Logit."
            )
        if len(sample.y) < _FEWEST_ROWS:
            raise InputError(
                f"The survey has {count(len(sample.y), 'row')}, and learning a distribution takes at least "
                f"{_FEWEST_ROWS}. Use NestedError."
            )
        basis = np.linalg.qr(sample.rows.x)[0]
        if not np.allclose(basis @ basis.sum(axis=0), 1, atol=1e-6):
            raise InputError("FlexibleNestedError needs an intercept in the formula. Remove the 0 or −1.")
        adjustment_power(sample)
        NormalNestedError(sample, None).check_identified(sample.y)
        if self.cluster:
            check_clusters(survey.groupings[CLUSTER], sample.n_areas, len(sample.y))
