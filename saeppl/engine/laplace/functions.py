"""The runnable functions of a graph with several effects, each for one row and then for arrays of rows.

A vectorised input has three leading axes: Q values of the effects, B parameter vectors or data sets, and n rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.subtensor import indices_from_subtensor

from saeppl.engine.graph.densities import Key, X
from saeppl.engine.graph.economies import economised
from saeppl.engine.graph.effects import SHARED, axes_in, axes_of, dims_of, term_of
from saeppl.engine.graph.gradients import gradients
from saeppl.engine.graph.sparing import spared
from saeppl.engine.laplace.standard_form import StandardForm
from saeppl.engine.linker.program import Runnable
from saeppl.engine.linker.tools import (
    Node,
    Variable,
    checks_to_minus_infinity,
    is_lookup,
    rebuild,
    simplify,
    sources,
    static_shapes,
)

WEIGHTS = ("weights", "")
_VARYING = {"score": (None, None, None), "parameter": (1, None, 1), "observed": (1, None, None)}


class Functions:
    """A row's log-likelihood with its gradients, the priors' densities, named variables and the samplers."""

    def __init__(self, form: StandardForm, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.form = form
        self.graph, self.structure = form.graph, form.structure
        self.effects = form.effects
        self.parameters = list(shapes)
        self.observed = list(form.structure.observed)
        self.size = form.effects[-1].entries.stop
        self.entry_terms = [effect.term for effect in form.effects for _ in effect.entries]
        self.terms = {term: [at for at, own in enumerate(self.entry_terms) if own == term] for term in self.entry_terms}
        self._row, self._in_row = self._row_inputs(shapes)
        self._batched = {
            key: pt.tensor(dtype=one.dtype, shape=(*_VARYING.get(key[0], (1, 1, None)), *one.type.shape))
            for key, one in self._row.items()
        }
        scores = [self._batched["score", str(entry)] for entry in range(self.size)]
        (values,) = self._vectorised([pt.specify_shape(self._one_row(form.likelihood), (1,))[0]])
        values = economised(values)
        weights = pt.tensor3("weights")
        unknowns = [*scores, *(self._batched["parameter", name] for name in shapes)]
        slopes = gradients((weights * values).sum(), unknowns)
        self._batched[WEIGHTS] = weights
        self.value = self._runnable([values])
        self.score_gradient = self._runnable(slopes[: self.size])
        # A tabulated effect moves with the parameters, so its slope is part of their gradient.
        self.tabulated = [entry for effect in self.effects if effect.is_tabulated for entry in effect.entries]
        self.parameter_gradient = self._runnable([*slopes[self.size :], *(slopes[at] for at in self.tabulated)])
        self.priors = {
            name: [self._runnable(self._vectorised([self._one_row(part).ravel()])) for part in parts]
            for name, parts in form.priors.items()
        }
        # These are the parameters that the tables of quantiles depend on.
        self.shaping = {
            name for density, _ in self.priors.values() for kind, name in density.needs if kind == "parameter"
        }
        self._named: dict[str, Runnable] = {}
        self.draw_observed = self._generative(list(form.structure.observed.values()))
        self.draw_response = self._generative([form.structure.observed["y"]])

    def level_count(self, term: str) -> int:
        """Return how many levels of a term the survey has."""
        levels = [self.graph.data._levels[axis] for axis in axes_in(term)]
        return len(np.unique(np.ravel_multi_index(levels, [own.max() + 1 for own in levels]))) if levels else 1

    def named(self, name: str) -> Runnable:
        """Return the function that gives a named variable's entries for a row's own level, (Q, B, n, entries)."""
        if name not in self._named:
            self._named[name] = self.of_rows(self.graph.model[name])
        return self._named[name]

    def of_rows(self, variable: Variable) -> Runnable:
        """Return the function that gives any variable's entries for a row, (Q, B, n, entries)."""
        return self._runnable(self._vectorised([self._one_row(*self.form.given([variable])).ravel()]))

    def reported_effects(self) -> dict[str, str]:
        """Return the term of each effect, and of each Deterministic that is built from one term's effects."""
        graph, structure = self.form.graph, self.form.structure
        summed = {one.name: one.joint.variable for one in self.effects if one.joint and not one.joint.variable.name}
        found = {effect.name: effect.term for effect in self.effects if effect.name not in summed}
        known = {*structure.parameters, *structure.effects}
        by_row = {graph.data.x, *structure.columns.values(), *self.form.indices.values()}
        for variable in graph.model.deterministics:
            used = sources([variable], graph.model.basic_RVs)
            terms = {term for effect, term in structure.effects.items() if effect in used}
            axes = axes_of(graph, variable)
            term = term_of(axes) if dims_of(graph, variable)[: len(axes)] == axes else SHARED
            is_of_rows = graph.is_area_level and axes == (graph.data._row_dimension,)
            is_own = all(set(axes_in(own)) <= set(axes_in(term)) for own in terms)
            # Of a walk that is written as a sum, only the sum is kept.
            is_kept = summed.keys().isdisjoint(one.name for one in sources([variable], [*known, *summed.values()]))
            is_known = used & set(graph.model.basic_RVs) <= known
            if terms and is_own and is_kept and is_known and (is_of_rows or used.isdisjoint(by_row)):
                found[variable.name] = term
        return found

    def _row_inputs(self, shapes: Mapping[str, tuple[int, ...]]) -> tuple[dict[Key, Variable], dict[Key, Variable]]:
        """Return one row's inputs, and what stands for each input of the whole survey when it has only that row."""
        rows = self.form.graph.sample.rows
        row = {("score", str(entry)): pt.scalar() for entry in range(self.size)}
        in_row = {}
        for effect in self.effects:
            own = [row["score", str(entry)] for entry in effect.entries]
            value = pt.stack(own).reshape(effect.shape) if effect.shape else own[0]
            in_row["effect", effect.name] = value[(None,) * len(effect.axes)] if effect.axes else value
        for (kind, name), variable in self.form.inputs.items():
            if kind == "parameter":
                row[kind, name] = in_row[kind, name] = pt.tensor(dtype=variable.dtype, shape=shapes[name])
            elif kind != "effect":
                shape = (
                    rows.x.shape[1:] if (kind, name) == X else rows.columns[name].shape[1:] if kind == "column" else ()
                )
                row[kind, name] = pt.tensor(dtype=variable.dtype, shape=shape)
                in_row[kind, name] = row[kind, name][None]
        return row, in_row

    def _with_own_levels(
        self, outputs: Sequence[Variable], inputs: Mapping[Key, Variable], level: Variable, count: Variable, *rules: Any
    ) -> list[Variable]:
        """Rewrite outputs for `count` rows, each of which has a level of its own in every term."""
        form = self.form
        swaps = {form.inputs[key]: variable for key, variable in inputs.items()}
        swaps |= dict.fromkeys(form.indices.values(), level)
        for name, length in form.graph.model.dim_lengths.items():
            if name == "unit" or name in form.indices:
                swaps[length] = count.astype(length.dtype)
            elif hasattr(length, "get_value"):
                swaps[length] = pt.constant(length.get_value())
        by_level = {inputs["effect", effect.name] for effect in self.effects if effect.term != SHARED}

        def skip_lookup(node: Node, arguments: list[Variable]) -> Variable | None:
            if not is_lookup(node) or arguments[1] is not level or by_level.isdisjoint(sources(arguments[:1])):
                return None
            has_list = type(node.op).__name__ == "AdvancedSubtensor" and hasattr(node.op, "idx_list")
            first, *others = indices_from_subtensor(arguments[1:], node.op.idx_list) if has_list else arguments[1:]
            if first is level and any(other is level for other in others):
                # An effect with two groupings holds its rows along the first axis alone.
                lengths = list(arguments[0].shape)[1:]
                own = [pt.minimum(one, n - 1) if one is level else one for one, n in zip(others, lengths, strict=False)]
                if not hasattr(level, "data"):
                    return arguments[0][(level, *own)]
                return arguments[0][(slice(None), *(0 if one is level else one for one in others))]
            if first is not level or any(getattr(other, "ndim", 0) for other in others):
                return None
            return arguments[0][(slice(None), *others)] if others else arguments[0]

        return rebuild(outputs, swaps, skip_lookup, *rules)

    def _one_row(self, output: Variable) -> Variable:
        level, rules = pt.constant(np.zeros(1, dtype="int64")), (checks_to_minus_infinity, static_shapes)
        return self._with_own_levels([output], self._in_row, level, pt.constant(1), *rules)[0]

    def _vectorised(self, outputs: list[Variable]) -> list[Variable]:
        used = set(ancestors(outputs := simplify(outputs)))
        return vectorize_graph(outputs, {one: self._batched[key] for key, one in self._row.items() if one in used})

    def _runnable(self, outputs: list[Variable]) -> Runnable:
        return self.form.graph.function(self._batched, spared(outputs))

    def _generative(self, variables: list[Variable]) -> Runnable:
        """Return a function that draws the variables for rows with their own effects, under one parameter vector."""
        inputs = {key: variable.type() for key, variable in self.form.inputs.items()}
        by_level = [effect for effect in self.effects if effect.axes]
        inputs |= {("effect", effect.name): pt.tensor(shape=(None, *effect.shape)) for effect in by_level}
        spread = {
            ("effect", one.name): pt.expand_dims(inputs["effect", one.name], tuple(range(1, len(one.axes))))
            for one in by_level
        }
        count = inputs["effect", by_level[0].name].shape[0]
        drawn = self._with_own_levels(self.form.given(variables), inputs | spread, pt.arange(count), count)
        return self.form.graph.function(inputs, drawn)
