"""Response transformations. Thresholds and results always stay on the original scale."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.ranks import RankScale
from saeppl.core.scales import ArcsineScale, DualScale, IdentityScale, LogitScale, PowerScale, Scale, box_cox_scale
from saeppl.errors import InputError, check_choice, count

__all__ = ["Arcsine", "BoxCox", "Dual", "Log", "LogShift", "Logit", "OrderedQuantile", "Power"]

# Under a negative power, back-transformed draws stop at this multiple of the largest response.
_CEILING = 100
_FEW_ZEROS = 0.1  # above about this share of zero responses, a shift is no longer advised
MANY_ZEROS_ADVICE = (
    "Use a model that gives the zeros a part of their own, such as TwoPart, or use "
    "sp.transforms.Power(0.5) or no transformation."
)


class Transform(ABC):
    """The base of the transformations; not meant to be subclassed outside saeppl."""

    @property
    def _fitted(self) -> str | None:
        """The name of the parameter that is fitted to the data, if there is one."""
        return None

    @abstractmethod
    def _scale(self, y: Array, name: str) -> Scale:
        """Check the response and give its scale; a fitted parameter has a provisional value."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            left_to_fit = name == "power" and self._fitted
            if not left_to_fit and not (isinstance(value, Real) and np.isfinite(float(value))):
                raise InputError(f"{type(self).__name__} needs a finite number for {name}, not {value!r}.")


def require_positive(y: Array, shift: float, name: str, needed_by: str) -> None:
    """Raise an `InputError` unless y + shift is positive. `needed_by` names the model or transformation in it."""
    bad = y + shift <= 0
    if bad.any():
        shifted = f" after adding the shift of {shift:g}" if shift else ""
        advice = (
            "Use a nested-error model with transform='log-shift', which fits a shift, or set a shift above "
            f"{0 - y.min():g}."
        )
        if (y == 0).mean() > _FEW_ZEROS:
            advice = f"So many zeros are too many for transform='log-shift'. {MANY_ZEROS_ADVICE}"
        raise InputError(
            f"The response {name!r} is zero or negative{shifted} in {count(bad.sum(), 'row')} (the lowest "
            f"value is {y.min():g}), which {needed_by} cannot take. {advice}"
        )


@dataclass(frozen=True)
class Identity(Transform):
    """No transformation."""

    def _scale(self, y: Array, name: str) -> Scale:
        return IdentityScale()


@dataclass(frozen=True)
class Log(Transform):
    """log(y + shift), with a fixed shift."""

    shift: float = 0.0

    def _scale(self, y: Array, name: str) -> Scale:
        require_positive(y, self.shift, name, "the log")
        return PowerScale(0.0, float(self.shift))


@dataclass(frozen=True)
class LogShift(Transform):
    """log(y + shift), with the shift that maximises the likelihood."""

    @property
    def _fitted(self) -> str | None:
        return "shift"

    def _scale(self, y: Array, name: str) -> Scale:
        return PowerScale(0.0, float(y.std() - y.min()))


@dataclass(frozen=True)
class BoxCox(Transform):
    """((y + shift)^power − 1) / power. A power left out is fitted, between −1 and 2.

    If the median of (y + shift)^power is below 1e-6, the "− 1" is left out to spare digits, which
    changes only the intercept. A draw beyond the range that can be mapped back is moved to its
    edge and counted: to −shift under a positive power, and to 100 times the largest shifted
    response under a negative one.
    """

    power: float | None = None
    shift: float = 0.0

    @property
    def _fitted(self) -> str | None:
        return "lambda" if self.power is None else None

    def _scale(self, y: Array, name: str) -> Scale:
        require_positive(y, self.shift, name, "the Box-Cox transformation")
        ceiling = _CEILING * (y.max() + self.shift) - self.shift
        return box_cox_scale(float(self.power or 0), float(self.shift), float(np.median(y)), ceiling)


@dataclass(frozen=True)
class Dual(Transform):
    """((y + shift)^power − (y + shift)^−power) / (2 power). A power left out is fitted, between 0 and 2.

    Unlike Box-Cox, it can map every draw back. It depends on the unit of y, and is the log at power 0.
    """

    power: float | None = None
    shift: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.power is not None and self.power < 0:
            raise InputError(f"Dual needs a power of zero or more, not {self.power}.")

    @property
    def _fitted(self) -> str | None:
        return "lambda" if self.power is None else None

    def _scale(self, y: Array, name: str) -> Scale:
        require_positive(y, self.shift, name, "the dual transformation")
        return DualScale(float(self.power or 0), float(self.shift))


@dataclass(frozen=True)
class OrderedQuantile(Transform):
    """Φ⁻¹((rank − ½) / n): the normal score of each response's rank in the survey.

    It suits headcounts and central percentiles. Other indicators depend on the tails, and are flagged.
    """

    def _scale(self, y: Array, name: str) -> Scale:
        values, counts = np.unique(y, return_counts=True)
        if counts.max() > max(_FEW_ZEROS * len(y), 1):
            raise InputError(
                f"The response {name!r} is {values[counts.argmax()]:g} in {counts.max():,} of {count(len(y), 'row')}, "
                "and ranks cannot make so many ties normal. Use TwoPart for zeros, or another transformation."
            )
        return RankScale.of(y)


@dataclass(frozen=True)
class Logit(Transform):
    """log(y / (1 − y)), for proportions strictly between 0 and 1."""

    def _scale(self, y: Array, name: str) -> Scale:
        outside = (y <= 0) | (y >= 1)
        if outside.any():
            raise InputError(
                f"The response {name!r} is not strictly between 0 and 1 in {count(outside.sum(), 'row')}, which the "
                "logit needs. Give proportions, not percentages, and use transform='arcsine' if some are 0 or 1."
            )
        return LogitScale()


@dataclass(frozen=True)
class Power(Transform):
    """y^power, for a positive power. Unlike the log, it allows zeros."""

    power: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.power <= 0:
            raise InputError(f"Power needs a positive power, not {self.power}. Use Log() or BoxCox(power).")

    def _scale(self, y: Array, name: str) -> Scale:
        if (y < 0).any():
            raise InputError(
                f"The response {name!r} is negative in {count((y < 0).sum(), 'row')}, which a power "
                "cannot take. Use transform='log-shift'."
            )
        # Measured from a typical response, so that small values lose no digits.
        power = float(self.power)
        pivot = float(y.mean())
        return PowerScale(power, pivot=pivot, level=pivot**power, gain=power * pivot**power)


@dataclass(frozen=True)
class Arcsine(Transform):
    """arcsin(√y), for proportions."""

    def _scale(self, y: Array, name: str) -> Scale:
        outside = (y < 0) | (y > 1)
        if outside.any():
            raise InputError(
                f"The response {name!r} lies outside [0, 1] in {count(outside.sum(), 'row')}, which the "
                "arcsine cannot take. Give proportions, not percentages."
            )
        return ArcsineScale()


_BY_NAME = {
    "none": Identity,
    "log": Log,
    "log-shift": LogShift,
    "box-cox": BoxCox,
    "dual": Dual,
    "ordered-quantile": OrderedQuantile,
    "arcsine": Arcsine,
    "logit": Logit,
}


def as_transform(transform: str | Transform | None) -> Transform:
    """Return the transformation that a name stands for. An object is returned as it is, and None gives `Identity`."""
    if isinstance(transform, Transform):
        return transform
    name = "none" if transform is None else transform
    check_choice("transform", name, _BY_NAME)
    return _BY_NAME[name]()  # type: ignore[abstract]
