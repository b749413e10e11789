"""Li and Lahiri's adjustment: multiply a likelihood by the area variance, to keep it off zero."""

from __future__ import annotations

import numpy as np

from saeppl.core.arrays import Array, Sample, sum_segments
from saeppl.errors import InputError

PENALISED = "penalised-ml"  # the likelihood times the graph's priors, which needs no adjustment
PENALISED_ADVICE = f"Try method={PENALISED!r}, which lets the priors settle what the data cannot."


def is_adjusted(method: str) -> bool:
    """Return whether an estimation method is an adjusted one, such as "adjusted-reml"."""
    return method.startswith("adjusted-")


def adjusted_form(method: str) -> str:
    """Return the name of the adjusted form of an estimation method."""
    return method if is_adjusted(method) or method == PENALISED else f"adjusted-{method}"


def between_area_freedom(sample: Sample, basis: Array | None = None) -> int:
    """Return the number of areas, less the number of dimensions of the design that vary only between areas."""
    basis = np.linalg.qr(sample.rows.x)[0] if basis is None else basis
    means = sum_segments(basis, sample.sizes, axis=0) / np.sqrt(sample.sizes)[:, None]
    between_share = np.linalg.svd(means, compute_uv=False) ** 2
    return sample.n_areas - int((between_share > 1 - 1e-10).sum())


def indispensable_areas(sample: Sample) -> Array:
    """Return a mask (A,) of the areas that alone determine some coefficient, so that no refit can leave them out."""
    parts = np.split(np.linalg.qr(sample.rows.x)[0], sample.starts[1:])
    return np.array([(part**2).sum() > 0.99 and np.linalg.norm(part, 2) > 1 - 1e-9 for part in parts])


def adjustment_power(sample: Sample, basis: Array | None = None) -> float:
    """Return the power of the area variance in the adjustment.

    The likelihood falls like the variance to the power −freedom / 2, so with two degrees of
    freedom or fewer the usual power of one would leave it no maximum.
    `basis` is an orthonormal basis of the covariates, if the caller has one.
    """
    freedom = between_area_freedom(sample, basis)
    if freedom < 1:
        raise InputError(
            f"The formula fits each of the {sample.n_areas} areas exactly, so nothing is left to estimate the "
            "area variance from. Remove the area column, or some area-level covariates, from the formula."
        )
    return 1.0 if freedom > 2 else freedom / 4
