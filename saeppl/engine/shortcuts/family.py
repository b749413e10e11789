"""Find which arguments of the response's distribution are its location and its spread, by trying its own density."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob

from saeppl.core.arrays import Array
from saeppl.engine.linker.program import Program
from saeppl.engine.linker.tools import Variable, checks_to_minus_infinity, library_name, rebuild

_ERRORS = np.array([-1.7, -0.4, 0.3, 1.1, 2.3])
_MOVES = np.array([[-23.0], [-0.7], [1.9], [31.0]])


def arguments_of(variable: Variable) -> list[Variable] | None:
    """Return the arguments of one of the library's own univariate distributions, or None for any other."""
    node, name = variable.owner, library_name(variable.owner.op)
    if not name or "Custom" in name or not (getattr(node.op, "signature", None) or ""):
        return None
    if node.op.ndim_supp or any(node.op.ndims_params):
        return None
    return list(node.op.dist_params(node))


class Formula:
    """A distribution's log-density or log distribution function, at values and arguments that broadcast together."""

    def __init__(self, variable: Variable, build: Callable[..., Variable] | None = None) -> None:
        node = variable.owner
        own = list(node.op.dist_params(node))
        value, *arguments = inputs = [pt.vector() for _ in range(len(own) + 1)]
        # One variable may serve as two arguments, so they are matched by position.
        remaining = iter(arguments)
        size = node.op.size_param(node)
        swapped = [next(remaining) if one in own else value.shape if one is size else one for one in node.inputs]
        output = build(node.op, value, *swapped) if build else _logprob(node.op, (value,), *swapped)
        self._program = Program(dict(enumerate(inputs)), rebuild([output], {}, checks_to_minus_infinity))

    def __call__(self, value: Array, arguments: Sequence[Array]) -> Array:
        """Evaluate the formula. It gives −∞ where an argument is out of its range."""
        inputs = np.broadcast_arrays(value, *arguments)
        flat = [np.array(one, dtype=float).ravel() for one in inputs]
        return np.asarray(self._program(flat.__getitem__)[0]).reshape(inputs[0].shape)


@dataclass(frozen=True)
class LocationFamily:
    """A distribution of y, or of log y, that is a centre plus a spread times an error which depends on neither."""

    density: Formula
    is_log: bool  # the family is that of log y
    location: int  # the position of the argument that holds the centre
    is_multiplier: bool  # that argument holds exp(centre)
    spread: int | None = None

    @staticmethod
    def of(variable: Variable, varying: Sequence[int]) -> LocationFamily | None:
        """Return the family whose location is one of the arguments at `varying`, or None if there is none."""
        density, count = Formula(variable), len(arguments_of(variable) or ())
        generic = [np.array(1.3 + 0.4 * index) for index in range(count)]
        for location, scales in product(varying, [(False, False), (True, False), (True, True)]):
            family = LocationFamily(density, scales[0], location, scales[1])
            still = family.log_density(_ERRORS, generic)
            if not _agree(family.log_density(_ERRORS, generic, _MOVES), still):
                continue
            for spread in (index for index in range(count) if index != location):
                stretch = np.exp(_MOVES / 20)
                stretched = [one * stretch if index == spread else one for index, one in enumerate(generic)]
                if _agree(family.log_density(_ERRORS * stretch, stretched) + np.log(stretch), still):
                    return LocationFamily(density, scales[0], location, scales[1], spread)
            return family
        return None

    def log_density(self, errors: Array, arguments: Sequence[Array], centre: Array | float = 0.0) -> Array:
        """Return the log-density of errors about a centre, which replaces the location among the arguments."""
        own = list(arguments)
        own[self.location] = np.exp(centre) if self.is_multiplier else np.asarray(centre)
        latent = centre + errors
        with np.errstate(all="ignore"):
            found = self.density(np.exp(latent), own) + latent if self.is_log else self.density(latent, own)
        return np.where(found < np.inf, found, -np.inf)


def _agree(moved: Array, still: Array) -> bool:
    return bool(np.isfinite(still).all() and np.allclose(moved, still, rtol=1e-9, atol=1e-9))
