"""What an area-level model offers besides its solver.

Its solver's effect is always θ on the model's scale, whatever the parameters. Methods ask these
records what is on offer, and never which model they have.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy import special

from saeppl.core.arrays import Array, Observed, Parameters, Sample
from saeppl.core.scales import Scale

# Any selection of areas, under B parameter vectors or data sets, gives values (A, B).
Rule: TypeAlias = Callable[[Parameters, Sample], Array]
PairRule: TypeAlias = Callable[[Parameters, Sample], tuple[Array, Array]]
# From a level, the limits of θ in every sampled area that rest on its own data alone.
DirectInterval: TypeAlias = Callable[[float], tuple[Array, Array]]
# From fits, their data sets and a least area variance (None for one that scales with the data): the fits raised to it.
Floored: TypeAlias = Callable[[Parameters, Observed, float | None], Parameters]


@dataclass(frozen=True)
class Predictor:
    """A way to predict θ. Whatever is None comes from θ's conditional distribution."""

    estimate: Rule | None = None
    leading: Rule | None = None  # its MSE if the parameters were known
    pivot: PairRule | None = None  # the predicted effect and the variance of its error
    # From a fit and its method, a rule for the second-order MSE: with its bias correction, and without.
    analytic_mse: Callable[[Parameters, str], Callable[[Sample], tuple[Array, Array]]] | None = None
    # Where M1, averaged over the data, has a formula in "sigma2_u" alone: that formula, and from a fit
    # and its method the bias and variance of the estimated "sigma2_u".
    expected_leading: Rule | None = None
    variance_error: Callable[[Parameters, str], tuple[Array, Array]] | None = None
    variance_name: str = "sigma2_u"  # the parameter that those two are about
    automatic_mse: str = "conditional"


@dataclass(frozen=True)
class AreaFormulas:
    scale: Scale  # θ = scale.inverse(effect)
    direct: Array  # the survey's own estimate of θ in each sampled area, or NaN
    sample_sizes: Array  # the number of units behind each, or NaN
    predictors: Mapping[str, Predictor] = field(default_factory=lambda: {"best": Predictor()})  # the default first
    automatic_interval: str = "bootstrap"
    direct_interval: DirectInterval | None = None
    is_unbounded: bool = False  # whatever the fit says, the effect could lie anywhere on the line
    floored: Floored | None = None
    # From a fit: the effect's excess kurtosis, and the fourth moment of each sampled area's standardised error.
    pivot_fourth_moment: Callable[[Parameters], tuple[float, Array]] | None = None


def normal_direct_interval(scale: Scale, y: Array, variance: Array) -> DirectInterval:
    """For direct estimates that are normal on the model's scale, with these variances."""

    def limits(level: float) -> tuple[Array, Array]:
        margin = special.ndtri((1 + level) / 2) * variance**0.5
        return scale.inverse(y - margin), scale.inverse(y + margin)

    return limits


def direct_variances(formulas: AreaFormulas, on_model_scale: bool = False) -> Array:
    """The variance of each direct estimate, as its own interval implies. NaN if the model has none."""
    if formulas.direct_interval is None:
        return np.full(len(formulas.direct), np.nan)
    limits = np.array(formulas.direct_interval(special.erf(0.5**0.5)))
    with np.errstate(all="ignore"):
        return np.diff(formulas.scale.forward(limits) if on_model_scale else limits, axis=0)[0] ** 2 / 4
