"""Distributions for the area effect. Each has mean 0, and its size is the parameter `sigma2_u`.

A shape that is left out is estimated, and appears in `fit.params` as "effect_df" or "effect_shape". Under `SAR`,
`ICAR`, `CAR` and `BYM2` neighbouring areas resemble each other. Under the rest the areas are independent.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

from saeppl.errors import InputError

if TYPE_CHECKING:
    from saeppl.data.places.geography import Geography
    from saeppl.data.places.neighbours import Neighbours
    from saeppl.engine.graph.neighbourly import MapPrecision

__all__ = [
    "BYM2",
    "CAR",
    "ICAR",
    "SAR",
    "Custom",
    "ExponentialPower",
    "Gamma",
    "Laplace",
    "Logistic",
    "Normal",
    "ShiftedExponential",
    "SkewNormal",
    "StudentT",
]


class Effect(ABC):
    """The base of the effects. For a distribution of your own, use `Custom`."""

    _above: ClassVar[float] = -math.inf  # a fixed shape must exceed this
    _neighbours: Neighbours | None = None  # only a spatial effect has them

    @property
    def _has_free_shape(self) -> bool:
        return None in (getattr(self, "df", 0), getattr(self, "shape", 0))

    @abstractmethod
    def _standardised(self, pm: Any) -> Any:
        """Declare the variable "z" for each area, and return it with mean 0 and variance 1."""

    def _declare(self, variance: Any) -> Any:
        """Declare the area effect "u" with this variance in the current PyMC model, and return it."""
        import pymc as pm

        return pm.Deterministic("u", variance**0.5 * self._standardised(pm), dims="area")

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not (isinstance(value, Real) and self._above < float(value) < math.inf):
                bound = f" above {self._above:g}" if self._above > -math.inf else ""
                raise InputError(
                    f"{type(self).__name__} needs a finite number{bound} for {name}, not {value!r}. "
                    "Leave it out to have it estimated."
                )


def _within(pm: Any, lower: float, upper: float) -> dict[str, Any]:
    """Return PyMC options that bound an estimated shape, as the density is inaccurate at extreme shapes."""
    return {"default_transform": pm.distributions.transforms.Interval(lower, upper)}


@dataclass(frozen=True)
class Normal(Effect):
    """A normal effect, which is the default."""

    def _standardised(self, pm: Any) -> Any:
        return pm.Normal("z", dims="area")


@dataclass(frozen=True)
class StudentT(Effect):
    """Heavy tails, for outlying areas. `df` must exceed 2; it is estimated between 2.1 and 200."""

    df: float | None = None
    _above = 2

    def _standardised(self, pm: Any) -> Any:
        df = pm.Gamma("effect_df", 2, 0.2, **_within(pm, 2.1, 200)) if self.df is None else float(self.df)
        return pm.StudentT("z", nu=df, dims="area") * (1 - 2 / df) ** 0.5


@dataclass(frozen=True)
class SkewNormal(Effect):
    """Azzalini's skew-normal. A positive `shape` skews it to the right; it is estimated between −20 and 20."""

    shape: float | None = None

    def _standardised(self, pm: Any) -> Any:
        # The likelihood always has zero slope at a shape of zero, so the search must start elsewhere.
        shape = pm.Normal("effect_shape", 0.5, 3, **_within(pm, -20, 20)) if self.shape is None else float(self.shape)
        mean = shape * (2 / math.pi / (1 + shape**2)) ** 0.5
        return (pm.SkewNormal("z", alpha=shape, mu=0, sigma=1, dims="area") - mean) / (1 - mean**2) ** 0.5


@dataclass(frozen=True)
class Gamma(Effect):
    """Skewed to the right, with skewness 2 / √shape. `shape` is estimated between 0.2 and 500."""

    shape: float | None = None
    _above = 0

    def _standardised(self, pm: Any) -> Any:
        shape = pm.LogNormal("effect_shape", 1, 1, **_within(pm, 0.2, 500)) if self.shape is None else float(self.shape)
        return (pm.Gamma("z", shape, shape, dims="area") - 1) * shape**0.5


@dataclass(frozen=True)
class ShiftedExponential(Effect):
    """An exponential less its mean: no area lies more than one standard deviation below the regression line."""

    def _standardised(self, pm: Any) -> Any:
        return pm.Exponential("z", 1, dims="area") - 1


@dataclass(frozen=True)
class Laplace(Effect):
    """The double exponential: most areas near the regression line, and a few far from it."""

    def _standardised(self, pm: Any) -> Any:
        return pm.Laplace("z", 0, 0.5**0.5, dims="area")


@dataclass(frozen=True)
class Logistic(Effect):
    """Tails a little heavier than the normal's."""

    def _standardised(self, pm: Any) -> Any:
        return pm.Logistic("z", 0, 3**0.5 / math.pi, dims="area")


@dataclass(frozen=True)
class ExponentialPower(Effect):
    """A density like exp(−|z|^shape): Laplace at 1, normal at 2. `shape` is estimated between 0.5 and 10."""

    shape: float | None = None
    _above = 0

    def _standardised(self, pm: Any) -> Any:
        import pytensor.tensor as pt
        from scipy import stats

        def width(shape: Any) -> Any:
            return pt.exp((pt.gammaln(1 / shape) - pt.gammaln(3 / shape)) / 2)

        def logp(z: Any, shape: Any) -> Any:
            # The tiny offset keeps the gradient finite at zero.
            return (
                -((pt.abs(z) / width(shape) + 1e-200) ** shape) - pt.log(2 * width(shape)) - pt.gammaln(1 + 1 / shape)
            )

        def random(shape: Any, rng: Any = None, size: Any = None) -> Any:
            return stats.gennorm.rvs(shape, size=size, random_state=rng) / stats.gennorm.std(shape)

        fixed = self.shape
        shape = pm.LogNormal("effect_shape", 0.5, 0.5, **_within(pm, 0.5, 10)) if fixed is None else float(fixed)
        return pm.CustomDist("z", pt.cast(shape, "float64"), logp=logp, random=random, dims="area")


class Custom(Effect):
    """Any scalar continuous PyMC distribution, shifted and scaled to mean 0 and variance `sigma2_u`.

    Its parameters are fixed. To estimate them, write the model with `saeppl.model`.

    Examples
    --------
    >>> import pymc as pm
    >>> import saeppl as sp
    >>> sp.effects.Custom(pm.Gumbel, mu=0, beta=1)
    Custom(Gumbel, mu=0, beta=1)
    """

    def __init__(self, distribution: Any, /, *arguments: Any, **parameters: Any) -> None:
        from saeppl.engine.quadrature.moments import mean_and_sd

        if not (isinstance(distribution, type) and hasattr(distribution, "dist")):
            raise InputError(
                "Custom takes a PyMC distribution and then its parameters, as in Custom(pm.Gumbel, mu=0, beta=1), "
                f"not {distribution!r}."
            )
        self._distribution = distribution
        self._arguments = arguments
        self._parameters = parameters
        self._mean, self._sd = mean_and_sd(self._variable, repr(self))

    def _variable(self, **options: Any) -> Any:
        return self._distribution("z", *self._arguments, **self._parameters, **options)

    def _standardised(self, pm: Any) -> Any:
        return (self._variable(dims="area") - self._mean) / self._sd

    def __repr__(self) -> str:
        named = (f"{name}={value!r}" for name, value in self._parameters.items())
        return f"Custom({', '.join([self._distribution.__name__, *map(repr, self._arguments), *named])})"


class Spatial(Effect):
    """The base of the normal effects under which neighbours resemble each other."""

    def __init__(self, neighbours: Any, *, key: str | None = None) -> None:
        """Read the neighbours.

        Parameters
        ----------
        neighbours
            A table of pairs of area codes, a square matrix labelled by the codes, or boundaries, each as a frame or a
            file. They should hold every area, sampled or not.
        key
            The boundaries' column of area codes, if it cannot be told from the codes themselves.
        """
        from saeppl.data.places.neighbours import Neighbours

        self._neighbours = Neighbours(neighbours, key)

    def _standardised(self, pm: Any) -> Any:
        from saeppl.engine.graph.neighbourly import MapPrecision

        return self._on_map(pm, MapPrecision, pm.modelcontext(None).geography)

    @abstractmethod
    def _on_map(self, pm: Any, precision: type[MapPrecision], geography: Geography) -> Any:
        """Declare the effect where `sigma2_u` is one, with any parameter of its own, and return it."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._neighbours!r})"


class SAR(Spatial):
    """A simultaneous autoregression, as in R's sae: u = ρ W u + ε, where each row of W sums to one.

    `sigma2_u` is the variance of ε, and "rho" is ρ. Weights in the neighbours are kept, and scaled row by row.
    """

    def _on_map(self, pm: Any, precision: type[MapPrecision], geography: Geography) -> Any:
        return precision.simultaneous(geography.row_standardised).declare("z", pm.Uniform("rho", -0.999, 0.999))


class ICAR(Spatial):
    """An intrinsic conditional autoregression, which sums to zero in each connected group of areas.

    Given its m neighbours, an effect has their mean and the variance `sigma2_u` / m. An island's has
    variance `sigma2_u`.
    """

    def _on_map(self, pm: Any, precision: type[MapPrecision], geography: Geography) -> Any:
        return precision.intrinsic(geography.adjacency).declare("z")


class CAR(Spatial):
    """A proper conditional autoregression.

    Given its m neighbours, an effect has "rho" times their mean and the variance `sigma2_u` / m. An island's has
    variance `sigma2_u`.
    """

    def _on_map(self, pm: Any, precision: type[MapPrecision], geography: Geography) -> Any:
        return precision.conditional(geography.adjacency).declare("z", pm.Uniform("rho", -1, 1))


class BYM2(Spatial):
    """An intrinsic conditional autoregression plus an independent effect, as Riebler and others scale them.

    `sigma2_u` is the total variance in a typical area, and "phi" is the spatial share of it. Each connected group of
    areas is scaled by itself, and an island's effect is independent with variance `sigma2_u`.
    """

    def _on_map(self, pm: Any, precision: type[MapPrecision], geography: Geography) -> Any:
        phi = pm.Uniform("phi", 0, 1)
        spatial = precision.intrinsic(geography.adjacency, is_scaled=True).declare("z_standard_spatial")
        return phi**0.5 * spatial + (1 - phi) ** 0.5 * pm.Normal("z", dims="area")


def check_effect(effect: object) -> None:
    """Raise an `InputError` unless `effect` is one of this module's distributions."""
    if not isinstance(effect, Effect):
        raise InputError(
            f"effect must be an object from saeppl.effects, such as sp.effects.StudentT(df=9), not {effect!r}. "
            "Wrap a PyMC distribution in sp.effects.Custom."
        )
