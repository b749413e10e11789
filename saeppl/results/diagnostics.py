"""Checks on a fit, as `fit.diagnostics()` returns them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from saeppl.errors import InputError
from saeppl.results.display import Displayed, Part

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INFLUENTIAL = 1.0  # an area is reported if it moves a parameter by more than this many standard errors
PREDICTIONS_HEADING = (
    "The surveyed units, predicted and observed. Under the model each z is near 0 and each spread near 1. A large z is "
    "a misfit only if the difference also matters beside the root MSE:"
)


def misfit_indicators(predictions: pd.DataFrame | None) -> list[str]:
    """Return the indicators that failed the model check, given its table if it was run."""
    return [] if predictions is None else predictions.index[predictions["misfit"]].tolist()


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PivotCheck:
    """Chen, Hirose and Lahiri's check (3.6) on the standardised error of the best linear predictor.

    A pivot has one distribution whatever the parameters. If the fourth moment changes with the area
    variance, the error is not a pivot. A fourth moment of 3 does not prove that it is one.

    Attributes
    ----------
    excess_kurtosis
        The excess kurtosis of the area effect. It may be infinite.
    fourth_moment
        The fourth moment of the standardised error in each sampled area, at the fitted parameters.
    """

    excess_kurtosis: float
    fourth_moment: pd.Series

    @property
    def ruled_out(self) -> bool:
        """Whether the check shows that there is no pivot."""
        return abs(self.excess_kurtosis) > 1e-4

    def __repr__(self) -> str:
        if not self.ruled_out:
            return "Pivot: not ruled out. The standardised error has fourth moment 3 in every area."
        return (
            f"Pivot: none. The effect has excess kurtosis {self.excess_kurtosis:.3g}, and the standardised error's "
            f"fourth moment runs from {self.fourth_moment.min():.3g} to {self.fourth_moment.max():.3g} over the areas "
            "(3 if normal).\nThe bootstrap interval's coverage error is then of order 1 / areas; "
            "interval='double-bootstrap' removes that term."
        )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class InformativeCheck:
    """Wald tests, with jackknife errors, that the weights are unrelated to what is being estimated.

    Attributes
    ----------
    p_value
        Tests that the units' weights are unrelated to the response, given the covariates and the area.
    area_p_value
        Tests that the areas' weights are unrelated to their effects. It is None without `area_weights`.
    """

    p_value: float
    area_p_value: float | None

    def __repr__(self) -> str:
        def verdict(p_value: float) -> str:
            return f"{'informative' if p_value < 0.05 else 'no sign that it is informative'} (p = {p_value:.2g})"

        areas = "" if self.area_p_value is None else f" Sampling of areas: {verdict(self.area_p_value)}."
        return f"Sampling of units: {verdict(self.p_value)}.{areas}"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MoranCheck:
    """Moran's I of the sampled areas' standardised effects, each averaged over any times.

    Attributes
    ----------
    statistic
        I, with each area's weights summing to one. It is near 0 without a pattern, and nears 1 as neighbours
        grow alike. It is NaN if the effects do not vary, or too few sampled areas are neighbours.
    p_value
        The share of 999 shuffles of the effects over the map, and the map itself, that give an I as large.
    areas
        How many areas it rests on: the sampled ones that have a sampled neighbour.
    is_spatial
        Whether the model has a spatial effect. Its predicted effects are then alike by construction, so a small
        `p_value` says only that they form a pattern. It is no evidence for that model, or against it.
    """

    statistic: float
    p_value: float
    areas: int
    is_spatial: bool

    @property
    def _needs_attention(self) -> bool:
        return not self.is_spatial and self.p_value < 0.05

    def __repr__(self) -> str:
        if math.isnan(self.statistic):
            return "Moran's I is undefined: the estimated effects do not vary, or too few sampled areas are neighbours."
        found = (
            f"Moran's I of the estimated effects is {self.statistic:.3f} over {self.areas:,} areas "
            f"(permutation p = {self.p_value:.3f})."
        )
        if self.is_spatial:
            return (
                f"{found} A spatial model makes neighbours' effects alike by construction, so this describes their "
                "pattern and does not test the model. For that, compare its AIC with that of independent effects."
            )
        if self._needs_attention:
            return (
                f"{found} Neighbours are more alike than the model assumes, so a spatial effect, such as "
                "effects.BYM2(neighbours), would probably improve the estimates."
            )
        return f"{found} There is no sign that neighbours are alike."


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Diagnostics(Displayed):
    """The checks on a fit. Print it for a report. A check that does not apply to the model is None.

    Attributes
    ----------
    converged, boundary, notes
        As in `Fit`.
    residuals
        Generalised residuals of a unit-level model, by survey row. They are close to standard normal if
        the model holds, whatever its distribution.
    areas
        One row for each sampled area. `effect` is its predicted effect, standardised like the residuals.
        `shrinkage` is the weight of its own data, γ. `influence` is the furthest that leaving it out moves
        any parameter, in standard errors; it is NaN if the area was not among those left out. Where areas depend
        on each other, none is left out, and `shrinkage` is NaN too. Under a model with times there is a row
        for each area and time.
    r_squared
        The share of variance that the covariates explain (marginal), and that they and the effects do
        (conditional).
    direct
        Model against direct estimates, by indicator: Brown's statistic, its p_value, and coverage, the
        share of areas whose two estimates agree at the intervals' level.
    predictions
        By indicator, what a unit-level fit predicts for the surveyed units and what was observed. `misfit`
        marks an indicator whose MSEs and intervals cannot be trusted. It needs estimates that have either.
    informative
        The test of a model with `informative=`.
    pivot
        The fourth-moment check of a Fay-Herriot model.
    moran
        Moran's I of the effects, if the model has neighbours or `diagnostics` was given some.
    """

    converged: bool
    boundary: bool
    notes: tuple[str, ...]
    residuals: pd.Series | None = None
    areas: pd.DataFrame | None = None
    r_squared: pd.Series | None = None
    direct: pd.DataFrame | None = None
    predictions: pd.DataFrame | None = None
    informative: InformativeCheck | None = None
    pivot: PivotCheck | None = None
    moran: MoranCheck | None = None
    _is_dependent: bool = False  # whether the areas depend on each other
    _at_boundary: str = "the area variance at zero"

    @property
    def _standardised(self) -> dict[str, pd.Series]:
        found = {"Residuals": self.residuals, "Area effects": None if self.areas is None else self.areas["effect"]}
        return {name: values for name, values in found.items() if values is not None and values.count() > 3}

    @property
    def normality(self) -> pd.DataFrame:
        """The skewness and excess kurtosis of the residuals and effects. Both are near 0 under the model."""
        rows = {name: (values.count(), values.skew(), values.kurt()) for name, values in self._standardised.items()}
        return pd.DataFrame.from_dict(rows, "index", columns=["count", "skewness", "kurtosis"]).rename_axis("of")

    def plot(self) -> Figure:
        """Draw normal Q-Q plots of the residuals and the effects."""
        from saeppl.results.plots.checks import normal_quantiles

        if not self._standardised:
            raise InputError("This fit has no residuals or effects to plot.")
        return normal_quantiles(self._standardised, ["Area effects"] * self._is_dependent)

    def _parts(self) -> list[Part]:
        state = "converged" if self.converged else "did not converge"
        parts: list[Part] = [f"Fit: {state}{f', with {self._at_boundary}' if self.boundary else ''}.", *self.notes]
        if self.r_squared is not None and self.r_squared.notna().all():
            parts.append(
                "R²: {marginal:.3f} from the covariates, {conditional:.3f} with the effects.".format(**self.r_squared)
            )
        if self._standardised:
            parts += ["Skewness and excess kurtosis, near 0 under the model:", self.normality]
        if self._is_dependent and "Area effects" in self._standardised:
            parts.append(
                "These effects are correlated, so they stray further from a normal shape than independent ones would."
            )
        if self.areas is not None:
            parts += _about_areas(self.areas)
        if self.direct is not None and len(self.direct):
            parts += ["Model against direct estimates (Brown's test; a small p-value suggests bias):", self.direct]
        if self.predictions is not None:
            parts += [PREDICTIONS_HEADING, self.predictions]
        return [*parts, *(repr(check) for check in (self.informative, self.pivot, self.moran) if check)]


def _about_areas(areas: pd.DataFrame) -> list[Part]:
    """Describe the range of the shrinkage factors, and list the most influential areas."""
    parts: list[Part] = []
    if areas["shrinkage"].notna().any():
        low, middle, high = areas["shrinkage"].quantile([0, 0.5, 1])
        parts.append(f"Weight of an area's own data: {low:.2f} to {high:.2f}, with median {middle:.2f}.")
    influential = areas[areas["influence"] > _INFLUENTIAL].sort_values("influence", ascending=False)
    if len(influential):
        return [*parts, f"Areas that move a parameter by over {_INFLUENTIAL:g} standard error:", influential[:10]]
    if areas["influence"].notna().any():
        parts.append(f"No area moves a parameter by more than {areas['influence'].max():.2f} standard errors.")
    return parts
