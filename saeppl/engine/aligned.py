"""Random numbers that stay with their unit when the parameters change.

NumPy's rejection samplers use a varying count of random numbers, so a small change in a shape or a
mean shifts the stream for every later unit. Bootstrap replicates would then differ by noise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from saeppl.arrays import Array
from saeppl.indicators.kernels import kernel

_LONGEST_WALK = 200.0  # the largest mean for which a count is found by walking up from zero


@kernel
def _walk(uniform: Array, zero: Array, a: Array, b: Array) -> Array:
    """Invert a count distribution with P(k) = P(k − 1) (a + b / k)."""
    counts = np.zeros(len(uniform), dtype=np.int64)
    for index in range(len(uniform)):
        mass = total = zero[index]
        while total < uniform[index] and mass > 0:
            counts[index] += 1
            mass *= a[index] + b[index] / counts[index]
            total += mass
    return counts


def _spread(size: Any, *parameters: Any) -> list[Array]:
    shape = np.broadcast(*parameters).shape if size is None else size
    return [np.broadcast_to(np.asarray(parameter, dtype=float), shape) for parameter in parameters]


class AlignedGenerator(np.random.Generator):
    def standard_gamma(self, shape: Any, size: Any = None) -> Array:  # type: ignore[override]
        """One attempt by Marsaglia and Tsang's method; the few rejected units are drawn afresh."""
        (shape,) = _spread(size, shape)
        normal, uniform, lift = self.standard_normal(shape.shape), self.random(shape.shape), self.random(shape.shape)
        is_small = shape < 1
        mode = shape + is_small - 1 / 3
        root = 1 + normal / np.sqrt(9 * mode)
        cube = root * root * root
        with np.errstate(invalid="ignore", divide="ignore"):
            rejected = ~(np.log(uniform) < 0.5 * normal**2 + mode * (1 - cube + np.log(cube)))
            draws = np.asarray(mode * cube)
            draws[rejected] = super().standard_gamma(np.asarray(shape + is_small)[rejected])
            return np.where(is_small, draws * lift ** (1 / shape), draws) if is_small.any() else draws

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Array:  # type: ignore[override]
        shape, scale = _spread(size, shape, scale)
        return self.standard_gamma(shape) * scale

    def standard_t(self, df: Any, size: Any = None) -> Array:  # type: ignore[override]
        (df,) = _spread(size, df)
        return self.standard_normal(df.shape) * np.sqrt(df / 2 / self.standard_gamma(df / 2))

    def beta(self, a: Any, b: Any, size: Any = None) -> Array:  # type: ignore[override]
        left, right = self.standard_gamma(np.stack(_spread(size, a, b)))
        # A draw that rounds to 0 or 1 would have no density when the replicate is refitted.
        return np.clip(left / (left + right), 1e-300, 1 - 2**-53)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Array:  # type: ignore[override]
        (mean,) = _spread(size, lam)
        plain = super().poisson
        return self._counts(mean, np.exp(-mean), np.zeros(mean.shape), mean, lambda large: plain(mean[large]))

    def binomial(self, n: Any, p: Any, size: Any = None) -> Array:  # type: ignore[override]
        n, p = _spread(size, n, p)
        trials, plain = n.astype(np.int64), super().binomial
        with np.errstate(divide="ignore", invalid="ignore"):
            odds, log_zero = p / (1 - p), n * np.log1p(-p)
            counts = self._counts(
                -log_zero, np.exp(log_zero), -odds, (n + 1) * odds, lambda large: plain(trials[large], p[large])
            )
        return np.minimum(counts, trials)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Array:  # type: ignore[override]
        n, p = _spread(size, n, p)
        plain = super().negative_binomial
        effort = np.maximum(n * (1 - p) / p, -n * np.log(p))
        return self._counts(effort, p**n, 1 - p, (n - 1) * (1 - p), lambda large: plain(n[large], p[large]))

    def categorical(self, p: Array, size: Any = None) -> Array:
        """PyTensor 2's own sampler loops in Python, which makes mixtures and hurdles too slow."""
        uniform = self.random(p.shape[:-1] if size is None else size)
        return (p[..., :-1].cumsum(axis=-1) <= uniform[..., None]).sum(axis=-1)

    def _counts(self, effort: Array, zero: Array, a: Array, b: Array, plain: Callable[[Array], Any]) -> Array:
        large = np.asarray(~(effort <= _LONGEST_WALK))
        uniform = np.where(large, 0.0, self.random(effort.shape))
        counts = _walk(*(np.array(part).ravel() for part in (uniform, zero, a, b))).reshape(effort.shape)
        counts[large] = plain(large)
        return counts
