"""Draw a graph's random variables with the aligned generator, and check the draws against PyTensor's own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from saeppl.core.arrays import Array
from saeppl.engine.linker.aligned import SAMPLERS, AlignedGenerator
from saeppl.engine.linker.tools import Node, checks_to_minus_infinity, is_discrete, library_name, op_name, rebuild
from saeppl.errors import warn

_TRIAL_DRAWS = 2000
_WIDEST_GAP = 0.11  # between two empirical distributions; chance alone exceeds it once in 10¹⁰ trials
_REJECTION_ROUNDS = 12
_MOST_HALVINGS = 60


class Sampler:
    """Draws one random variable. It falls back on PyTensor's sampler if a trial shows that the two disagree."""

    def __init__(self, node: Node) -> None:
        self._op = node.op
        self._dtype = node.outputs[1].dtype
        self._sampler = SAMPLERS.get(library_name(node.op), node.op.rng_fn)
        # A user's own function may be slow, or may expect the size that the graph gives it.
        self._can_try = node.op.ndim_supp == 0 and not isinstance(node.op, CustomDistRV)
        self._agrees: bool | None = None if self._can_try else True

    def __call__(self, rng: np.random.Generator, size: Array | None, *parameters: Array) -> tuple[Any, Array]:
        own = AlignedGenerator.branch(rng)
        shape = None if size is None else tuple(size)
        if self._agrees is None:
            self._agrees = self._is_like_pytensor(parameters)
        if not self._agrees:
            return rng, np.asarray(
                self._pytensors_draws(np.random.default_rng(own.bit_generator), *parameters, shape), self._dtype
            )
        draws = np.asarray(self._sampler(own, *parameters, shape), self._dtype)
        # Skip the check for copies: they are used to probe extreme effects, where any parameter may overflow.
        if self._can_try and own.copies == 1 and draws.size and not any(self._op.ndims_params):
            self._check_range(own, parameters)
        return rng, draws

    def _pytensors_draws(self, rng: np.random.Generator, *arguments: Any) -> Array:
        """Draw with PyTensor's own sampler. Counts arrive as floats, so they are cast if NumPy refuses them."""
        try:
            return self._op.rng_fn(rng, *arguments)
        except TypeError:
            *parameters, size = arguments
            counts = [np.asarray(one, int) if np.all(np.mod(one, 1) == 0) else one for one in parameters]
            return self._op.rng_fn(rng, *counts, size)

    def _is_like_pytensor(self, parameters: tuple[Array, ...]) -> bool | None:
        """Return whether both samplers give the same distribution, or None if PyTensor refuses the parameters."""
        try:
            ndims = self._op.ndims_params
            last = [
                np.asarray(one)[(-1,) * (np.ndim(one) - ndim)][None]
                for one, ndim in zip(parameters, ndims, strict=True)
            ]
            expected = np.sort(self._pytensors_draws(np.random.default_rng(0), *last, (_TRIAL_DRAWS,)))
        except (IndexError, ValueError):
            return None
        # Single precision hides the last digits, in which a beta is kept off its bounds.
        found = np.sort(self._sampler(AlignedGenerator(0), *last, (_TRIAL_DRAWS,))).astype("f")
        expected = expected.astype("f")
        points = np.r_[found, expected]
        gaps = np.searchsorted(found, points, "right") - np.searchsorted(expected, points, "right")
        return bool(np.abs(gaps).max() < _WIDEST_GAP * _TRIAL_DRAWS)

    def _check_range(self, rng: np.random.Generator, parameters: tuple[Array, ...]) -> None:
        """Warn if PyTensor's sampler refuses the most extreme parameters. The aligned samplers accept any."""
        if library_name(self._op) == "BernoulliRV" and 0 <= parameters[0].min() <= parameters[0].max() <= 1:
            return  # asking SciPy would take longer than the draws did
        rows = np.broadcast_arrays(*parameters)
        varying = [row for row, one in zip(rows, parameters, strict=True) if np.size(one) > 1]
        extremes = [0, *(int(at) for row in varying for at in (row.argmin(), row.argmax()))]
        try:
            plain = np.random.Generator(rng.bit_generator)
            self._pytensors_draws(plain, *(row.flat[extremes] for row in rows), (len(extremes),))
        except ValueError:
            warn(
                f"Some simulated rows give the {self._op.name} distribution parameters outside its range, such as a "
                "negative scale or rate, so their draws cannot be trusted. Use a link that keeps them in range."
            )


def is_drawn_by_rejection(node: Node) -> bool:
    """Return whether this is a truncated vector that PyMC would redraw whole until its last row is accepted."""
    return (
        library_name(node.op) == "TruncatedRV"
        and node.outputs[0].ndim == 1
        and any(op_name(one) == "Scan" for one in ancestors(node.op.inner_outputs))
    )


class TruncatedSampler:
    """Draws a truncated vector by redrawing only the rejected rows.

    Rows that keep failing are drawn by inverting the distribution function.
    """

    def __init__(self, node: Node, link: Callable[..., Any]) -> None:
        op = node.op.base_rv_op
        inputs = [one.type() for one in node.inputs[:-2]]
        base = op.make_node(*inputs)
        value = pt.vector()
        self._size = inputs.index(op.size_param(base))
        self._generators = [index for index, one in enumerate(inputs) if isinstance(one.type, RandomType)]
        ndims = zip(op.dist_params(base), op.ndims_params, strict=True)
        self._by_row = [inputs.index(one) for one, ndim in ndims if one.ndim > ndim]
        self._draw = link(dict(enumerate(inputs)), [base.default_output()])
        log_cdf = rebuild([pm.logcdf(base.default_output(), value)], {}, checks_to_minus_infinity)
        self._log_cdf = link({"value": value, **dict(enumerate(inputs))}, log_cdf)
        self._is_discrete = is_discrete(node.outputs[0])
        self._dtype = node.outputs[0].dtype
        self._n_generators = len(node.outputs) - 1

    def __call__(self, *inputs: Any) -> list[Any]:
        rng = inputs[self._generators[0]]
        draws = np.array(self._draw(inputs.__getitem__)[0], self._dtype)
        lower, upper = (np.broadcast_to(bound, draws.shape) for bound in inputs[-2:])
        retry_rng = np.random.default_rng(rng.integers(2**63))
        rows = np.arange(len(draws))
        for attempt in range(_REJECTION_ROUNDS + 1):
            rows = rows[(draws[rows] < lower[rows]) | (draws[rows] > upper[rows])]
            if not len(rows):
                break
            given: dict[Any, Any] = dict(enumerate(inputs)) | dict.fromkeys(self._generators, retry_rng)
            given |= {index: inputs[index][rows] for index in self._by_row if len(inputs[index]) > 1}
            given[self._size] = np.array([len(rows)])
            if attempt < _REJECTION_ROUNDS:
                draws[rows] = self._draw(given.__getitem__)[0]
            else:
                draws[rows] = self._invert(given, lower[rows] - 1.0 * self._is_discrete, 1.0 * upper[rows], retry_rng)
        return [draws, *[rng] * self._n_generators]

    def _invert(self, given: dict[Any, Any], low: Array, high: Array, rng: np.random.Generator) -> Array:
        """Draw one value in (low, high] for each row, inverting the distribution function by bisection."""

        def log_cdf(values: Array) -> Array:
            found = self._log_cdf((given | {"value": values}).__getitem__)[0]
            return np.where(values == np.inf, 0.0, np.where(values == -np.inf, -np.inf, found))

        share = rng.random(len(low))
        target = np.logaddexp(log_cdf(low) + np.log1p(-share), log_cdf(high) + np.log(share)).clip(max=0)
        step = 1.0
        halvings = 0
        while halvings < _MOST_HALVINGS and step < 1e300:
            middle = np.where(np.isinf(high), low + step, np.where(np.isinf(low), high - step, (low + high) / 2))
            middle = np.ceil(middle) if self._is_discrete else middle
            if (middle == high).all():
                break
            is_below = log_cdf(middle) < target
            halvings += bool(np.isfinite(high - low).all())
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
            step *= 2
        return high
