"""The two-part model, for a response with many zeros."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from saeppl.core.adjustment import PENALISED
from saeppl.core.arrays import Rows, Sample
from saeppl.core.ranks import RankScale
from saeppl.core.scales import PowerScale
from saeppl.data.formulas.coding import check_rank
from saeppl.data.survey import Survey
from saeppl.effects import Normal
from saeppl.errors import InputError, Remark, count
from saeppl.families.base import Model
from saeppl.families.logit import declare_logits
from saeppl.families.nested_error import NestedError
from saeppl.families.priors import WeakPriors
from saeppl.families.separation import check_binary
from saeppl.selection.working import Working, linearised
from saeppl.solvers.binding import GRAPH_METHODS, Binding, Engine, LazyGraph
from saeppl.solvers.dependent.observations import BinomialRows
from saeppl.solvers.logit.exact import ExactLogit
from saeppl.solvers.mixed.solver import MixedSolver
from saeppl.solvers.mixed.structure import Structure
from saeppl.solvers.nested_error.exact import NormalNestedError
from saeppl.solvers.responses.normal import NormalErrorResponse
from saeppl.solvers.two_part.solver import ZERO_TERMS, TwoPartResponse, TwoPartSolver, as_amounts, as_binary
from saeppl.solvers.wrappers.transformed import Scales
from saeppl.transforms import Transform, as_transform

if TYPE_CHECKING:
    from saeppl.engine.graph.declaration import ModelData


@dataclass(frozen=True, repr=False)
class TwoPart(Model):
    """A logistic model for whether y is positive, and a nested-error model for T(y) where it is.

    Each part has its own normal area effect, and the two are independent. The first part has the parameters
    "beta_positive" and "sigma2_u_positive"; the second has "beta", "sigma2_u" and "sigma2_e". The default method is
    "ml". With "reml", the second part is fitted by REML.

    Parameters
    ----------
    zero
        The terms of the first part, such as "age + C(employed)". By default it has those of the formula.
    transform
        T, as for `NestedError`. One that is fitted to the data is chosen once, on the survey's positive responses,
        and the bootstrap holds it fixed.

    Examples
    --------
    >>> import saeppl as sp
    >>> survey, census = sp.datasets.income()
    >>> survey.loc[::5, "income"] = 0
    >>> list(sp.TwoPart("income ~ age + urban", area="district", zero="age").fit(survey, method="adjusted-ml").params)
    ['beta', 'sigma2_u', 'sigma2_e', 'beta_positive', 'sigma2_u_positive']
    """

    _: KW_ONLY
    zero: str | None = None
    transform: str | Transform | None = "log"

    def __post_init__(self) -> None:
        super().__post_init__()
        as_transform(self.transform)

    def _further_terms(self) -> Mapping[str, str]:
        return {} if self.zero is None else {ZERO_TERMS: self.zero}

    def _methods(self, engine: str) -> Sequence[str]:
        return [*GRAPH_METHODS, "reml", "adjusted-reml"] if engine == "auto" else GRAPH_METHODS

    def _declare(self, sample: Sample, scales: Scales, data: ModelData) -> None:
        import pymc as pm

        if not (isinstance(scales.fixed, PowerScale) and scales.fixed.is_plain_log and scales.fixed.shift == 0):
            raise InputError("TwoPart has a PyMC graph, and so a posterior, only with transform='log'.")
        positive = sample.y > 0
        priors = WeakPriors(sample.rows.x[positive], np.log(sample.y[positive]))
        mu = data.x @ priors.coefficients("beta") + Normal()._declare(priors.variance("sigma2_u"))[data.area]
        sigma = priors.variance("sigma2_e") ** 0.5
        logits = declare_logits(as_binary(sample), "_positive", data[ZERO_TERMS] if self.zero else data.x, data)
        pm.HurdleLogNormal("y", psi=pm.math.sigmoid(logits), mu=mu, sigma=sigma, observed=data.y)

    def _bind(self, survey: Survey, method: str, engine: Engine) -> Binding:
        sample, binary = survey.sample, as_binary(survey.sample)
        self._check_zeros(survey)
        check_binary(binary, f"the response {survey.response_name!r} is positive")
        scales, notes = self._scales(survey, method)
        graph = LazyGraph(partial(self._declare, sample, scales), survey, sample, engine)
        coding = survey.further.get(ZERO_TERMS, survey.coding)
        labels = {"beta_positive": coding.terms}
        if engine.wants_graph or method == PENALISED:
            return Binding(graph.solver(), "graph", graph, notes, labels=labels)
        solver = TwoPartSolver(
            sample,
            MixedSolver(as_amounts(sample, scales.fixed), Structure.of(sample.rows)),
            ExactLogit(binary, "_positive"),
            scales.fixed,
            TwoPartResponse(NormalErrorResponse(scales, None)),
        )
        return Binding(solver, "exact", graph, notes, labels=labels, guesses_tails=isinstance(scales.fixed, RankScale))

    def _working(self, survey: Survey) -> Sequence[Working]:
        self._check_zeros(survey)
        positive = survey.sample.y > 0
        kept = survey.keeping(positive)
        model = NestedError(self.formula, area=self.area, transform=self.transform)
        amounts = replace(model._normal_working(kept, "the positive responses"), rows=positive)
        if self.zero is not None:
            return [amounts]
        chances = linearised(BinomialRows(np.ones(len(positive))), 1.0 * positive, Normal())
        return [amounts, replace(chances, name="whether the response is positive, linearised on the logit scale")]

    def _check_zeros(self, survey: Survey) -> None:
        y, name = survey.sample.y, survey.response_name
        if (y < 0).any():
            raise InputError(
                f"The response {name!r} is negative in {count((y < 0).sum(), 'row')}, and a two-part model takes only "
                "zeros and positive values. Set them to zero, or use a model that allows them."
            )
        if (y > 0).all():
            raise InputError(f"The response {name!r} has no zeros, so it needs no second part. Use NestedError.")

    def _scales(self, survey: Survey, method: str) -> tuple[Scales, list[str]]:
        """Check the positive responses as a survey of their own, and return their scale with any notes."""
        sample = survey.sample
        kept = sample.y > 0
        sizes = np.bincount(sample.area[kept])
        positives = Sample(Rows(sample.rows.x[kept]), {"y": sample.y[None, kept]}, sizes[sizes > 0])
        try:
            check_rank(positives.rows.x, survey.coding.terms)
            model = NestedError(self.formula, area=self.area, transform=self.transform)
            scales, notes = model._scales(replace(survey, sample=positives), Structure.of(positives.rows), method)
            NormalNestedError(positives, None).check_identified(scales.fixed.forward(positives.y))
        except InputError as error:
            raise InputError(f"Among the {count(kept.sum(), 'row')} with a positive response: {error}") from None
        if scales.search and scales.search.anchor:
            value = scales.search.anchor[1][0]
            notes.append(
                Remark(f"The transformation's {scales.search.name} was fitted at {value:.4g}, and is held there.")
            )
        return Scales(scales.fixed), notes
