"""A model joined to one survey."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from saeppl.contract import UnitSolver

if TYPE_CHECKING:
    import pymc as pm


@dataclass(frozen=True)
class Binding:
    solver: UnitSolver
    engine: str  # "exact" or "graph"
    graph: Callable[[], pm.Model]  # built on first need, since PyMC takes seconds to import
    notes: Sequence[str] = ()
