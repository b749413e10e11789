"""What an area-level model offers besides its solver.

Its solver's effect is always θ on the model's scale, whatever the parameters. Methods ask these
records what is on offer, and never which model they have.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy import special

from saeppl.core.arrays import Areas, Array, Observed, Parameters, Sample
from saeppl.core.contract import Solver
from saeppl.core.scales import Scale

# A rule takes B parameter vectors or data sets and the sample of any A areas, and returns values (A, B).
Rule: TypeAlias = Callable[[Parameters, Sample], Array]
PairRule: TypeAlias = Callable[[Parameters, Sample], tuple[Array, Array]]
# Takes a confidence level, and returns lower and upper limits for θ in each sampled area, from its own data alone.
DirectInterval: TypeAlias = Callable[[float], tuple[Array, Array]]
# Takes fits, their data sets and a floor, and raises each fit's area variance to at least the floor.
# If the floor is None, it is chosen from the data.
Floored: TypeAlias = Callable[[Parameters, Observed, float | None], Parameters]


@dataclass(frozen=True)
class Predictor:
    """A way to predict θ. Any rule that is None is computed from θ's conditional distribution instead."""

    estimate: Rule | None = None
    leading: Rule | None = None  # its MSE if the parameters were known
    pivot: PairRule | None = None  # the predicted effect and the variance of its error
    # Takes a fit and its method, and returns a rule for the second-order MSE with and without its bias correction.
    analytic_mse: Callable[[Parameters, str], Callable[[Sample], tuple[Array, Array]]] | None = None
    # The next two are set if the leading term of the MSE (M1), averaged over the data, depends only on the area
    # variance. The first is that average. The second takes a fit and its method, and returns the bias and the
    # variance of the estimated area variance.
    expected_leading: Rule | None = None
    variance_error: Callable[[Parameters, str], tuple[Array, Array]] | None = None
    variance_name: str = "sigma2_u"  # the parameter that holds the area variance
    automatic_mse: str = "conditional"


@dataclass(frozen=True)
class ThetaEntries:
    """The entries of a θ that has several values for each area."""

    names: Sequence[str]  # of their indicators
    solvers: Sequence[Solver]  # the effect of each is one entry; they share their fits and simulated surveys
    direct: Array  # (entries, A)
    # Takes B fits, areas, a seed and a count L, and draws the entries together, (entries, A, B, L).
    draw: Callable[[Parameters, Areas, int, int], Array]


@dataclass(frozen=True)
class AreaFormulas:
    """The scale, direct estimates, predictors and closed forms of an area-level model."""

    scale: Scale  # θ = scale.inverse(effect)
    direct: Array  # the survey's own estimate of θ in each sampled area, or NaN
    sample_sizes: Array  # the number of units behind each, or NaN
    predictors: Mapping[str, Predictor] = field(default_factory=lambda: {"best": Predictor()})  # the default first
    automatic_interval: str = "bootstrap"
    direct_interval: DirectInterval | None = None
    is_unbounded: bool = False  # whatever the fit says, the effect could lie anywhere on the line
    floored: Floored | None = None
    # Takes a fit, and returns the effect's excess kurtosis and the fourth moment of each sampled area's
    # standardised error.
    pivot_fourth_moment: Callable[[Parameters], tuple[float, Array]] | None = None
    entries: ThetaEntries | None = None  # if θ is a vector; the other fields then describe its first entry


def normal_direct_interval(scale: Scale, y: Array, variance: Array) -> DirectInterval:
    """Return the interval rule for direct estimates `y` that are normal on the model's scale, with these variances."""

    def limits(level: float) -> tuple[Array, Array]:
        margin = special.ndtri((1 + level) / 2) * variance**0.5
        return scale.inverse(y - margin), scale.inverse(y + margin)

    return limits


def direct_variances(formulas: AreaFormulas, on_model_scale: bool = False) -> Array:
    """Return the variance (A,) of each direct estimate that its interval implies, or NaN if there is no interval."""
    if formulas.direct_interval is None:
        return np.full(len(formulas.direct), np.nan)
    limits = np.array(formulas.direct_interval(special.erf(0.5**0.5)))
    with np.errstate(all="ignore"):
        return np.diff(formulas.scale.forward(limits) if on_model_scale else limits, axis=0)[0] ** 2 / 4
