"""Differentiate a log-density, including through the special functions that distribution functions are made of."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError, disconnected_grad

from saeppl.engine.linker.tools import Node, Variable, rebuild, scalar_name, simplify, sources
from saeppl.errors import ModelError

_STEP = 1e-5  # a relative step, at which a central difference is accurate to about nine digits


def _gamma_density(shape: Variable, x: Variable) -> Variable:
    return pt.exp((shape - 1) * pt.log(x) - x - pt.gammaln(shape))


def _beta_density(a: Variable, b: Variable, x: Variable) -> Variable:
    return pt.exp((a - 1) * pt.log(x) + (b - 1) * pt.log1p(-x) + pt.gammaln(a + b) - pt.gammaln(a) - pt.gammaln(b))


# Every argument of these but the last is a shape. PyTensor either lacks the derivative in a shape or sums a
# series for each entry, which takes seconds to compile, so it is found by differences.
_SPECIAL = {"GammaInc", "GammaIncC", "GammaIncInv", "GammaIncCInv", "BetaInc", "BetaIncInv", "Hyp2F1"}
_SPECIAL |= {"Iv", "Ive", "Jv", "Kve"}
# Asked for the derivative in the last argument, PyTensor would build those series too.
_SLOPE_IN_LAST: dict[str, Callable[..., Variable]] = {
    "GammaInc": _gamma_density,
    "GammaIncC": lambda shape, x: -_gamma_density(shape, x),
    "BetaInc": _beta_density,
}


def gradients(cost: Variable, parameters: Sequence[Variable]) -> list[Variable]:
    """Return the simplified symbolic gradient of the scalar `cost` with respect to each parameter."""
    (cost,) = rebuild([cost], {}, partial(_linearised, set(parameters)))
    try:
        slopes = pytensor.grad(cost, parameters, disconnected_inputs="ignore")
    except (NullTypeGradError, NotImplementedError) as error:
        raise ModelError(f"The solver needs the graph's gradient, but an operation in it has none. {error}") from error
    return simplify(slopes)


def _linearised(parameters: set[Variable], node: Node, inputs: list[Variable]) -> Variable | None:
    """Rewrite a special function as its value plus terms that equal zero but carry its derivatives."""
    name = scalar_name(node.outputs[0])
    last = len(inputs) - 1
    if name not in _SPECIAL:
        return None
    moving = [index for index in range(last + (name in _SLOPE_IN_LAST)) if parameters & sources([inputs[index]])]
    held = [disconnected_grad(one) if index in moving else one for index, one in enumerate(inputs)]
    result = disconnected_grad(node.op(*held)) if name in _SLOPE_IN_LAST else node.op(*held)
    for index in moving:
        if index == last:
            slope = _SLOPE_IN_LAST[name](*(one.astype("float64") for one in held))
        else:
            step = _STEP * abs(held[index])
            above, below = (node.op(*held[:index], held[index] + move, *held[index + 1 :]) for move in (step, -step))
            slope = (above - below) / (2 * step)
        slope = pt.switch(pt.lt(abs(slope), float("inf")), slope, 0)  # zero times infinity would give NaN
        result += (inputs[index] - held[index]) * disconnected_grad(slope)
    return result
