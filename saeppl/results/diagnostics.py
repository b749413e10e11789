"""Checks on a fit, as `fit.diagnostics()` returns them."""

from __future__ import annotations

from dataclasses import dataclass, fields

import pandas as pd


class Section:
    """One check. Its repr is its paragraph of the report."""


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PivotCheck(Section):
    """Chen, Hirose and Lahiri's check (3.6) on the standardised error of the best linear predictor.

    A pivot has one distribution whatever the parameters. If the fourth moment changes with the area
    variance, the error is not one. A fourth moment of 3 does not prove that it is.

    Attributes
    ----------
    excess_kurtosis
        That of the area effect. It may be infinite.
    fourth_moment
        By sampled area, at the fitted parameters.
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
class InformativeCheck(Section):
    """Wald tests, with jackknife errors, that the weights are unrelated to what is being estimated.

    Attributes
    ----------
    p_value
        For the units' weights and the response, given the covariates and the area.
    area_p_value
        For the areas' weights and their effects. None without `area_weights`.
    """

    p_value: float
    area_p_value: float | None

    def __repr__(self) -> str:
        def verdict(p_value: float) -> str:
            return f"{'informative' if p_value < 0.05 else 'no sign that it is informative'} (p = {p_value:.2g})"

        areas = "" if self.area_p_value is None else f" Sampling of areas: {verdict(self.area_p_value)}."
        return f"Sampling of units: {verdict(self.p_value)}.{areas}"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Diagnostics:
    """Print it for a report. A check that does not apply to the model is None.

    Attributes
    ----------
    converged, boundary, notes
        As in `Fit`.
    residuals
        Generalised residuals of a unit-level model, by survey row. They are close to standard normal if
        the model holds, whatever its distribution.
    informative
        The test of a model with `informative=`.
    pivot
        The fourth-moment check of a Fay-Herriot model.
    """

    converged: bool
    boundary: bool
    notes: tuple[str, ...]
    residuals: pd.Series | None = None
    informative: InformativeCheck | None = None
    pivot: PivotCheck | None = None

    def __repr__(self) -> str:
        state = "converged" if self.converged else "did not converge"
        heading = f"Fit: {state}{', with the area variance at zero' if self.boundary else ''}."
        values = (getattr(self, field.name) for field in fields(self))
        return "\n".join([heading, *self.notes, *(repr(value) for value in values if isinstance(value, Section))])
