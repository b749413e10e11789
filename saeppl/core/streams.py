"""Random streams, keyed by purpose and area so that no result depends on the order of work."""

from __future__ import annotations

import hashlib

import numpy as np
from scipy import special

from saeppl.core.arrays import Array


def stream(seed: int, *keys: object) -> np.random.SeedSequence:
    """Return the random stream that a seed and some keys identify, such as a purpose and an area's code."""
    digest = hashlib.blake2b("\0".join(map(str, keys)).encode(), digest_size=16).digest()
    return np.random.SeedSequence([seed, int.from_bytes(digest, "little")])


def generator(seed: np.random.SeedSequence) -> np.random.Generator:
    """Return a random number generator for a stream."""
    # SFC64 draws normals faster than the default, and they are the largest cost of a draw.
    return np.random.Generator(np.random.SFC64(seed))


def stratified_scores(rng: np.random.Generator, draws: int) -> Array:
    """Return increasing standard normal draws (draws,), one from each of `draws` equally likely strata."""
    return special.ndtri((np.arange(draws) + rng.uniform(1e-9, 1 - 1e-9, draws)) / draws)


def substream(seed: np.random.SeedSequence, number: int) -> np.random.SeedSequence:
    """Return a stream that is independent of `seed`. Unlike `spawn`, it gives the same one each time."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, number))
