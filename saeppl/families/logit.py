"""The logistic mixed model, for a yes-or-no response of each unit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from saeppl.core.adjustment import PENALISED
from saeppl.core.arrays import CLUSTER, Sample
from saeppl.data.groups import check_clusters
from saeppl.data.survey import Survey
from saeppl.effects import Effect, Normal, Spatial
from saeppl.errors import InputError, listing
from saeppl.families.base import Model
from saeppl.families.further_effects import declare_cluster_effects
from saeppl.families.priors import WeakPriors
from saeppl.families.separation import check_binary
from saeppl.solvers.binding import GRAPH_METHODS, Binding, Engine, LazyGraph
from saeppl.solvers.dependent.built_in import sparse_solver
from saeppl.solvers.dependent.observations import BinomialRows
from saeppl.solvers.logit.exact import ExactLogit
from saeppl.solvers.responses.binary import BinaryResponse
from saeppl.solvers.wrappers.named_effect import TermSolver

if TYPE_CHECKING:
    from saeppl.engine.graph.declaration import ModelData


@dataclass(frozen=True, repr=False)
class Logit(Model):
    """logit P(y_ij = 1) = x_ij'β + u_i, with normal area effects u_i of variance σu².

    The response is 0 or 1, or False or True. The indicator "mean" is then an area's prevalence, and "total" its
    number of cases. The parameters are "beta" and "sigma2_u", and it is fitted by ML.

    Parameters
    ----------
    cluster
        The column of cluster codes, which need only be unique within an area. Each cluster gets a normal effect
        of variance "sigma2_v".
    effect
        The distribution of u: the normal, or a spatial effect from `saeppl.effects`.

    Examples
    --------
    >>> import saeppl as sp
    >>> survey, census = sp.datasets.income()
    >>> list(sp.Logit("I(income < 9000) ~ age + urban", area="district").fit(survey).params)
    ['beta', 'sigma2_u']
    """

    _: KW_ONLY
    cluster: str | None = None
    effect: Effect = field(default=Normal())

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.effect, Normal | Spatial):
            raise InputError(
                f"Logit takes a normal or a spatial effect from saeppl.effects, not {self.effect!r}. For any other, "
                "write the model with sp.model."
            )

    def _groups(self) -> Mapping[str, str]:
        return {} if self.cluster is None else {CLUSTER: self.cluster}

    def _methods(self, engine: str) -> Sequence[str]:
        return GRAPH_METHODS

    def _declare(self, sample: Sample, data: ModelData) -> None:
        import pymc as pm

        pm.Bernoulli("y", logit_p=declare_logits(sample, "", data.x, data, self.effect), observed=data.y)

    def _bind(self, survey: Survey, method: str, engine: Engine) -> Binding:
        sample = survey.sample
        if len(others := np.setdiff1d(sample.y, [0, 1])):
            raise InputError(
                f"The response {survey.response_name!r} must be 0 or 1, but it also has {listing(others)}. Recode "
                "it, or put a comparison in the formula, as in 'I(answer == 1) ~ age'."
            )
        check_binary(sample, f"the response {survey.response_name!r} is 1")
        if self.cluster:
            check_clusters(survey.groupings[CLUSTER], sample.n_areas, len(sample.y))
        graph = LazyGraph(partial(self._declare, sample), survey, sample, engine)
        if engine.wants_graph or self.cluster:
            return Binding(graph.solver(), "graph", graph)
        if self._has_dependent_areas:
            rows = BinomialRows(np.ones(len(sample.y)))
            return Binding(
                sparse_solver(sample, survey.geography, self.effect, rows, response=BinaryResponse()), "exact", graph
            )
        if method == PENALISED:
            return Binding(TermSolver(graph.solver("u"), "u", BinaryResponse()), "graph", graph)
        return Binding(ExactLogit(sample), "exact", graph)


def declare_logits(sample: Sample, suffix: str, x: Any, data: ModelData, effect: Effect | None = None) -> Any:
    """Declare the unknowns of a logistic model, whose names end in `suffix`, and return each unit's logit."""
    import pymc as pm

    priors = WeakPriors(sample.rows.x, special.logit(sample.y.mean()) + 2 * (sample.y - sample.y.mean()))
    beta = priors.coefficients(f"beta{suffix}", at_least=1, dims="term" if x is data.x else None)
    priors = replace(priors, y=np.zeros(1))  # a logit's own unit is the scale of its effects
    sd = priors.variance(f"sigma2_u{suffix}") ** 0.5
    standard = (
        effect._standardised(pm) if isinstance(effect, Spatial) else pm.Normal(f"u{suffix}_standard", dims="area")
    )
    u = pm.Deterministic(f"u{suffix}", sd * standard, dims="area")
    logits = x @ beta + u[data.area]
    return logits + declare_cluster_effects(priors)[data.groups[CLUSTER]] if data.groups else logits
