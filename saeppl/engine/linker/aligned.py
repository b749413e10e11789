"""Random numbers that stay with their unit when the parameters change.

NumPy's rejection samplers use a varying count of random numbers, so a small change in a shape or a
mean shifts the stream for every later unit. Bootstrap replicates would then differ by noise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from saeppl.core.arrays import Array
from saeppl.core.jit import kernel

_LONGEST_WALK = 200.0  # the largest mean for which a count is found by walking up from zero


@kernel
def _walk(uniform: Array, zero: Array, a: Array, b: Array) -> Array:
    """Invert the distribution function of a count with P(0) = `zero` and P(k) = P(k − 1) (a + b / k)."""
    counts = np.zeros(len(uniform), dtype=np.int64)
    for index in range(len(uniform)):
        mass = total = zero[index]
        while total < uniform[index] and mass > 0:
            counts[index] += 1
            mass *= a[index] + b[index] / counts[index]
            total += mass
    return counts


def _broadcast(size: Any, *parameters: Any) -> list[Array]:
    shape = np.broadcast(*parameters).shape if size is None else size
    return [np.broadcast_to(np.asarray(parameter, dtype=float), shape) for parameter in parameters]


class AlignedGenerator(np.random.Generator):
    """A generator that gives each unit the same underlying random numbers when the parameters change.

    Generators that share a `memory` draw those numbers only once for each seed. With `copies`, the rows come in that
    many blocks of `run` rows, and every block gets the same numbers.
    """

    def __init__(
        self, seed: int | np.random.SeedSequence, memory: dict[Any, Array] | None = None, copies: int = 1, run: int = 0
    ) -> None:
        super().__init__(np.random.SFC64(seed))
        self.memory = {} if memory is None else memory
        self._seed = seed
        self._calls = 0
        self.copies = copies
        self._run = run

    @staticmethod
    def branch(rng: np.random.Generator) -> AlignedGenerator:
        """Return a separate stream for one variable, so that its rejections cannot shift the next one's numbers."""
        seed = int(rng.integers(2**63))
        return (
            AlignedGenerator(seed, rng.memory, rng.copies, rng._run)
            if isinstance(rng, AlignedGenerator)
            else AlignedGenerator(seed)
        )

    def _raw(self, kind: str, size: Any, *parameters: Any) -> Array:
        """Return parameter-free draws from the NumPy method named `kind`, reusing any that are in `memory`."""
        self._calls += 1
        shape = np.broadcast(0, *parameters).shape if size is None else tuple(np.atleast_1d(size))
        copies = self.copies if shape and shape[-1] == self.copies * self._run else 1
        if copies > 1:
            shape = (*shape[:-1], shape[-1] // copies)
        key = (self._seed, self._calls, kind, shape)
        if key not in self.memory:
            source = np.random.Generator(np.random.SFC64([self._seed, self._calls]))  # type: ignore[arg-type]
            self.memory[key] = np.asarray(getattr(source, kind)(shape))
        return self.memory[key] if copies == 1 else np.tile(self.memory[key], copies)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Array:  # type: ignore[override]
        """Draw normal values by shifting and scaling standard normal ones."""
        return loc + scale * self._raw("standard_normal", size, loc, scale)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Array:  # type: ignore[override]
        """Draw lognormal values by exponentiating normal ones."""
        return np.exp(self.normal(mean, sigma, size))

    def standard_gamma(self, shape: Any, size: Any = None) -> Array:  # type: ignore[override]
        """Draw gamma values by one attempt of Marsaglia and Tsang's method, then redraw the few rejected units."""
        shape = np.asarray(shape, dtype=float)
        normal = self._raw("standard_normal", size, shape)
        exponential = self._raw("standard_exponential", size, shape)
        is_small = shape < 1
        mode = shape + is_small - 1 / 3
        with np.errstate(invalid="ignore", divide="ignore"):
            root = 1 + normal / np.sqrt(9 * mode)
            cube = root * root * root
            rejected = ~(exponential + 0.5 * normal * normal + mode * (1 - cube + np.log(cube)) > 0)
            draws = np.asarray(mode * cube)
            draws[rejected] = super().standard_gamma(np.broadcast_to(shape + is_small, draws.shape)[rejected])
            if is_small.any():
                draws *= np.exp(-self._raw("standard_exponential", draws.shape) * (is_small / shape))
        return draws

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Array:  # type: ignore[override]
        """Draw gamma values with the given shape and scale."""
        return self.standard_gamma(shape, np.broadcast(shape, scale).shape if size is None else size) * scale

    def student_t(self, df: Any, loc: Any, scale: Any, size: Any = None) -> Array:
        """Draw Student's t values from a normal and a gamma draw."""
        normal = self._raw("standard_normal", size, df, loc, scale)
        return loc + scale * normal * np.sqrt(df / 2 / self.standard_gamma(df / 2, normal.shape))

    def bernoulli(self, p: Any, size: Any = None) -> Array:
        """Draw booleans that are true with probability `p`."""
        return self._raw("random", size, p) < p

    def beta(self, a: Any, b: Any, size: Any = None) -> Array:  # type: ignore[override]
        """Draw beta values, strictly between 0 and 1, from two gamma draws."""
        left, right = self.standard_gamma(np.stack(_broadcast(size, a, b)))
        # A draw that rounds to 0 or 1 would have no density when the replicate is refitted.
        return np.clip(left / (left + right), 1e-300, 1 - 2**-53)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Array:  # type: ignore[override]
        """Draw Poisson counts, by inversion unless the mean is large."""
        (mean,) = _broadcast(size, lam)
        plain = super().poisson
        return self._counts(mean, np.exp(-mean), np.zeros(mean.shape), mean, lambda large: plain(mean[large]))

    def binomial(self, n: Any, p: Any, size: Any = None) -> Array:  # type: ignore[override]
        """Draw binomial counts, by inversion unless they are likely to be large."""
        n, p = _broadcast(size, n, p)
        trials = n.astype(np.int64)
        plain = super().binomial
        with np.errstate(divide="ignore", invalid="ignore"):
            odds = p / (1 - p)
            log_zero = n * np.log1p(-p)
            counts = self._counts(
                -log_zero, np.exp(log_zero), -odds, (n + 1) * odds, lambda large: plain(trials[large], p[large])
            )
        return np.minimum(counts, trials)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Array:  # type: ignore[override]
        """Draw negative binomial counts, by inversion unless they are likely to be large."""
        n, p = _broadcast(size, n, p)
        plain = super().negative_binomial
        effort = np.maximum(n * (1 - p) / p, -n * np.log(p))
        return self._counts(effort, p**n, 1 - p, (n - 1) * (1 - p), lambda large: plain(n[large], p[large]))

    def categorical(self, p: Array, size: Any = None) -> Array:
        """Draw category indices from the probabilities along the last axis of `p`."""
        uniform = self._raw("random", size, p[..., 0])
        return (p[..., :-1].cumsum(axis=-1) <= uniform[..., None]).sum(axis=-1)

    def _counts(self, effort: Array, zero: Array, a: Array, b: Array, plain: Callable[[Array], Any]) -> Array:
        """Draw counts with `_walk`, or with NumPy's sampler `plain` where the `effort` of walking is too large."""
        large = np.asarray(~(effort <= _LONGEST_WALK))
        uniform = np.where(large, 0.0, self._raw("random", effort.shape))
        counts = _walk(*(np.array(part).ravel() for part in (uniform, zero, a, b))).reshape(effort.shape)
        counts[large] = plain(large)
        return counts


# PyTensor and PyMC draw these through SciPy or a Python loop, either of which is too slow for a bootstrap.
SAMPLERS: dict[str, Callable[..., Array]] = {
    "BernoulliRV": AlignedGenerator.bernoulli,
    "CategoricalRV": AlignedGenerator.categorical,
    "StudentTRV": AlignedGenerator.student_t,
}
