"""Compile the few functions that the solver needs. Data and parameters are all inputs.

Each graph is first cut down to a single row in an area of its own, and then vectorised over K values
of the effect and R rows. Every row carries its own parameters, so one call can serve any mix of
areas and bootstrap replicates.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from saeppl.engine.graph.additive import Form, forms
from saeppl.engine.graph.densities import AREA, EFFECT, Densities, Key, X
from saeppl.engine.graph.gradients import gradients
from saeppl.engine.graph.sparing import spared
from saeppl.engine.linker.program import Runnable
from saeppl.engine.linker.tools import (
    Node,
    Rule,
    Variable,
    checks_to_minus_infinity,
    is_lookup,
    rebuild,
    signature,
    simplify,
    sources,
    static_shapes,
)

WEIGHTS = ("weights", "")
_MOST_REMEMBERED = 64
_remembered: dict[Hashable, Runnable] = {}


@dataclass(frozen=True)
class Term:
    """The prior's or the likelihood's part of the log-density.

    `value` computes it at K effects for R rows, (K, R). `gradient` computes, for each row and parameter, the gradient
    of the weighted sum over those K values.
    """

    value: Runnable
    gradient: Runnable


class Functions:
    """The runnable functions of one graph: log-densities, their gradients, targets and samplers."""

    def __init__(self, densities: Densities, targets: Sequence[str]) -> None:
        self.parameters = list(densities.shapes)
        self.is_discrete = densities.is_discrete
        self._densities = densities
        self.graph, self.structure = densities.graph, densities.structure
        self.effect_input = densities.inputs[EFFECT]
        self._row = self._row_inputs()
        self._simplified: dict[Variable, Variable] = {}
        self.prior = self._term(densities.prior)
        self.likelihood = self._term(densities.likelihood)
        self.centre = self._compile(self._one_row(densities.centre), _values)
        self.targets: dict[str, Runnable] = {}
        self.targets |= {name: self.target(name) for name in targets}
        self.observed = list(densities.structure.observed)
        self.draw_observed = self.graph.function(*self._generative(list(self.structure.observed.values())))
        inputs, outputs = self._generative([self.structure.observed["y"]])
        self.draw_response = self.graph.function(inputs, outputs)
        self.fixed_parts, self.draw_from_parts = self._split_at_covariates(inputs, outputs)

    def target(self, name: str) -> Runnable:
        """Return the function that gives the named variable, which has one value for each area."""
        if name in self.targets:
            return self.targets[name]
        return self.of_rows(self.graph.model[name])

    def of_rows(self, variable: Variable) -> Runnable:
        """Return the function that gives a variable of the model at K effects for R rows, (K, R)."""
        return self._compile(self._one_row(*self._densities.given([pt.atleast_1d(variable)])), _values)

    def effect_names(self) -> list[str]:
        """Return the names of the effect and of each Deterministic of it that involves no data and enters the model."""
        structure, model = self._densities.structure, self._densities.graph.model
        data = {variable for (kind, _), variable in self._densities.inputs.items() if kind in ("x", "area", "column")}
        used = sources(structure.observed.values(), stop_at=model.free_RVs)
        names = [structure.effect.name]
        for variable in model.deterministics:
            origins = sources([variable], stop_at=model.free_RVs)
            if variable.ndim == 1 and variable in used and structure.effect in origins and not origins & data:
                names.append(variable.name)
        return names

    def _row_inputs(self) -> dict[Key, Variable]:
        shapes: dict[Key, tuple[int, ...]] = {
            ("parameter", name): shape for name, shape in self._densities.shapes.items()
        }
        rows = self._densities.graph.sample.rows
        shapes[X] = (1, rows.x.shape[1])
        shapes |= {("column", name): (1, *values.shape[1:]) for name, values in rows.columns.items()}
        return {
            key: pt.tensor(key[1] or key[0], dtype=variable.dtype, shape=shapes.get(key, (1,)))
            for key, variable in self._densities.inputs.items()
            if key != AREA
        }

    def _own_areas(self, inputs: Mapping[Key, Variable], area: Variable, rows: Variable) -> tuple[dict, Rule]:
        """Return the swaps and the rule for `rebuild` that give each row an area of its own."""
        densities = self._densities
        swaps = {densities.inputs[key]: variable for key, variable in inputs.items()} | {densities.inputs[AREA]: area}
        for name, length in densities.graph.model.dim_lengths.items():
            if name in ("area", "unit"):
                swaps[length] = rows.astype(length.dtype)
            elif hasattr(length, "get_value"):
                swaps[length] = pt.constant(length.get_value())

        def skip_lookup(node: Node, arguments: list[Variable]) -> Variable | None:
            by_area = is_lookup(node) and len(arguments) == 2 and arguments[1] is area and arguments[0].ndim == 1
            return arguments[0] if by_area and inputs[EFFECT] in sources(arguments[:1]) else None

        return swaps, skip_lookup

    def _one_row(self, output: Variable) -> Variable:
        """Rewrite an output over the whole survey as a scalar function of one row's inputs."""
        swaps, skip_lookup = self._own_areas(self._row, pt.constant(np.zeros(1, dtype="int64")), pt.constant(1))
        (row,) = rebuild([output], swaps, skip_lookup, checks_to_minus_infinity, static_shapes)
        return pt.specify_shape(row, (1,))[0]

    def _term(self, output: Variable) -> Term:
        row = self._one_row(output)
        return Term(self._compile(row, _values), self._compile(row, _gradients))

    def _compile(self, row: Variable, finish: Callable[[dict[Key, Variable], Variable], list[Variable]]) -> Runnable:
        """Vectorise a one-row graph and make it runnable. The result is cached, so other surveys can reuse it."""
        key = (finish, self._densities.graph.is_compiled, signature(self._row, [row]))
        if key not in _remembered:
            batched = {
                name: pt.tensor(dtype=one.dtype, shape=(None if name == EFFECT else 1, None, *one.type.shape))
                for name, one in self._row.items()
            }
            if row not in self._simplified:
                (self._simplified[row],) = simplify([row])
            values = vectorize_graph(self._simplified[row], {self._row[name]: batched[name] for name in batched})
            outputs = spared(finish(batched, values))
            if len(_remembered) >= _MOST_REMEMBERED:
                del _remembered[next(iter(_remembered))]
            _remembered[key] = self._densities.graph.function(batched, outputs)
        return _remembered[key]

    def _generative(self, variables: list[Variable]) -> tuple[dict[Key, Variable], list[Variable]]:
        """Return a graph that draws the variables for rows with their own effects, under one parameter vector."""
        inputs = {key: variable.type() for key, variable in self._densities.inputs.items() if key != AREA}
        rows = inputs[EFFECT].shape[0]
        swaps, skip_lookup = self._own_areas(inputs, pt.arange(rows), rows)
        return inputs, rebuild(self._densities.given(variables), swaps, skip_lookup)

    def _split_at_covariates(
        self, inputs: dict[Key, Variable], outputs: list[Variable]
    ) -> tuple[dict[Key, Runnable], Runnable]:
        """Return the functions of each x'β in a sampler, which no draw changes, and the sampler that takes them."""
        roles = {one: Form.FIXED if kind == "parameter" else Form.OTHER for (kind, _), one in inputs.items()}
        found = forms(outputs, roles | {inputs[X]: Form.SUM})
        linear = [one for one, form in found.items() if form is Form.SUM and one.ndim == 1]
        parts = {("part", str(index)): one for index, one in enumerate(linear)}
        slots = {key: one.type() for key, one in parts.items()}
        sampler = self.graph.function(inputs | slots, rebuild(outputs, {parts[key]: slots[key] for key in parts}))
        return {key: self.graph.function(inputs, [parts[key]]) for key in parts if key in sampler.needs}, sampler


def _values(inputs: dict[Key, Variable], values: Variable) -> list[Variable]:
    return [values]


def _gradients(inputs: dict[Key, Variable], values: Variable) -> list[Variable]:
    parameters = [variable for (kind, _), variable in inputs.items() if kind == "parameter"]
    inputs[WEIGHTS] = pt.matrix("weights")
    return gradients((inputs[WEIGHTS] * values).sum(), parameters)
