"""Two searches among the terms: stepwise, and along the path of a lasso. Each returns the models that it visited."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from saeppl.core.arrays import Array
from saeppl.selection.likelihood import Criterion, Scored

_FEW_MOVES = 30  # up to this many moves are all fitted at each step
_SHORTLIST = 10  # of more, this many of the most promising are fitted before the search may end
_PENALTIES = 100
_MOST_ITERATIONS, _TOLERANCE = 2000, 1e-3  # of the lasso, whose coefficients are in standard errors


@dataclass(frozen=True)
class Scope:
    """What a search may do with the terms, which it knows by position."""

    start: Sequence[int]  # those of the formula
    free: Sequence[int]  # those that may enter or leave
    margins: Sequence[frozenset[int]]  # for each term, those that it cannot be in the model without
    pilot: Sequence[int]  # as many as can be fitted together with some confidence

    def moves(self, terms: frozenset[int]) -> list[int]:
        """Return the terms that may now enter or leave."""
        needed = frozenset[int]().union(*(self.margins[term] for term in terms))
        return [term for term in self.free if (term not in needed if term in terms else self.margins[term] <= terms)]


def stepwise(criterion: Criterion, scope: Scope, first: Scored) -> list[Scored]:
    """Add or drop the term that lowers the criterion most, until none does."""
    path = [first]
    while moves := scope.moves((current := path[-1]).terms):
        batches = [moves]
        if len(moves) > _FEW_MOVES or not criterion.is_quick:
            ranked = [moves[at] for at in criterion.changes(current, moves).argsort(kind="stable")]
            batches = [ranked[:1], ranked[1:_SHORTLIST]]
        for batch in filter(None, batches):
            best = min(
                (criterion.fit(current.terms ^ {term}, current) for term in batch), key=lambda fit: fit.criterion
            )
            if best.criterion < current.criterion - 1e-6:
                path.append(best)
                break
        else:
            break
    return path


def lasso(criterion: Criterion, scope: Scope, first: Scored) -> list[Scored]:
    """Follow the group lasso from no candidate to all, and fit each set of terms that it passes without a penalty."""
    kept = sorted(first.terms - set(scope.free))
    path = [criterion.fit(kept, first)]
    pilot = criterion.fit(scope.pilot, first)
    given = criterion.given(kept, pilot if np.isfinite(pilot.criterion) else first)
    if not scope.free:
        return path
    products, slopes, owner = _orthonormal(given, [criterion.columns.of_term[term] for term in scope.free])
    entered: list[int] = []
    for sizes in lasso_path(products, slopes, owner, len(scope.free)):
        chosen = [scope.free[at] for at in np.argsort(-sizes, kind="stable") if sizes[at] > 0]
        if set(chosen) == set(entered):
            continue
        staying = [term for term in entered if term in chosen]
        entered = list(dict.fromkeys([*staying, *chosen]))
        # Terms that come in between two penalties are added one at a time, the largest first.
        for count in range(min(len(staying) + 1, len(entered)), len(entered) + 1):
            wanted = [one for term in entered[:count] for one in (*sorted(scope.margins[term]), term)]
            # Of two terms that repeat each other, the earlier one stays.
            usable = set(criterion.columns.estimable(list(dict.fromkeys([*kept, *wanted]))))
            if (terms := {term for term in usable if scope.margins[term] <= usable}) != path[-1].terms:
                path.append(criterion.fit(terms, path[-1]))
    return path


def _orthonormal(given: Sequence[tuple[Array, float]], groups: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Give each term orthonormal columns, so that neither units nor a category's baseline change the lasso's path.

    Return their products with each other and with the response, and the group that each belongs to.
    """
    products, slopes, owner = [], [], []
    for sums, variance in given:
        bases = []
        for at, columns in enumerate(groups):
            sizes, directions = np.linalg.eigh(sums[np.ix_(columns, columns)])
            useful = sizes > 1e-10 * sums.diagonal()[:-1].max()
            bases.append(directions[:, useful] / np.sqrt(sizes[useful]))
            owner += [at] * int(useful.sum())
        basis, columns = linalg.block_diag(*bases), np.concatenate(groups)
        products.append(basis.T @ sums[np.ix_(columns, columns)] @ basis)
        slopes.append(basis.T @ sums[columns, -1] / np.sqrt(variance))
    return linalg.block_diag(*products), np.concatenate(slopes), np.array(owner, dtype=int)


def lasso_path(products: Array, slopes: Array, owner: Array, count: int) -> Iterator[Array]:
    """Yield the length (count,) of each group's coefficients b, for penalties λ that fall towards zero.

    Each minimises b'Pb / 2 − s'b + λ Σ √(group's width) |group's b|, by accelerated proximal gradient steps.
    """
    if not slopes.any():
        return
    widths = np.sqrt(np.maximum(np.bincount(owner, minlength=count), 1))
    step, b = 1 / np.linalg.eigvalsh(products)[-1], np.zeros(len(slopes))
    highest = (np.sqrt(np.bincount(owner, slopes**2, count)) / widths).max()
    # The last penalty is a small part of a standard error, far below what any criterion asks of a term.
    for penalty in np.geomspace(highest, min(0.05, highest / 100), _PENALTIES + 1)[1:]:
        ahead, age = b, 0
        for _ in range(_MOST_ITERATIONS):
            moved = ahead + step * (slopes - products @ ahead)
            lengths = np.sqrt(np.bincount(owner, moved**2, count))
            sizes = np.maximum(lengths - step * penalty * widths, 0)
            new = moved * (sizes / np.maximum(lengths, 1e-300))[owner]
            is_settled = np.abs(new - ahead).max() < _TOLERANCE * step * penalty
            age = 0 if (ahead - new) @ (new - b) > 0 else age + 1
            ahead, b = new + age / (age + 3) * (new - b), new
            if is_settled:
                break
        yield sizes
