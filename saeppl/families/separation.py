"""Refuse counts and yes-or-no responses that the covariates predict perfectly, so that a coefficient is infinite."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from saeppl.core.adjustment import adjustment_power
from saeppl.core.arrays import Array, Sample
from saeppl.data.survey import Survey
from saeppl.errors import InputError, count, listing


def check_areas_not_separated(survey: Survey, sides: Array, lacking: str) -> None:
    """Refuse an area-level survey with separated areas. `lacking` says in words what they have, such as "no cases"."""
    if (apart := _separated(survey.sample.rows.x, sides)).any():
        raise InputError(
            f"The covariates set apart area {listing(survey.areas[apart])}, with {lacking}, so a coefficient is "
            "infinite and the MSE there would be zero. Merge that group, or drop the covariate."
        )


def check_binary(sample: Sample, event: str) -> None:
    """Refuse a 0/1 response whose logistic model has no finite estimate. `event` says in words what a 1 means."""
    y = sample.y
    if y.min() == y.max():
        raise InputError(f"In {'every' if y[0] else 'no'} row of the survey {event}, so its chance cannot be modelled.")
    adjustment_power(sample)
    shares = np.bincount(sample.area, y) / sample.sizes
    if np.isin(shares, [0, 1]).all():
        raise InputError(
            f"Whether {event} never varies within an area, so the area variance cannot be estimated. Merge small areas."
        )
    if not _has_finite_fit(sample.rows.x, y) and (apart := _separated(sample.rows.x, 2 * y.astype(int) - 1)).any():
        raise InputError(
            f"The covariates tell for certain whether {event} in {count(apart.sum(), 'row')}, as when a category has "
            "only one outcome. A coefficient is then infinite. Merge that category, or drop the covariate."
        )


def _has_finite_fit(x: Array, y: Array) -> bool:
    """Whether plain logistic regression settles. That rules out separation, whose exact test is far slower."""
    basis, logits = np.linalg.qr(x)[0], np.zeros(len(y))
    for _ in range(12):
        chances = special.expit(logits)
        step = basis @ np.linalg.lstsq((basis.T * (chances * (1 - chances))) @ basis, basis.T @ (y - chances))[0]
        logits += step
        if np.abs(step).max() < 1e-4:
            return True
    return False


def _separated(x: Array, sides: Array) -> Array:
    """Return a mask (n,) of the rows that the covariates `x` (n, p) separate, so that β has no finite estimate.

    Rows are separated if some change in β raises their likelihood without end, and lowers no other row's. `sides`
    (n,) is −1 where the likelihood keeps rising as x'β falls, 1 where it does as x'β rises, and otherwise 0.
    """
    extreme = sides != 0
    found = np.zeros(len(x), dtype=bool)
    basis = np.linalg.qr(x)[0]
    eigenvalues, directions = np.linalg.eigh(basis[~extreme].T @ basis[~extreme])
    gains = sides[extreme, None] * basis[extreme] @ directions[:, eigenvalues < 1e-12]
    if gains.size:
        best = optimize.linprog(-gains.sum(axis=0), A_ub=-gains, b_ub=np.zeros(len(gains)), bounds=(-1, 1))
        found[extreme] = gains @ best.x > 1e-6
    return found
