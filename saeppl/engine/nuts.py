"""Sample a graph's posterior, starting from the likelihood's estimates."""

from __future__ import annotations

import inspect
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Transform
from pymc.step_methods.hmc.base_hmc import BaseHMC

from saeppl.core.arrays import Array
from saeppl.engine.graph.declaration import SurveyModel
from saeppl.engine.linker.tools import Variable
from saeppl.errors import InputError, listing, suggestion


class _Affine(Transform):
    """The transformation value = centre + basis @ standardised, which gives NUTS parameters of about unit scale."""

    name = "standardised"

    def __init__(self, centre: Array, basis: Array) -> None:
        self._centre = centre
        self._basis = basis
        self.ndim_supp = 0

    def forward(self, value: Variable, *inputs: Any) -> Variable:
        return pt.dot(np.linalg.inv(self._basis), (value - self._centre).ravel()).reshape(self._centre.shape)

    def backward(self, value: Variable, *inputs: Any) -> Variable:
        return self._centre + pt.dot(self._basis, value.ravel()).reshape(self._centre.shape)

    def log_jac_det(self, value: Variable, *inputs: Any) -> Variable:
        return pt.zeros_like(value)  # a constant, which the sampler does not need


@dataclass(frozen=True)
class Start:
    """The estimates and standard errors by name, and the survey's design matrix."""

    values: Mapping[str, Array]
    errors: Mapping[str, Array]
    x: Array

    def transform(self, name: str, by_term: bool) -> Transform | None:
        """Return a transformation that standardises a parameter, or None if it lacks positive standard errors.

        With `by_term`, it also removes the correlation that the design matrix gives the coefficients.
        """
        errors = np.ravel(self.errors.get(name, np.nan))
        if not (errors > 0).all():
            return None
        basis = np.diag(errors)
        if by_term:
            basis = np.linalg.inv(np.linalg.qr(self.x)[1])
            basis *= np.median(errors / np.linalg.norm(basis, axis=1))
        return _Affine(np.asarray(self.values[name]), basis)


class PosteriorModel(SurveyModel):
    """A model that swaps priors and sets starting values as its variables are declared."""

    priors: Mapping[str, Variable]
    start: Start

    def register_rv(self, rv_var: Variable, name: str, **options: Any) -> Variable:
        """Register a variable with the user's prior for it, or else with its estimate as the starting value."""
        if name in self.start.values and options.get("observed") is None:
            value = np.asarray(self.start.values[name])
            if name in self.priors:
                rv_var = change_dist_size(
                    self.priors[name], value.shape[: value.ndim - self.priors[name].owner.op.ndim_supp]
                )
            else:
                options["initval"] = value
            unset = all(options.get(key, pm.util.UNSET) is pm.util.UNSET for key in ("transform", "default_transform"))
            is_unbounded = unset and pm.distributions.transforms._default_transform(rv_var.owner.op, rv_var) is None
            # Standard errors say nothing of the scale of a prior that the user has tightened.
            if is_unbounded and name not in self.priors:
                options["default_transform"] = self.start.transform(name, options.get("dims") in ("term", ("term",)))
        return super().register_rv(rv_var, name, **options)


def check_priors(priors: Mapping[str, Any], free: list[str]) -> None:
    """Raise an `InputError` unless every prior is a PyMC distribution for one of the `free` parameters."""
    for name, prior in priors.items():
        if name not in free:
            raise InputError(
                f"There is no parameter {name!r} to take a prior.{suggestion(name, free)} They are {listing(free, 20)}."
            )
        if not hasattr(getattr(getattr(prior, "owner", None), "op", None), "ndim_supp"):
            raise InputError(f"The prior for {name!r} must be a PyMC distribution, such as pm.Normal.dist(0, 1).")


@contextmanager
def _quiet() -> Iterator[None]:
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("ignore", module="pymc|pytensor|arviz|numba|rich")
            yield
    finally:
        logger.setLevel(level)


def sample(model: pm.Model, **options: Any) -> Any:
    """Run `pm.sample`, and record the count of divergences and the largest R-hat in the posterior's attributes."""
    options = {"compute_convergence_checks": False, **options, "nuts_sampler": options.get("nuts_sampler") or "pymc"}
    # PyMC 5 would otherwise fall back to plain Python.
    if not pytensor.config.cxx and options["nuts_sampler"] == "pymc" and "backend" not in options:
        options["compile_kwargs"] = {"mode": "NUMBA", **(options.get("compile_kwargs") or {})}
    _check_names(options)
    with _quiet():
        result = pm.sample(model=model, **options)
    result["posterior"].attrs |= health(result, model)
    return result


def _check_names(options: Mapping[str, Any]) -> None:
    """Refuse an option that neither `pm.sample` nor its NUTS step knows, since some samplers would ignore it."""
    takers = (pm.sample, pm.NUTS.__init__, BaseHMC.__init__)
    known = ["nuts", *(name for taker in takers for name in inspect.signature(taker).parameters)]
    for name in options:
        if name not in known:
            raise InputError(f"Neither posterior() nor pm.sample has an option {name!r}.{suggestion(name, known)}")


def health(result: Any, model: pm.Model) -> dict[str, Any]:
    """Return a sampling result's count of "divergences" and its "max_r_hat"."""
    with _quiet():
        return {
            "divergences": int(np.sum(group(result, "sample_stats").get("diverging", 0))),
            "max_r_hat": _worst_r_hat(group(result, "posterior")[[variable.name for variable in model.free_RVs]]),
        }


def _worst_r_hat(draws: xr.Dataset) -> float:
    if draws.sizes["chain"] == 1:
        return np.nan
    r_hats = az.rhat(draws)
    worst = 0.0
    for name, values in draws.items():
        # ArviZ gives NaN for draws that never move, which is a failure unless the variable is discrete.
        worst = max(worst, float(r_hats[name].fillna(np.inf if values.dtype.kind == "f" else 1).max()))
    return worst


def group(result: Any, name: str) -> xr.Dataset:
    """Return one group of a sampling result as a Dataset. ArviZ 0 stores it as one, and ArviZ 1 as a tree."""
    part = result[name]
    return part if isinstance(part, xr.Dataset) else part.to_dataset()
