"""Integrate the effect out of each cell, with a rule that checks its own error.

A cell that is close to normal needs only Gauss-Hermite nodes. Any other is covered by Gauss-Legendre
panels, which are halved until each is smooth. A discrete effect is summed. The error of a rule is
judged by the last two terms of the polynomial through its nodes, which overstates it for smooth cells.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
from numpy.polynomial import hermite_e, legendre

from saeppl.core.arrays import Array
from saeppl.engine.quadrature.integrand import Integrand
from saeppl.engine.quadrature.peaks import LOG_WEIGHTS, ORDER, SCORES, Peaks, normalise, settle
from saeppl.errors import ModelError

POINTS, WEIGHTS = legendre.leggauss(ORDER)
_HERMITE_TAIL = hermite_e.hermevander(SCORES, ORDER - 1).T[-2:] / np.sqrt(
    [[float(math.factorial(ORDER - 2))], [float(math.factorial(ORDER - 1))]]
)
_LEGENDRE_TAIL = legendre.legvander(POINTS, ORDER - 1).T[-2:] * np.sqrt(2 * ORDER)

# Panels are laid out in t, where effect = centre + scale sinh(t), so that heavy tails need few of them.
COARSE_CUTS = np.array([-4.5, -2, 0, 2, 4.5])
FINE_CUTS = np.array([-4.5, -3, -2, -1, 0, 1, 2, 3, 4.5])
_FURTHEST = 144.0  # the variance of a t with 2.1 degrees of freedom reaches this far
_MOST_PANELS = 600
_MOST_HALVINGS = 45
_MOST_DISCRETE_VALUES = 30_000
_FURTHEST_GAP = 300  # how far a search follows the prior alone, in case the mass returns


@dataclass(frozen=True)
class Rule:
    """A quadrature rule for many cells, in groups of ORDER nodes.

    A cell has one or more groups. The last axis of every field runs over the groups.
    """

    cell: Array  # (groups,) the cell that each group belongs to
    nodes: Array  # (ORDER, groups) values of the effect
    log_mass: Array  # (ORDER, groups) the log of each node's density times its weight
    log_error: Array  # (groups,) the log of the estimated absolute error
    span: Array  # (2, groups): the ends of a panel, in t

    def take(self, index: Array) -> Rule:
        """Return the selected groups."""
        return Rule(*(getattr(self, field.name)[..., index] for field in fields(self)))

    @staticmethod
    def join(rules: Sequence[Rule]) -> Rule:
        """Concatenate the groups of several rules."""
        return Rule(*(np.concatenate([getattr(rule, field.name) for rule in rules], -1) for field in fields(Rule)))

    def log_integrals(self, n_cells: int) -> Array:
        """Return the log of each cell's integral, (C,)."""
        return _log_sums(normalise(self.log_mass)[0], self.cell, n_cells)

    def relative_errors(self, log_integrals: Array) -> Array:
        """Return the estimated error of each cell's integral as a fraction of that integral, (C,)."""
        with np.errstate(invalid="ignore"):
            return np.exp(_log_sums(self.log_error, self.cell, len(log_integrals)) - log_integrals)


def _log_sums(log_values: Array, cell: Array, n_cells: int) -> Array:
    top = np.full(n_cells, -1e300)
    np.maximum.at(top, cell, log_values)
    with np.errstate(divide="ignore"):
        return top + np.log(np.bincount(cell, np.exp(log_values - top[cell]), n_cells))


def _rule_with_error(cell: Array, nodes: Array, log_mass: Array, tail: Array, span: Array) -> Rule:
    """Build a rule, estimating its error from the last two polynomial coefficients, which `tail` extracts."""
    log_total, shares = normalise(log_mass)
    with np.errstate(divide="ignore"):
        return Rule(cell, nodes, log_mass, log_total + np.log(np.abs(tail @ shares).sum(axis=0)), span)


def integrate(integrand: Integrand, near: Peaks, tolerance: float) -> tuple[Rule, Peaks]:
    """Return the cheapest rule within a relative tolerance, and the peaks to pass as `near` next time."""
    cells = integrand.cells
    centre, scale, values = settle(integrand, cells, near.centre, near.scale)
    log_mass = values + LOG_WEIGHTS[:, None] + np.log(scale)
    quick = _rule_with_error(
        cells, centre + scale * SCORES[:, None], log_mass, _HERMITE_TAIL, np.zeros((2, len(cells)))
    )
    log_total, shares = normalise(log_mass)
    mean = SCORES @ shares
    sd = np.sqrt(np.maximum(SCORES**2 @ shares - mean**2, 0))
    peaks = Peaks(centre + scale * mean, scale * np.clip(sd, 0.5, 2), near.remote)
    hard = near.remote | (quick.log_error > log_total + np.log(tolerance))
    if not hard.any():
        return quick, peaks
    return Rule.join([quick.take(~hard), panels(integrand, cells[hard], peaks, tolerance, COARSE_CUTS)]), peaks


def panels(integrand: Integrand, cells: Array, peaks: Peaks, tolerance: float, cuts: Array) -> Rule:
    """Return a rule of Gauss-Legendre panels for the given cells, starting from panels that end at `cuts`.

    Panels are halved until they meet the relative tolerance, and more are added outwards while the tails hold mass.
    """
    n_cells = len(integrand.cells)
    kink = np.arcsinh((integrand.centre(cells) - peaks.centre[cells]) / peaks.scale[cells])
    ends = np.tile(cuts, (len(cells), 1))
    # Moving the nearest cut onto the kink, where one is near, saves a panel.
    ends = np.sort(np.column_stack([np.where(np.abs(ends - kink[:, None]) < 0.4, kink[:, None], ends), kink]), axis=1)
    reach = np.zeros((2, n_cells))
    reach[:, cells] = ends[:, [0, -1]].T
    span = np.stack([ends[:, :-1].ravel(), ends[:, 1:].ravel()])
    cell = np.repeat(cells, len(cuts))[span[1] > span[0]]
    span = span[:, span[1] > span[0]]
    finished = []
    log_finished = np.full(n_cells, -np.inf)
    used = np.zeros(n_cells, dtype=int)
    for halvings in range(_MOST_HALVINGS + 1):
        rule = _panel_rule(integrand, cell, span, peaks)
        log_total = np.logaddexp(log_finished, rule.log_integrals(n_cells))[cell]
        # Rounding alone makes a very large log-density rough.
        limit = log_total + np.log(np.maximum(tolerance, 1e-13 * np.abs(np.maximum(log_total, -1e300))))
        used += np.bincount(cell, minlength=n_cells)
        may_grow = (used[cell] < _MOST_PANELS) & (halvings < _MOST_HALVINGS)
        rough = ((rule.log_error > limit) | _hides_a_peak(rule.log_mass, limit)) & may_grow
        finished.append(rule.take(~rough))
        log_finished = np.logaddexp(log_finished, finished[-1].log_integrals(n_cells))
        middle = span[:, rough].mean(axis=0)
        new = [(cell[rough], span[0, rough], middle), (cell[rough], middle, span[1, rough])]
        for side, outermost in enumerate((0, -1)):
            edge = span[side]
            # Go on until the tail adds nothing to the variance either.
            alive = rule.log_mass[outermost] + 2 * np.abs(edge) > limit - 8
            grow = (edge == reach[side, cell]) & (np.abs(edge) < _FURTHEST) & alive & may_grow
            reach[side, cell[grow]] = 2 * edge[grow]
            new.append((cell[grow], *np.sort([edge[grow], 2 * edge[grow]], axis=0)))
        cell, lower, upper = (np.concatenate(parts) for parts in zip(*new, strict=True))
        span = np.stack([lower, upper])
        if not len(cell):
            break
    return Rule.join(finished)


def _panel_rule(integrand: Integrand, cell: Array, span: Array, peaks: Peaks) -> Rule:
    half = (span[1] - span[0]) / 2
    t = span[0] + half * (1 + POINTS[:, None])
    nodes = peaks.centre[cell] + peaks.scale[cell] * np.sinh(t)
    log_mass = integrand(cell, nodes) + np.log(WEIGHTS[:, None] * half * peaks.scale[cell] * np.cosh(t))
    return _rule_with_error(cell, nodes, log_mass, _LEGENDRE_TAIL, span)


def _hides_a_peak(log_mass: Array, limit: Array) -> Array:
    """Return, for each panel, whether a narrow mode could rise between the nodes to a height that matters."""
    best = np.clip(log_mass.argmax(axis=0), 1, ORDER - 2)
    column = np.arange(log_mass.shape[1])
    before, height, after = log_mass[best + np.arange(-1, 2)[:, None], column]
    with np.errstate(invalid="ignore"):
        drop = height - np.minimum(before, after)
        return (height > np.maximum(before, after)) & (drop > 10) & (drop < np.inf) & (height + drop / 4 > limit)


def summation(integrand: Integrand, strict: bool = True) -> Rule:
    """Return a rule that sums a discrete effect's values, outwards from the prior's centre until no mass is left.

    If a cell has too many values, raise a `ModelError` when `strict`. Otherwise give the cell zero likelihood, so that
    a search only rejects that point.
    """
    cells = integrand.cells
    centre = np.round(integrand.centre(cells))
    blocks = []
    log_total = np.full(len(cells), -np.inf)
    endless = np.zeros(len(cells), dtype=bool)
    for direction, start in ((1, 0), (-1, 1)):
        active = cells[~endless]
        while len(active) and start < _MOST_DISCRETE_VALUES:
            groups = 1 + start // (2 * ORDER)  # so that a long tail takes few rounds
            nodes = centre[active] + direction * (start + np.arange(groups * ORDER))[:, None]
            log_mass = integrand(active, nodes)
            grouped, masses = (np.hstack(np.split(part[::direction], groups)) for part in (nodes, log_mass))
            cell = np.tile(active, groups)
            blocks.append(Rule(cell, grouped, masses, np.full(len(cell), -np.inf), grouped[[0, -1]]))
            log_total[active] = np.logaddexp(log_total[active], normalise(log_mass)[0])
            start += groups * ORDER
            goes_on = (log_mass[-1] > log_total[active] - 40) | (log_mass[-1] > log_mass[-2])
            may_return = np.isinf(log_total[active]) | (start < _FURTHEST_GAP) | strict
            active = active[goes_on | may_return & (integrand.prior(active, nodes[-1:])[0] > -40)]
        endless[active] = True
    if strict and endless.any():
        raise ModelError(
            f"The discrete area effect spreads over more than {_MOST_DISCRETE_VALUES:,} values, too many to "
            "sum. Use a continuous distribution."
        )
    rule = Rule.join(blocks)
    rule.log_mass[:, endless[rule.cell]] = -np.inf
    return rule
