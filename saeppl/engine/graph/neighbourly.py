"""A PyMC distribution for normal effects on a map, which stands in for `pm.ICAR` and `pm.CAR`.

`pm.ICAR` leaves σ out of its normalising constant, sums to zero only roughly and cannot draw. `pm.CAR` has no density
if an area is an island. This one is normalised, sums to zero exactly in each connected group where it is intrinsic, and
gives an island an independent effect.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import Transform, _default_transform
from pymc.logprob.abstract import _logprob
from pytensor.tensor.random.op import RandomVariable
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from saeppl.core.arrays import Array
from saeppl.engine.linker.tools import Variable, library_name, op_name, scalar_name
from saeppl.errors import ModelError

_SOLVED_TOGETHER = 256


@dataclass(frozen=True, eq=False, repr=False)
class MapPrecision:
    """The precision M₀ + ρ M₁ + ρ² M₂ of standardised effects, and the groups of them that sum to zero."""

    matrices: Sequence[sparse.csr_array]
    groups: Sequence[Array] = ()
    pair: tuple[sparse.csr_array, int] | None = None  # W and k, if the determinant is a multiple of |I − ρW|^k

    def __post_init__(self) -> None:
        # SciPy sorts a matrix's entries in place when it needs to, which would change the graph's digest mid-fit.
        object.__setattr__(self, "matrices", [one.sorted_indices() for one in self.matrices])

    @staticmethod
    def intrinsic(adjacency: sparse.csr_array, is_scaled: bool = False) -> MapPrecision:
        """Return N − A. If it is scaled, the variances in each connected group have a geometric mean of one."""
        component = connected_components(adjacency, directed=False)[1]
        groups = [np.flatnonzero(component == one) for one in np.flatnonzero(np.bincount(component) > 1)]
        matrix, scales = sparse.csr_array(sparse.diags_array(_counts(adjacency)) - adjacency), np.ones(len(component))
        for group in groups if is_scaled else ():
            scales[group] = np.exp(np.log(_variances(matrix[group][:, group])).mean())
        return MapPrecision([sparse.csr_array(sparse.diags_array(scales) @ matrix)], groups)

    @staticmethod
    def conditional(adjacency: sparse.csr_array) -> MapPrecision:
        """Return N − ρA."""
        counts = _counts(adjacency)
        root = sparse.diags_array(counts**-0.5)
        return MapPrecision([sparse.diags_array(counts).tocsr(), -adjacency], pair=(root @ adjacency @ root, 1))

    @staticmethod
    def simultaneous(weights: sparse.csr_array) -> MapPrecision:
        """Return (I − ρW)'(I − ρW)."""
        matrices = [sparse.eye_array(weights.shape[0]), -(weights + weights.T), weights.T @ weights]
        return MapPrecision(list(map(sparse.csr_array, matrices)), pair=(weights, 2))

    @property
    def size(self) -> int:
        """The number of effects."""
        return self.matrices[0].shape[0]

    def __repr__(self) -> str:
        """Return a fingerprint of the matrices, by which the digests of graphs on different maps differ."""
        parts = [own for one in self.matrices for own in (one.indptr, one.indices, one.data.round(9))]
        return hashlib.blake2b(np.concatenate(parts).tobytes(), digest_size=8).hexdigest()

    def declare(self, name: str, rho: Any = 0.0) -> Variable:
        """Declare these effects in the current PyMC model, with one for each area."""
        import pymc as pm

        rng = pytensor.shared(np.random.default_rng())
        variable = NeighbourlyRV(self).make_node(rng, None, np.zeros(self.size), 1.0, rho).outputs[1]
        return pm.modelcontext(None).register_rv(variable, name, dims=("area",))

    @cached_property
    def eigenvalues(self) -> Array:
        """Those of W. Only the posterior needs them, and they take a dense matrix."""
        assert self.pair is not None
        dense = self.pair[0].toarray()
        return np.linalg.eigvalsh(dense) if np.allclose(dense, dense.T) else np.linalg.eigvals(dense)

    def at(self, rho: float) -> sparse.csc_array:
        """Return the precision with one area of each group tied down, which leaves the differences as they were."""
        tied = np.zeros(self.size)
        tied[[group[0] for group in self.groups]] = 1
        return sparse.csc_array(sum((own * rho**at for at, own in enumerate(self.matrices)), sparse.diags_array(tied)))

    @cached_property
    def log_determinant(self) -> float:
        """The log of the product of the positive eigenvalues, at a ρ of zero."""
        return float(np.log(np.abs(splu(self.at(0.0)).U.diagonal())).sum() + sum(np.log(len(g)) for g in self.groups))

    def draw(self, rho: float, scores: Array) -> Array:
        """Turn independent standard normal scores (size,) into effects."""
        factor = splu(self.at(rho), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        drawn = factor.solve((factor.L @ (np.sqrt(factor.U.diagonal()) * scores))[factor.perm_c])
        for group in self.groups:
            drawn[group] -= drawn[group].mean()
        return drawn


def _counts(adjacency: sparse.csr_array) -> Array:
    sums = adjacency.sum(axis=1)
    return np.where(sums > 0, sums, 1.0)


def _variances(laplacian: sparse.csr_array) -> Array:
    """Return the diagonal of a connected group's generalised inverse, a few columns at a time."""
    size = laplacian.shape[0]
    factor = splu(sparse.csc_array(laplacian + sparse.diags_array(np.eye(1, size)[0])))
    starts = range(0, size, _SOLVED_TOGETHER)
    own = [factor.solve(np.eye(size, min(_SOLVED_TOGETHER, size - at), -at)).diagonal(-at) for at in starts]
    with_mean = factor.solve(np.full(size, 1 / size))
    return np.concatenate(own) - 2 * with_mean + with_mean.mean()


class NeighbourlyRV(RandomVariable):
    """A mean plus a scale times standardised effects with the correlation ρ."""

    name = "neighbourly"
    signature = "(m),(),()->(m)"
    dtype = "floatX"
    __props__ = (*RandomVariable.__props__, "precision")  # type: ignore[assignment]
    _print_name = ("Neighbourly", "\\operatorname{Neighbourly}")

    def __init__(self, precision: MapPrecision, **options: Any) -> None:
        super().__init__(**options)
        self.precision = precision

    def __str__(self) -> str:
        return f"neighbourly_rv{{{self.precision!r}}}"

    def rng_fn(self, rng: np.random.Generator, mean: Array, scale: Array, rho: Array, size: Any) -> Array:  # type: ignore[override]
        """Draw the effects."""
        batch = np.broadcast_shapes(mean.shape[:-1], np.shape(scale), np.shape(rho)) if size is None else tuple(size)
        drawn, rho = rng.standard_normal((*batch, self.precision.size)), np.broadcast_to(rho, batch)
        for index in np.ndindex(batch):
            drawn[index] = self.precision.draw(float(rho[index]), drawn[index])
        return mean + np.asarray(scale)[..., None] * drawn


@_logprob.register(NeighbourlyRV)
def _density(op: NeighbourlyRV, values: Any, rng: Any, size: Any, mean: Any, scale: Any, rho: Any, **_: Any) -> Any:
    precision, standard = op.precision, (values[0] - mean) / scale[..., None]
    square = sum(
        rho**power * (own.data * standard[..., own.row] * standard[..., own.col]).sum(axis=-1)
        for power, own in enumerate(map(sparse.coo_array, precision.matrices))
    )
    log_determinant = precision.log_determinant
    if precision.pair is not None:
        real, imaginary = (rho[..., None] * part for part in (precision.eigenvalues.real, precision.eigenvalues.imag))
        log_determinant += precision.pair[1] / 2 * pt.log((1 - real) ** 2 + imaginary**2).sum(axis=-1)
    rank = precision.size - len(precision.groups)
    density = (log_determinant - square - rank * np.log(2 * np.pi)) / 2 - rank * pt.log(scale)
    return check_parameters(density, scale > 0, abs(rho) < 1, msg="scale > 0, -1 < correlation < 1")


@_support_point.register(NeighbourlyRV)
def _centre(op: NeighbourlyRV, variable: Any, rng: Any, size: Any, mean: Any, scale: Any, rho: Any) -> Any:
    return pt.full_like(variable, mean)


@_default_transform.register(NeighbourlyRV)
def _transform(op: NeighbourlyRV, variable: Any) -> Transform | None:
    return _SumsToZero(op.precision.size, op.precision.groups) if op.precision.groups else None


class _SumsToZero(Transform):
    """Reflects each group's direction of equal values onto its first area, which is then left out."""

    name = "zerosums"
    ndim_supp = 1

    def __init__(self, size: int, groups: Sequence[Array]) -> None:
        self._kept = np.setdiff1d(np.arange(size), [group[0] for group in groups])
        self._normals = np.zeros((size, len(groups)))
        for at, group in enumerate(groups):
            self._normals[group, at] = len(group) ** -0.5
            self._normals[group[0], at] += 1
        self._normals /= np.linalg.norm(self._normals, axis=0)

    def _reflected(self, value: Variable) -> Variable:
        return value - 2 * ((value[..., None] * self._normals).sum(axis=-2)[..., None, :] * self._normals).sum(axis=-1)

    def forward(self, value: Variable, *inputs: Any) -> Variable:
        return self._reflected(pt.as_tensor(value))[..., self._kept]

    def backward(self, value: Variable, *inputs: Any) -> Variable:
        zeros = pt.zeros((*tuple(value.shape)[:-1], len(self._normals)))
        return self._reflected(pt.set_subtensor(zeros[..., self._kept], value))

    def log_jac_det(self, value: Variable, *inputs: Any) -> Variable:
        return pt.zeros_like(value.sum(axis=-1))


def normalised(variable: Variable, name: str) -> Variable:
    """Return the stand-in for a `pm.ICAR` or `pm.CAR` variable, and any other variable as it is."""
    op = variable.owner.op
    if library_name(op) not in ("ICARRV", "CARRV"):
        return variable
    if library_name(op) == "ICARRV":
        matrix, scale, _ = op.dist_params(variable.owner)
        precision = MapPrecision.intrinsic(_fixed(matrix, name))
        mean, rho = pt.zeros(precision.size), 0.0
    else:
        mean, matrix, rho, tau, _ = op.dist_params(variable.owner)
        precision, scale = MapPrecision.conditional(_fixed(matrix, name)), tau**-0.5
        mean = mean + pt.zeros(precision.size)
    return NeighbourlyRV(precision).make_node(*variable.owner.inputs[:2], mean, scale, rho).outputs[1]


def _fixed(matrix: Variable, name: str) -> sparse.csr_array:
    while op_name(matrix) in ("DimShuffle", "DenseFromSparse") or scalar_name(matrix) == "Cast":
        matrix = matrix.owner.inputs[0]
    if not hasattr(matrix, "data"):
        raise ModelError(f"The matrix W of {name!r} must be a fixed array, such as data.neighbours.")
    found = sparse.csr_array(matrix.data).astype(float)
    if found.shape[0] != found.shape[1] or (found != found.T).nnz or (found.data < 0).any() or found.diagonal().any():
        raise ModelError(f"The matrix W of {name!r} must be symmetric, with no negative entry and a diagonal of zeros.")
    return found
