"""The mean and standard deviation of a PyMC distribution, by the solver's own quadrature."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from saeppl.core.arrays import Array
from saeppl.engine.graph.densities import unbounded
from saeppl.engine.linker.program import Program
from saeppl.engine.linker.tools import Variable, checks_to_minus_infinity, is_discrete, rebuild
from saeppl.engine.quadrature.integrand import Integrand, possible
from saeppl.engine.quadrature.law import QuadratureLaw
from saeppl.errors import InputError


class _Prior(Integrand):
    """A single area with no data."""

    def __init__(self, density: Program, centre: float) -> None:
        self._density = density
        self._centre = centre
        self.is_discrete = False
        self.n_areas = 1
        self.batch = 1
        self.cells = np.arange(1)

    def centre(self, cells: Array) -> Array:
        """Return the distribution's typical value for each cell, (C,)."""
        return np.full(len(cells), self._centre)

    def prior(self, cells: Array, nodes: Array) -> Array:
        """Return the log-density at the nodes, (K, C)."""
        return possible(np.array(self._density(lambda _: nodes.ravel())[0]).reshape(nodes.shape))

    def likelihood(self, cells: Array, nodes: Array) -> Array:
        """Return zeros (K, C), since there are no data."""
        return np.zeros(nodes.shape)


def mean_and_sd(declare: Callable[[], Variable], description: str) -> tuple[float, float]:
    """Return the mean and standard deviation of the scalar, continuous variable that `declare` creates.

    `description` names the variable in error messages.
    """
    with pm.Model(model=None) as model:
        variable = declare()
    if variable.ndim or is_discrete(variable):
        raise InputError(f"{description} must be scalar and continuous. For a discrete effect, use sp.model.")
    value = pt.vector()
    natural, jacobian, centre = unbounded(model, variable, value)
    density = Program({"value": value}, rebuild([pm.logp(variable, natural) + jacobian], {}, checks_to_minus_infinity))
    (middle,) = Program({"value": value}, [centre])(lambda _: np.zeros(1))
    prior = _Prior(density, float(np.nan_to_num(middle, posinf=0, neginf=0).item()))
    try:
        law = QuadratureLaw(prior)
    except InputError as error:
        raise InputError(f"{description} has no density; check its parameters.") from error
    if not law.is_normalised():
        raise InputError(f"{description} has no density that integrates to one over the line.")
    nodes, weights = (part.ravel() for part in law.nodes())
    (values,) = Program({"value": value}, [natural])(lambda _: nodes)
    with np.errstate(over="ignore", invalid="ignore"):
        mean = weights @ values
        squares = weights * (values - mean) ** 2
        far = squares[weights < 1e-14].sum()
    if not far < 1e-2 * squares.sum():
        raise InputError(f"{description} has no finite variance to be scaled by. Use sp.model for such an effect.")
    return float(mean), float(np.sqrt(squares.sum()))
