"""Prediction for a region or a subgroup, from its parts in each area.

An indicator that adds up takes its moments and draws from those of the areas, with their covariances if they depend
on each other. Every area uses the same refits, so the MSE includes the parameter error that they share.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, pairwise

import numpy as np

from saeppl.core.arrays import Array, Observed, Parameters
from saeppl.core.contract import Simulated, Solver
from saeppl.data.population.records import AreaUnits
from saeppl.prediction.area.block import AreaTargets
from saeppl.prediction.block import Block, Blocks, Predictive
from saeppl.prediction.coupling import Coupling, with_variance
from saeppl.prediction.unit.block import UnitBlock, UnitTargets
from saeppl.prediction.unit.integrals import Integrals
from saeppl.prediction.unit.joint_block import JointBlock
from saeppl.runtime.workers import Workers
from saeppl.survey.estimators import Observations

_CELLS_AT_ONCE = 8


@dataclass(frozen=True)
class _Part:
    """Some of a domain's cells, and the weights with which they enter the domain's indicators."""

    block: Block
    rows: list[int]  # the indicators that it adds to
    weights: Array  # (len(rows), cells)
    is_joint: bool = False  # it gives one figure for all the cells


class DomainBlock:
    """A `Block` that holds one domain. Its results are weighted sums of the results of its parts."""

    def __init__(
        self,
        parts: Sequence[_Part],
        sizes: Array,
        observations: Observations | None = None,
        direct: Array | None = None,
        coupling: Coupling | None = None,
    ) -> None:
        self.coupling = coupling  # of the cells of the parts that are not joint, which come first
        self.parts = parts
        self.sizes = sizes
        self._observations = observations
        self._direct = direct
        self.drawn_means: list[Array] = []  # of each part's cells, in the last call of `draw_each`
        self.count = 1 + max(max(part.rows) for part in parts)

    def add(self, values: Iterable[Array], power: int = 1) -> Array:
        """Sum the parts' values, each (rows, cells, ...), into the domain's (K, 1, ...).

        The weights are raised to `power`, which is 2 for variances.
        """
        total = None
        for part, value in zip(self.parts, values, strict=True):
            total = np.zeros((self.count, 1, *value.shape[2:])) if total is None else total
            total[part.rows, 0] += np.einsum("kc,kc...->k...", part.weights**power, value)
        assert total is not None
        return total

    def centre(self, psi: Parameters) -> DomainDistribution:
        """Return the distribution of the domain's θ given the survey."""
        return DomainDistribution(self, psi)

    def realise(self, psi: Parameters, simulated: Simulated) -> Array:
        """Return the domain's true θ (K, 1, B) behind each simulated survey."""
        return self.add(part.block.realise(psi, simulated) for part in self.parts)

    def draw_each(self, psi: Parameters) -> Array:
        """Draw the domain's θ once under each parameter vector, as (K, 1, B)."""
        draws = [part.block.draw_each(psi) for part in self.parts]
        self.drawn_means = [values.mean(axis=-1) for values in draws]
        return self.add(draws)

    def direct(self) -> Array:
        """Return the domain's direct estimates, (K, 1)."""
        return self.add(part.block.direct() for part in self.parts) if self._direct is None else self._direct[:, None]

    def observations(self) -> list[Observations | None]:
        """Return the domain's sampled units, in a list of one."""
        return [self._observations]

    def out_of_range(self, psi: Parameters) -> Array:
        """Return the largest share of out-of-range responses in any of the domain's cells, as (1,)."""
        return np.array([max(part.block.out_of_range(psi).max() for part in self.parts)])


class DomainDistribution:
    """The `FittedDistribution` of one domain, added up from those of its parts."""

    def __init__(self, block: DomainBlock, psi: Parameters) -> None:
        self._block = block
        self._centres = [part.block.centre(psi) for part in block.parts]
        self.mean, self.estimate = (
            block.add(getattr(one, name) for one in self._centres) for name in ("mean", "estimate")
        )
        draws = [centre.draws_on_demand()() for centre in self._centres]
        self._summed = [part for part in block.parts if not part.is_joint]
        if block.coupling:
            self._loadings = block.coupling.loadings(psi, np.hstack(draws[: len(self._summed)]))
        self.variance = self._variance(psi, None, [centre.variance[..., None] for centre in self._centres])[..., 0]
        self.leading = self.variance + (self.estimate - self.mean) ** 2
        self._draws = self._steadied(block.add(draws), self.variance)
        self._ranks = [values.argsort().argsort() for values in draws]
        self.sorted_draws = np.sort(self._draws)

    def _variance(self, psi: Parameters, observed: Observed | None, variances: Sequence[Array]) -> Array:
        """Return the domain's variance (K, 1, B) from those of its parts, each (rows, cells, B)."""
        total = self._block.add(variances, power=2)
        if self._block.coupling:
            sds = np.hstack(
                [part.weights[..., None] * own**0.5 for part, own in zip(self._summed, variances, strict=False)]
            )
            total[self._summed[0].rows, 0] += self._block.coupling.covariances(psi, observed, self._loadings, sds)
        return np.maximum(total, 0)

    def _steadied(self, draws: Array, variance: Array) -> Array:
        """Give the draws of sums over dependent areas their computed variance."""
        if self._block.coupling:
            rows = self._summed[0].rows
            draws[rows] = with_variance(draws[rows], variance[rows])
        return draws

    def draws_on_demand(self) -> Callable[[], Array]:
        """Return a function that gives the domain's draws (K, 1, L) in random order."""
        return partial(np.asarray, self._draws)

    def cell_estimates(self) -> Array:
        """Return each cell's estimates, (K, cells). They are NaN for indicators that do not add up."""
        return self._by_cell([centre.estimate for centre in self._centres])

    def posterior_cell_estimates(self) -> Array:
        """Return the same as `cell_estimates`, from the block's draws over the posterior."""
        return self._by_cell(self._block.drawn_means)

    def _by_cell(self, values: Sequence[Array]) -> Array:
        estimates = np.full((self._block.count, len(self._block.sizes)), np.nan)
        pairs = [pair for pair in zip(self._block.parts, values, strict=True) if not pair[0].is_joint]
        if pairs:
            estimates[pairs[0][0].rows] = np.hstack([own for _, own in pairs])
        return estimates

    def vary(self, psi: Parameters, observed: Observed | None = None, *, draws: bool = False) -> Predictive:
        """Recompute each part under other parameters or data, and add the parts up."""
        moments: list[tuple[Array, Array, Array]] = []

        def shuffled() -> Iterable[Array]:
            for centre, ranks in zip(self._centres, self._ranks, strict=True):
                found = centre.vary(psi, observed, draws=draws)
                moments.append((found.mean, found.variance, found.estimate))
                yield found.mean if found.draws is None else np.take_along_axis(found.draws, ranks[:, :, None], axis=-1)

        values = self._block.add(shuffled())
        means, variances, estimates = zip(*moments, strict=True)
        mean, estimate = self._block.add(means), self._block.add(estimates)
        variance = self._variance(psi, observed, variances)
        return Predictive(
            mean,
            variance,
            estimate,
            variance + (estimate - mean) ** 2,
            np.sort(self._steadied(values, variance)) if draws else None,
        )

    def finite_moments(self) -> Array:
        """Return the fewest finite moments that any of the domain's cells has, (K, 1)."""
        found = self._each("finite_moments")
        return 2 - np.sum([self._anywhere([counts < order for counts in found]) for order in (1, 2)], axis=0)

    def reach(self) -> tuple[Array, Array]:
        """Return the lowest and highest values that the domain's θ can take, each (K, 1)."""
        if any((part.weights < 0).any() for part in self._block.parts):
            return np.full(self.mean.shape, -np.inf), np.full(self.mean.shape, np.inf)
        lowest, highest = map(self._block.add, zip(*self._each("reach"), strict=True))
        return lowest, highest

    def problems(self) -> dict[str, Array]:
        """Report a problem for the domain if any of its cells has it."""
        found = self._each("problems")
        return {problem: self._anywhere([one[problem] for one in found]) for problem in found[0]}

    def _each(self, method: str) -> list:
        """Call the named method on each part's distribution."""
        return [getattr(centre, method)() for centre in self._centres]

    def _anywhere(self, masks: Sequence[Array]) -> Array:
        """Return whether each indicator's mask is true in any cell, (K, 1)."""
        return self._block.add((mask.astype(float) for mask in masks), power=2) > 0


@dataclass(frozen=True)
class DomainTargets:
    """The `Targets` for regions or subgroups, which `by=` asks for."""

    solver: Solver
    portions: Sequence[Callable[[Workers], Blocks]]
    area_by_area = None

    @staticmethod
    def of_units(targets: UnitTargets) -> DomainTargets:
        """Build domain targets from unit-level targets whose areas are the domains' cells."""
        without_readers = replace(targets, readers=())
        return DomainTargets(
            targets.solver, [partial(_unit_domains, without_readers, read) for read in targets.readers]
        )

    @staticmethod
    def of_areas(targets: AreaTargets, domain: Array, weights: Array) -> DomainTargets:
        """Build domain targets from area-level targets sorted by `domain` (A,), which they enter with `weights`."""
        ends = np.bincount(domain).cumsum().tolist()
        makers = [partial(_area_domain, targets, weights, start, stop) for start, stop in pairwise([0, *ends])]
        return DomainTargets(targets.solver, [lambda workers: _Domains(makers)])


@dataclass(frozen=True)
class _Domains:
    """The `Blocks` of domains, with one domain in each block."""

    makers: Sequence[Callable[[], DomainBlock]]
    cells: Sequence[AreaUnits] = ()

    def partition(self, replicates: int) -> list[slice]:
        return [slice(index, index + 1) for index in range(len(self.makers))]

    def block(self, part: slice) -> DomainBlock:
        return self.makers[part.start]()


def _few_at_a_time(start: int, stop: int) -> list[slice]:
    return [slice(first, min(first + _CELLS_AT_ONCE, stop)) for first in range(start, stop, _CELLS_AT_ONCE)]


def _area_domain(targets: AreaTargets, weights: Array, start: int, stop: int) -> DomainBlock:
    parts = [_Part(targets.block(part), [0], weights[None, part]) for part in _few_at_a_time(start, stop)]
    coupling = None
    if targets.places is not None:
        coupling = Coupling(targets.solver, targets.block(slice(start, stop)).selection, targets.seed)
    return DomainBlock(parts, targets.sizes[start:stop], coupling=coupling)


def _unit_domains(targets: UnitTargets, read: Callable[[Workers], Sequence[AreaUnits]], workers: Workers) -> _Domains:
    integrals = Integrals.of(targets.solver, [one for one in targets.indicators if one.summand])
    every_cell = read(workers)
    domains = (list(cells) for _, cells in groupby(every_cell, lambda cell: cell.domain))
    return _Domains([partial(_unit_domain, targets, cells, integrals) for cells in domains], every_cell)


def _unit_domain(targets: UnitTargets, cells: Sequence[AreaUnits], integrals: Integrals) -> DomainBlock:
    """Build one domain. Additive indicators are summed over its cells, and the rest are simulated jointly."""
    indicators = targets.indicators
    parts = []
    adding, others = ([at for at, one in enumerate(indicators) if bool(one.summand) == adds] for adds in (True, False))
    additive_targets = replace(targets, indicators=[indicators[at] for at in adding])
    blocks = [UnitBlock(additive_targets, cells[part], integrals) for part in _few_at_a_time(0, len(cells))]
    sizes = np.concatenate([block.sizes for block in blocks])
    for block in blocks if adding else ():
        weights = np.where([[one.is_total] for one in additive_targets.indicators], 1.0, block.sizes / sizes.sum())
        parts.append(_Part(block, adding, weights))
    if others:
        joint = JointBlock(replace(targets, indicators=[indicators[at] for at in others]), cells)
        parts.append(_Part(joint, others, np.ones((len(others), 1)), is_joint=True))
    samples = [one for block in blocks for one in block.observations() if one]
    observations = Observations.join(samples) if len(samples) == len(cells) else None
    direct = observations.hajek(indicators) if observations else np.full(len(indicators), np.nan)
    coupling = Coupling(targets.solver, targets.selection(cells), targets.seed) if targets.places and adding else None
    return DomainBlock(parts, sizes, observations, direct, coupling)
