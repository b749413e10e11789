"""Prediction for a region or a subgroup, from its parts in each area.

Given the parameters, areas are independent, so an indicator that adds up takes its moments and draws
from theirs. All of them meet the same refits, which is how the error that they share enters the MSE.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, pairwise

import numpy as np

from saeppl.core.arrays import Array, Observed, Parameters
from saeppl.core.contract import Simulated, Solver, require_independent_areas
from saeppl.data.population.records import AreaUnits
from saeppl.prediction.area.block import AreaTargets
from saeppl.prediction.block import Block, Blocks, Predictive
from saeppl.prediction.unit.block import UnitBlock, UnitTargets
from saeppl.prediction.unit.integrals import Integrals
from saeppl.prediction.unit.joint_block import JointBlock
from saeppl.runtime.workers import Workers
from saeppl.survey.estimators import Observations

_CELLS_AT_ONCE = 8


@dataclass(frozen=True)
class _Part:
    block: Block
    rows: list[int]  # the indicators that it adds to
    weights: Array  # (len(rows), cells)
    is_joint: bool = False  # it gives one figure for all the cells


class DomainBlock:
    """A block of one domain."""

    def __init__(
        self,
        parts: Sequence[_Part],
        sizes: Array,
        observations: Observations | None = None,
        direct: Array | None = None,
    ) -> None:
        self.parts, self.sizes, self._observations, self._direct = parts, sizes, observations, direct
        self.count = 1 + max(max(part.rows) for part in parts)

    def add(self, values: Iterable[Array], power: int = 1) -> Array:
        """The weighted sum (K, 1, ...) of each part's values (rows, cells, ...)."""
        total = None
        for part, value in zip(self.parts, values, strict=True):
            total = np.zeros((self.count, 1, *value.shape[2:])) if total is None else total
            total[part.rows, 0] += np.einsum("kc,kc...->k...", part.weights**power, value)
        assert total is not None
        return total

    def centre(self, psi: Parameters) -> DomainDistribution:
        return DomainDistribution(self, psi)

    def realise(self, psi: Parameters, simulated: Simulated) -> Array:
        return self.add(part.block.realise(psi, simulated) for part in self.parts)

    def draw_each(self, psi: Parameters) -> Array:
        return self.add(part.block.draw_each(psi) for part in self.parts)

    def direct(self) -> Array:
        return self.add(part.block.direct() for part in self.parts) if self._direct is None else self._direct[:, None]

    def observations(self) -> list[Observations | None]:
        return [self._observations]

    def out_of_range(self, psi: Parameters) -> Array:
        return np.array([max(part.block.out_of_range(psi).max() for part in self.parts)])


class DomainDistribution:
    def __init__(self, block: DomainBlock, psi: Parameters) -> None:
        self._block, self._centres = block, [part.block.centre(psi) for part in block.parts]
        self.mean, self.estimate = (
            block.add(getattr(one, name) for one in self._centres) for name in ("mean", "estimate")
        )
        self.variance = block.add((centre.variance for centre in self._centres), power=2)
        self.leading = self.variance + (self.estimate - self.mean) ** 2
        draws = [centre.draws_on_demand()() for centre in self._centres]
        self._draws, self._ranks = block.add(draws), [values.argsort().argsort() for values in draws]
        self.sorted_draws = np.sort(self._draws)

    def draws_on_demand(self) -> Callable[[], Array]:
        return partial(np.asarray, self._draws)

    def cell_estimates(self) -> Array:
        """(K, cells), for the indicators that add up."""
        estimates = np.full((self._block.count, len(self._block.sizes)), np.nan)
        pairs = [pair for pair in zip(self._block.parts, self._centres, strict=True) if not pair[0].is_joint]
        if pairs:
            estimates[pairs[0][0].rows] = np.hstack([centre.estimate for _, centre in pairs])
        return estimates

    def vary(self, psi: Parameters, observed: Observed | None = None, *, draws: bool = False) -> Predictive:
        moments: list[tuple[Array, Array, Array]] = []

        def shuffled() -> Iterable[Array]:
            for centre, ranks in zip(self._centres, self._ranks, strict=True):
                found = centre.vary(psi, observed, draws=draws)
                moments.append((found.mean, found.variance, found.estimate))
                yield found.mean if found.draws is None else np.take_along_axis(found.draws, ranks[:, :, None], axis=-1)

        values = self._block.add(shuffled())
        mean, variance, estimate = map(self._block.add, zip(*moments, strict=True), (1, 2, 1))
        return Predictive(
            mean, variance, estimate, variance + (estimate - mean) ** 2, np.sort(values) if draws else None
        )

    def finite_moments(self) -> Array:
        found = self._each("finite_moments")
        return 2 - np.sum([self._anywhere([counts < order for counts in found]) for order in (1, 2)], axis=0)

    def reach(self) -> tuple[Array, Array]:
        lowest, highest = map(self._block.add, zip(*self._each("reach"), strict=True))
        return lowest, highest

    def problems(self) -> dict[str, Array]:
        found = self._each("problems")
        return {problem: self._anywhere([one[problem] for one in found]) for problem in found[0]}

    def _each(self, method: str) -> list:
        return [getattr(centre, method)() for centre in self._centres]

    def _anywhere(self, masks: Sequence[Array]) -> Array:
        return self._block.add(mask.astype(float) for mask in masks) > 0


@dataclass(frozen=True)
class DomainTargets:
    solver: Solver
    portions: Sequence[Callable[[Workers], Blocks]]
    area_by_area = None

    def __post_init__(self) -> None:
        require_independent_areas(self.solver.capabilities, "Adding up areas for by=")

    @staticmethod
    def of_units(targets: UnitTargets) -> DomainTargets:
        """From targets whose areas are the domains' cells."""
        bare = replace(targets, readers=())
        return DomainTargets(targets.solver, [partial(_unit_domains, bare, read) for read in targets.readers])

    @staticmethod
    def of_areas(targets: AreaTargets, domain: Array) -> DomainTargets:
        """From targets whose areas are sorted by their domain."""
        ends = np.bincount(domain).cumsum().tolist()
        makers = [partial(_area_domain, targets, start, stop) for start, stop in pairwise([0, *ends])]
        return DomainTargets(targets.solver, [lambda workers: _Domains(makers)])


@dataclass(frozen=True)
class _Domains:
    makers: Sequence[Callable[[], DomainBlock]]
    cells: Sequence[AreaUnits] = ()

    def partition(self, replicates: int) -> list[slice]:
        return [slice(index, index + 1) for index in range(len(self.makers))]

    def block(self, part: slice) -> DomainBlock:
        return self.makers[part.start]()


def _few_at_a_time(start: int, stop: int) -> list[slice]:
    return [slice(first, min(first + _CELLS_AT_ONCE, stop)) for first in range(start, stop, _CELLS_AT_ONCE)]


def _area_domain(targets: AreaTargets, start: int, stop: int) -> DomainBlock:
    blocks, sizes = map(targets.block, _few_at_a_time(start, stop)), targets.sizes[start:stop]
    return DomainBlock([_Part(block, [0], block.sizes[None] / sizes.sum()) for block in blocks], sizes)


def _unit_domains(targets: UnitTargets, read: Callable[[Workers], Sequence[AreaUnits]], workers: Workers) -> _Domains:
    integrals = Integrals(targets.solver.response, [one for one in targets.indicators if one.summand])
    every_cell = read(workers)
    domains = (list(cells) for _, cells in groupby(every_cell, lambda cell: cell.domain))
    return _Domains([partial(_unit_domain, targets, cells, integrals) for cells in domains], every_cell)


def _unit_domain(targets: UnitTargets, cells: Sequence[AreaUnits], integrals: Integrals) -> DomainBlock:
    indicators, parts = targets.indicators, []
    adding, others = ([at for at, one in enumerate(indicators) if bool(one.summand) == adds] for adds in (True, False))
    only = replace(targets, indicators=[indicators[at] for at in adding])
    blocks = [UnitBlock(only, cells[part], integrals) for part in _few_at_a_time(0, len(cells))]
    sizes = np.concatenate([block.sizes for block in blocks])
    for block in blocks if adding else ():
        weights = np.where([[one.is_total] for one in only.indicators], 1.0, block.sizes / sizes.sum())
        parts.append(_Part(block, adding, weights))
    if others:
        joint = JointBlock(replace(targets, indicators=[indicators[at] for at in others]), cells)
        parts.append(_Part(joint, others, np.ones((len(others), 1)), is_joint=True))
    samples = [one for block in blocks for one in block.observations() if one]
    observations = Observations.join(samples) if len(samples) == len(cells) else None
    direct = observations.hajek(indicators) if observations else np.full(len(indicators), np.nan)
    return DomainBlock(parts, sizes, observations, direct)
