"""Check the row-by-row functions against the user's own graph, and explain any difference."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from pytensor.graph.basic import Constant

from saeppl.core.arrays import Array, Sample, sum_segments
from saeppl.engine.graph.declaration import Graph
from saeppl.engine.graph.densities import EFFECT, Densities, Key
from saeppl.engine.graph.effects import DEPENDENT_ADVICE
from saeppl.engine.graph.structure import Structure
from saeppl.engine.linker.tools import checks_to_minus_infinity, is_discrete, op_name, rebuild, sources
from saeppl.engine.quadrature.functions import Functions
from saeppl.engine.quadrature.integrand import Integrand
from saeppl.engine.quadrature.law import QuadratureLaw
from saeppl.engine.quadrature.peaks import prior_peaks
from saeppl.errors import InputError, ModelError, count, listing

_PROBE_OFFSETS = np.array([0, -1, 1, -1e12, 1e12])


def check_counts(graph: Graph, structure: Structure, sample: Sample) -> None:
    """Refuse fractional counts and binomial trials, which PyMC would silently round down."""
    for name, variable in structure.observed.items():
        values = sample.observed[name][0]
        fractional = values[values != np.round(values)]
        if is_discrete(variable) and len(fractional):
            raise InputError(
                f"{variable.name!r} has a discrete distribution, but its data are not whole numbers in "
                f"{count(len(fractional), 'row')} ({listing(np.unique(fractional))}). Use a continuous distribution."
            )
        if op_name(variable) in ("BinomialRV", "BetaBinomialRV"):
            trials = variable.owner.op.dist_params(variable.owner)[0]
            if sources([trials]).isdisjoint(graph.model.basic_RVs):
                (values,) = graph.function({}, [trials])({}.__getitem__)
                if (values != np.round(values)).any():
                    raise InputError(
                        f"The trials of {variable.name!r} are not whole numbers, so it cannot be simulated."
                    )


def check_proper(functions: Functions, parameters: Mapping[str, Array], sample: Sample, name: str) -> None:
    """Raise a `ModelError` unless the prior of the area effect, called `name`, integrates to one."""
    first = None if sample.area_rows is None else sample.area_rows.take(slice(1))
    if not QuadratureLaw(Integrand(functions, parameters, sample.select(np.array([-1]), first))).is_normalised():
        raise ModelError(
            f"The distribution of the area effect {name!r} does not integrate to one. It must be a proper "
            "distribution on the line or a part of it, so neither flat nor circular, and without far-apart spikes."
        )


class GraphCheck:
    """Tests that rows and areas can be evaluated one at a time, as the solver assumes."""

    def __init__(self, densities: Densities, targets: Sequence[str]) -> None:
        self._densities = densities
        self._targets = targets
        named = densities.given([densities.graph.model[name] for name in targets])
        if any(target.ndim != 1 for target in named):
            raise ModelError(f"{listing(targets)} must have one value for each area.")
        self._outputs = rebuild([densities.prior, densities.likelihood, *named], {}, checks_to_minus_infinity)
        inputs = {key: variable for key, variable in densities.inputs.items() if key[0] in ("effect", "parameter")}
        self._whole = densities.graph.function(inputs, self._outputs)

    def verify(self, functions: Functions, parameters: Mapping[str, Array], sample: Sample) -> None:
        """Raise a `ModelError` unless the row-by-row functions match the whole graph at some random effects."""
        integrand = Integrand(functions, parameters, sample)
        cells = integrand.cells
        rng = np.random.default_rng(0)
        try:
            if integrand.is_discrete:
                effects: Array = integrand.centre(cells) + rng.integers(-1, 2, len(cells))
                effects = np.where(integrand.prior(cells, effects[None])[0] > -np.inf, effects, integrand.centre(cells))
            else:
                centre, scale = prior_peaks(integrand)
                effects = centre + scale * rng.uniform(-1, 1, len(cells))
            by_row = [integrand.prior(cells, effects[None]), integrand.likelihood(cells, effects[None])]
            by_row += [integrand.by_area(functions.targets[name], cells, effects[None]) for name in self._targets]
        except (ValueError, IndexError, AssertionError) as error:
            raise self.explanation(parameters) from error
        if not _agree(self._by_area(parameters, effects), np.vstack(by_row)):
            raise self.explanation(parameters, effects)

    def verify_influence(self, functions: Functions, parameters: Mapping[str, Array], sample: Sample) -> None:
        """Raise a `ModelError` if the effect has no influence on the row-by-row likelihood.

        That happens when the graph subtracts the effects' mean. Rounding can hide it from `verify` if y is very large.
        """
        integrand = Integrand(functions, parameters, sample)
        if not integrand.is_discrete:
            values = integrand.likelihood(integrand.cells, integrand.centre(integrand.cells) + _PROBE_OFFSETS[:, None])
            if np.isfinite(values).all() and (values == values[0]).all():
                raise self.explanation(parameters, np.linspace(0, _PROBE_OFFSETS[-1], sample.n_areas))

    def explanation(self, parameters: Mapping[str, Array], effects: Array | None = None) -> ModelError:
        """Return an error that gives the likeliest reason why the graph cannot be evaluated row by row."""
        densities = self._densities
        sample = self._densities.graph.sample
        effect = densities.structure.effect.name
        effects = np.linspace(0.1, 1, sample.n_areas) if effects is None else effects
        try:
            before = self._by_area(parameters, effects)
            after = self._by_area(parameters, np.r_[effects[1], effects[1:-1], effects[0]])
        except (ValueError, IndexError, AssertionError) as error:
            return ModelError(f"The graph cannot be evaluated on the survey: {error}")
        if not _agree(before[:, 1:-1], after[:, 1:-1]):
            return ModelError(
                f"Areas depend on each other: one area's value of {effect!r} changes the distribution in another. "
                f"An effect cannot be centred or smoothed by hand. {DEPENDENT_ADVICE}"
            )
        lengths = {len(sample.y): "row", sample.n_areas: "area"}
        for name, shape in densities.shapes.items():
            is_by_term = "term" in densities.graph.model.named_vars_to_dims.get(name, ())
            for length in () if is_by_term else lengths.keys() & shape:
                return ModelError(
                    f"{name!r} has a value for each {lengths[length]}, but only one area effect can be integrated out."
                )
        for variable in sources(self._outputs) - set(densities.inputs.values()):
            if variable.owner is None and hasattr(variable, "ndim"):
                shape = np.shape(variable.data if isinstance(variable, Constant) else variable.get_value())
                for length in lengths.keys() & shape:
                    return ModelError(
                        f"The graph holds a fixed array{f' {variable.name!r}' if variable.name else ''} with a value "
                        f"for each {lengths[length]} of the survey (shape {shape}), so it cannot predict for other "
                        "rows. Read covariates through data.x or data['column']."
                    )
        return ModelError(
            "The graph mixes rows of the data, as a mean over data.x or a fixed shape= does, so it cannot predict for "
            "other rows. Each row must depend only on its own values; use center() or scale() in the formula."
        )

    def _by_area(self, parameters: Mapping[str, Array], effects: Array) -> Array:
        """Evaluate the whole graph's prior, likelihood and targets at effects (A,), as (2 + targets, A)."""

        def value_of(key: Key) -> Array:
            return effects.astype(self._densities.inputs[EFFECT].dtype) if key == EFFECT else parameters[key[1]][0, ...]

        prior, likelihood, *targets = self._whole(value_of)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.vstack([prior, sum_segments(likelihood, self._densities.graph.sample.sizes), *targets])


def _agree(left: Array, right: Array) -> bool:
    # Only the compiled functions are guarded against overflow, so compare where both are finite.
    both = np.isfinite(left) & np.isfinite(right)
    if (np.isfinite(left).all(axis=1) & ~both.any(axis=1)).any():
        return False  # as when one row is divided by its own standard deviation
    return bool(np.allclose(left[both], right[both], rtol=1e-6, atol=1e-6))
