"""Fit the working models to any subset of the terms by maximum likelihood, and score it by a criterion."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from saeppl.core.arrays import CLUSTER, Array, Rows
from saeppl.data.survey import Survey
from saeppl.effects import Spatial
from saeppl.selection.covariance import Covariance, FieldCovariance, NestedCovariance
from saeppl.selection.working import Working
from saeppl.solvers.dependent.additive import AdditiveModel
from saeppl.solvers.dependent.built_in import sparse_solver
from saeppl.solvers.dependent.observations import NormalRows

_ALIASED = 1e-10  # a column is aliased if the others leave less than this share of its sum of squares
_LINEARISATIONS, _LONGEST_STEP = 8, 2.0
_RIDGE = 0.1  # keeps the coefficients of standardised columns finite where the covariates separate the responses


class Columns:
    """The intercept and every term's columns, standardised so that their units do not matter."""

    def __init__(self, matrices: Sequence[Array]) -> None:
        x = np.hstack(matrices)
        x = x - x.mean(axis=0)
        self.x = np.column_stack([np.ones(len(x)), x / np.where((sd := x.std(axis=0)) > 0, sd, 1)])
        ends = 1 + np.cumsum([matrix.shape[1] for matrix in matrices])
        self.of_term = [np.arange(end - matrix.shape[1], end) for end, matrix in zip(ends, matrices, strict=True)]
        self._products = self.x.T @ self.x

    def of(self, terms: Iterable[int]) -> Array:
        """Return the positions of the intercept and of these terms' columns."""
        return np.concatenate([[0], *(self.of_term[term] for term in terms)])

    def estimable(self, terms: Sequence[int]) -> list[int]:
        """Return the terms in order, without any that repeats earlier ones or that there are too few rows for."""
        if self.can_fit(terms):
            return list(terms)
        kept: list[int] = []
        for term in terms:
            kept += [term] * self.can_fit([*kept, term])
        return kept

    def can_fit(self, terms: Iterable[int]) -> bool:
        """Return whether the survey determines every coefficient of these terms, with rows to spare."""
        columns = self.of(terms)
        return len(columns) <= len(self.x) - 3 and _root(self._products[np.ix_(columns, columns)]) is not None


def _root(products: Array) -> Array | None:
    """Return the diagonal of the Cholesky factor, or None if a column is aliased."""
    try:
        root = np.linalg.cholesky(products).diagonal()
    except np.linalg.LinAlgError:
        return None
    return root if (root**2 > _ALIASED * products.diagonal()).all() else None


class _Part:
    """One working model. Its sums have the columns of every term, and then the response."""

    def __init__(self, working: Working, survey: Survey, x: Array, pilot: Array) -> None:
        self.working = working
        self._survey, self._x = (survey, x) if working.rows is None else (survey.keeping(working.rows), x[working.rows])
        self._bind(working.y, np.broadcast_to(working.precision, working.y.shape))
        eta, point = working.y, None
        for _ in range(_LINEARISATIONS if working.expansion else 0):
            assert working.expansion is not None
            point = self.fit(pilot, point)[1]
            products = self.products(pilot, point)
            line = self._x[:, pilot] @ np.linalg.solve(
                products[:-1, :-1] + np.diag(_RIDGE * (pilot > 0)), products[:-1, -1]
            )
            line += self._centre
            eta = eta + (line + self.covariance.effects(point, self._y - line) - eta).clip(
                -_LONGEST_STEP, _LONGEST_STEP
            )
            slope, information = working.expansion(eta)
            self._bind(eta + slope / np.maximum(information, 1e-9), np.maximum(information, 1e-9))

    def _bind(self, y: Array, precision: Array) -> None:
        self._y, self._centre = y, np.average(y, weights=precision)
        z, survey = np.column_stack([self._x, y - self._centre]), self._survey
        groups = {term: levels for term, levels in survey.sample.rows.groups.items() if term == CLUSTER}
        sample = replace(survey.sample, rows=Rows(z[:, :1], groups=groups), observed={"y": y[None]})
        self.covariance: Covariance
        if isinstance(self.working.effect, Spatial) or survey.time_column:
            errors = NormalRows(precision)
            model = sparse_solver(sample, survey.geography, self.working.effect, errors, self.working.rho_time).model
            assert isinstance(model, AdditiveModel)
            self.covariance = FieldCovariance(model, precision, z)
        else:
            self.covariance = NestedCovariance(sample, precision, z)

    def products(self, columns: Array, point: Array) -> Array:
        """Return the weighted products of these columns and the response."""
        return self.covariance.products(np.r_[columns, -1])(point)[0]

    def misfit(self, squares: Array | float) -> Array | float:
        """Return the part of the deviance that depends on the weighted sum of squared residuals."""
        n = len(self._y)
        return n * np.log(np.maximum(squares, 1e-300) / n) + n if self.working.has_scale else squares

    def fit(self, columns: Array, near: Array | None) -> tuple[float, Array]:
        """Return the least deviance with these columns, and the variance parameters that give it."""
        products = self.covariance.products(np.r_[columns, -1])

        def deviance(point: Array) -> float:
            sums, size = products(point)
            try:
                return float(size + self.misfit(np.linalg.cholesky(sums)[-1, -1] ** 2))
            except np.linalg.LinAlgError:
                return np.inf

        start = self.covariance.start(near)
        if not np.isfinite(first := deviance(start)):
            return np.inf, start
        with np.errstate(all="ignore"):
            best = optimize.minimize(
                lambda point: np.nan_to_num(deviance(point) - first, nan=1e30, posinf=1e30),
                start,
                method="L-BFGS-B",
                bounds=self.covariance.bounds,
                options={"eps": 1e-6, "ftol": 1e-7, "gtol": 1e-3},
            )
        return first + best.fun + len(self._y) * np.log(2 * np.pi) - 2 * self.working.log_jacobian, best.x


@dataclass(frozen=True)
class Scored:
    """A set of terms, with its criterion and each working model's variance parameters."""

    terms: frozenset[int]
    criterion: float
    points: Sequence[Array]


class Criterion:
    """The deviance of the working models, plus `penalty` for each parameter.

    A likelihood that is not normal is linearised once, about the fit of the `pilot` terms.
    """

    def __init__(
        self, workings: Sequence[Working], survey: Survey, columns: Columns, pilot: Sequence[int], penalty: float
    ) -> None:
        self.columns, self._penalty = columns, penalty
        self._parts = [_Part(working, survey, columns.x, columns.of(pilot)) for working in workings]
        self._everything = np.arange(columns.x.shape[1])
        self.is_quick = all(part.covariance.is_quick for part in self._parts)

    def fit(self, terms: Collection[int], near: Scored | None = None) -> Scored:
        """Fit these terms, starting from a similar fit. The criterion is infinite if they cannot be estimated."""
        columns, total, points = self.columns.of(sorted(terms)), 0.0, []
        if near and not self.columns.can_fit(terms):
            return Scored(frozenset(terms), np.inf, near.points)
        for at, part in enumerate(self._parts):
            deviance, point = part.fit(columns, near.points[at] if near else None)
            further = len(point) + part.working.has_scale + part.working.further_parameters
            total += deviance + self._penalty * (len(columns) + further)
            points.append(point)
        return Scored(frozenset(terms), total, points)

    def given(self, terms: Collection[int], at: Scored) -> list[tuple[Array, float]]:
        """Return each working model's products of all the columns once these terms are regressed out.

        Each comes with the errors' variance. The variance parameters are held at those of `at`.
        """
        found, own, fitted = [], self.columns.of(terms), self.columns.of(at.terms)
        for part, point in zip(self._parts, at.points, strict=True):
            products = part.products(self._everything, point)
            variance = _swept(products, fitted)[0][-1, -1] / len(part.working.y) if part.working.has_scale else 1.0
            found.append((_swept(products, own)[0], variance))
        return found

    def changes(self, current: Scored, moves: Sequence[int]) -> Array:
        """Return how the criterion would change if each of these terms entered or left, with the variances held."""
        own, changes = self.columns.of(current.terms), np.zeros(len(moves))
        place = np.zeros(len(self._everything), dtype=int)
        place[own] = np.arange(len(own))
        for part, point in zip(self._parts, current.points, strict=True):
            products = part.products(self._everything, point)
            rest, inverse = _swept(products, own)
            beta, squares = inverse @ products[own, -1], np.full(len(moves), rest[-1, -1])
            for at, term in enumerate(moves):
                columns = self.columns.of_term[term]
                if term in current.terms:
                    squares[at] += _quadratic(inverse, place[columns], beta)
                    changes[at] -= self._penalty * len(columns)
                elif (rest[columns, columns] > _ALIASED * products[columns, columns]).all():
                    squares[at] -= _quadratic(rest, columns, rest[-1])
                    changes[at] += self._penalty * len(columns)
                else:
                    changes[at] = np.inf
            changes += part.misfit(squares) - part.misfit(rest[-1, -1])
        return changes


def _swept(products: Array, columns: Array) -> tuple[Array, Array]:
    """Return the products with these columns regressed out, and the inverse of their own products."""
    inverse = np.linalg.inv(products[np.ix_(columns, columns)])
    return products - products[:, columns] @ inverse @ products[columns], inverse


def _quadratic(matrix: Array, index: Array, vector: Array) -> float:
    """Return v'M⁻¹v over some entries."""
    if len(index) == 1:
        return vector[index[0]] ** 2 / matrix[index[0], index[0]]
    return vector[index] @ np.linalg.lstsq(matrix[np.ix_(index, index)], vector[index])[0]
