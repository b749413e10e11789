"""What prediction offers the uncertainty methods: the distribution of θ for a block of areas."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from saeppl.arrays import Array, Observed, Parameters
from saeppl.contract import Simulated


@dataclass(frozen=True)
class Predictive:
    """The distribution of θ given the data, under each of B parameter vectors or data sets."""

    mean: Array  # (K, A, B)
    variance: Array  # (K, A, B)
    draws: Array | None = None  # (K, A, B, L), sorted


class Centre(Protocol):
    """θ given the survey and one parameter vector, in full; replicates are worked out around it."""

    @property
    def mean(self) -> Array:
        """(K, A)"""

    @property
    def variance(self) -> Array:
        """(K, A)"""

    @property
    def draws(self) -> Array:
        """(K, A, L), in random order. A draw belongs to the same population for every indicator."""

    def vary(self, psi: Parameters, observed: Observed | None = None, *, draws: bool = False) -> Predictive:
        """The same under other parameters or other data, with the same random numbers."""


class Block(Protocol):
    @property
    def bounds(self) -> Array:
        """The lowest and highest value that each indicator can take, (K, 2)."""

    def centre(self, psi: Parameters) -> Centre: ...

    def realise(self, psi: Parameters, simulated: Simulated) -> Array:
        """The true θ (K, A, B) of populations that go with simulated surveys."""

    def finite_moments(self, psi: Parameters) -> Array:
        """How many of θ's first two moments exist, (K, A)."""
