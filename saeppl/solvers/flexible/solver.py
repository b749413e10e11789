"""The solver of the flexible model. Its estimate is the posterior mean, and prediction works from posterior draws."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from saeppl.core.arrays import AREA, CLUSTER, Areas, Array, Observed, Parameters, Rows, Sample
from saeppl.core.contract import Assessment, Capabilities, EffectMoments
from saeppl.core.streams import generator, stream
from saeppl.errors import InputError
from saeppl.solvers.flexible.hierarchy import CONTEXT, N_CONTEXT, Index, contexts
from saeppl.solvers.flexible.mapping import error_tables, response_maps
from saeppl.solvers.flexible.response import AREA_EFFECTS, SPREADS, FlexibleLaw, FlexibleResponse, scales
from saeppl.solvers.flexible.sampler import Sampler
from saeppl.solvers.flexible.scores import Scores

_FIT_DRAWS, _FIT_MAPS = 250, 50
_SHORTEST_CHAIN, _LONGEST_CHAIN = 250, 2000  # more draws than the longest reuse its parameters, with fresh units
_CELLS = 1 << 18
_FEWEST_AREAS_FOR_CONTEXT = 10
_LEAST_SHARE_FOR_CONTEXT = 0.8  # of the surveyed units, whose areas the population must have


@dataclass(frozen=True)
class _Conditioned:
    psi: Parameters
    uses_data: bool

    def select(self, areas: Areas) -> FlexibleLaw:
        return FlexibleLaw(self.psi, areas, self.uses_data)


@dataclass(frozen=True)
class FlexibleSolver:
    """A `PosteriorSolver`. It declares that it can neither simulate surveys nor leave areas out."""

    sample: Sample
    scores: Scores
    index: Index
    weights: Array  # (n,) the survey weights, or ones

    @property
    def capabilities(self) -> Capabilities:
        """A unit-level model with three effects for each area, which predicts from its own posterior."""
        terms = {AREA: len(AREA_EFFECTS)} | dict.fromkeys(self.sample.rows.groups, 1)
        return Capabilities(level="unit", terms=terms, can_simulate=False, can_leave_out=False, has_posterior=True)

    @property
    def response(self) -> FlexibleResponse:
        """The response of the population's units."""
        return FlexibleResponse(self.index)

    def estimate(self, observed: Observed, method: str, start: Parameters | None = None) -> Parameters:
        """Return the survey's posterior mean, from a chain with a fixed seed. No census is known yet."""
        rng = generator(stream(0, "flexible fit"))
        draws = self._chain(self.sample, _FIT_DRAWS, rng)
        mapped = self.with_tables(draws.take(slice(None, None, _FIT_DRAWS // _FIT_MAPS)), 0)
        means = {name: values.mean(axis=0, keepdims=True) for name, values in {**mapped.values, **draws.values}.items()}
        means |= {
            name: draws[name.replace("_sd_", "_drawn_")].std(axis=0, keepdims=True) for name in means if "_sd_" in name
        }
        means["_map"] = np.median(mapped["_map"], axis=0, keepdims=True)  # a mean would blur the steps at heaps
        public = np.column_stack([values for name, values in draws.values.items() if not name.startswith("_")])
        return Parameters(means | {"_covariance": np.cov(public.T)[None]}, np.isfinite(public).all()[None])

    def _chain(self, sample: Sample, count: int, rng: np.random.Generator) -> Parameters:
        found = Sampler(sample, self.scores, self.index, self.weights, rng).run(count)
        shares, means, sds = np.moveaxis(found["mixture"], 1, 0)
        values = {"beta": found["beta"], "curve": found["curve"]}
        values |= dict(zip(SPREADS, found["spreads"].T[[0, 1, 3]], strict=True))
        effects = dict(zip(AREA_EFFECTS, np.moveaxis(found["effects"], -1, 0), strict=True))
        if sample.rows.groups:
            values["sigma_v"], effects["v"] = found["spreads"][:, 2], found["cluster_effects"]
        values["scale_trend"] = found["trend"]
        values["sigma_e"] = np.sqrt(np.vecdot(shares, sds**2 + means**2) - np.vecdot(shares, means) ** 2)
        values |= {"_context": found["context"], "_drawn_mixture": found["mixture"]}
        for name, drawn in effects.items():
            values |= {f"_drawn_{name}": drawn, f"_sd_{name}": np.broadcast_to(0.0, drawn.shape)}
        return Parameters(values, np.ones(count, dtype=bool))

    def totals(self, rows: Rows) -> Array:
        """Return the sums over some units that give their area's context."""
        return self.index.totals(rows)

    def context(self, totals: Array, sampled: Array) -> Array | None:
        """Return the context (A, k) of a population's areas, or None if it has too few of the surveyed areas."""
        sizes = np.append(self.sample.sizes, 0)[sampled]
        if np.count_nonzero(sizes) < _FEWEST_AREAS_FOR_CONTEXT or sizes.sum() < _LEAST_SHARE_FOR_CONTEXT * len(
            self.weights
        ):
            return None
        return contexts(totals, sizes)

    def in_context(self, rows: Rows, context: Array) -> Rows:
        """Return the rows with their context, which is (k,) for one area or (n, k)."""
        return replace(rows, columns={**rows.columns, CONTEXT: np.broadcast_to(context, (len(rows), N_CONTEXT))})

    def posterior_draws(self, context: Array | None, count: int, seed: int) -> Parameters:
        """Return joint draws of the parameters and the sampled effects, given the surveyed areas' context (A, k)."""
        rows = self.sample.rows if context is None else self.in_context(self.sample.rows, context[self.sample.area])
        solver = replace(self, sample=replace(self.sample, rows=rows))
        length = int(np.clip(count, _SHORTEST_CHAIN, _LONGEST_CHAIN))
        draws = solver._chain(solver.sample, length, generator(stream(seed, "flexible chain")))
        if count <= length:
            return solver.with_tables(draws.take(np.arange(count) * length // count), seed)
        return solver.with_tables(draws, seed).take(np.arange(count) % length)

    def with_tables(self, draws: Parameters, seed: int) -> Parameters:
        """Complete joint draws, from this sampler or from the graph's, with their tables of errors and their maps."""
        sample, rng = self.sample, generator(stream(seed, "flexible maps"))
        errors, size, maps = error_tables(draws["_drawn_mixture"]), max(_CELLS // len(sample.y), 1), []
        for part in (slice(start, start + size) for start in range(0, len(draws), size)):
            psi = draws.take(part)
            centre, f = self.response.fixed_parts(psi, sample.rows)
            level, slope, log_scale = (psi[f"_drawn_{name}"][:, sample.area] for name in AREA_EFFECTS)
            centre += level + slope * f
            if sample.rows.groups:
                centre += psi["_drawn_v"][:, sample.rows.groups[CLUSTER]]
            scale = np.ascontiguousarray(scales(psi, f, log_scale))
            maps.append(response_maps(sample.y, self.weights, centre, scale, errors[part], rng))
        known = {name: np.broadcast_to(0.0, values.shape) for name, values in draws.values.items() if "_sd_" in name}
        return draws.adding(_errors=errors, _map=np.concatenate(maps), **known)

    def assess(self, psi: Parameters, method: str) -> Assessment:
        """Return the posterior covariance. A model of ranks has no likelihood to compare with others'."""
        names = tuple(name for name in psi.values if not name.startswith("_"))
        covariance = psi["_covariance"][0]
        fields = {"loglik": np.nan, "full_loglik": np.nan, "measure": "no likelihood, since it models ranks"}
        return Assessment.with_covariances(psi, {names: covariance}, n_parameters=len(covariance), **fields)

    def condition(self, psi: Parameters, observed: Observed | None = None) -> _Conditioned:
        """Return the effects given the survey, which the parameters bring with them."""
        assert observed is None, "this solver declares that it cannot simulate other surveys"
        return _Conditioned(psi, uses_data=True)

    def prior(self, psi: Parameters) -> _Conditioned:
        """Return the effects given no data."""
        return _Conditioned(psi, uses_data=False)

    def effect_moments(self, psi: Parameters) -> Mapping[str, EffectMoments]:
        """Return each effect's posterior mean and standard deviation, on the scale of the scores."""
        terms = dict.fromkeys(AREA_EFFECTS, AREA) | ({"v": CLUSTER} if self.sample.rows.groups else {})
        return {
            name: EffectMoments(term, psi[f"_drawn_{name}"][0], psi[f"_sd_{name}"][0]) for name, term in terms.items()
        }

    def adjusted(self, method: str) -> str:
        """Return the same method, since a posterior mean never puts a variance at zero."""
        return method

    def _undeclared(self, *arguments: Any) -> NoReturn:
        raise InputError("This model predicts from its own posterior, so it neither simulates nor refits surveys.")

    simulate = leave_out = true_effects = unconstrain = constrain = _undeclared
