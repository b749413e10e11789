"""Check the row-by-row functions against the user's own graph, and explain any difference."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from saeppl.core.arrays import Array, Sample
from saeppl.engine.graph.effects import DEPENDENT_ADVICE, axes_in
from saeppl.engine.laplace.functions import Functions
from saeppl.engine.laplace.rows import RowModel
from saeppl.engine.laplace.standard_form import StandardForm
from saeppl.engine.linker.tools import checks_to_minus_infinity, rebuild, scalar_name, sources
from saeppl.errors import ModelError, listing


def not_by_row(form: StandardForm) -> ModelError:
    """Return the error for a graph that cannot be evaluated one row at a time."""
    names = listing(effect.name for effect in form.effects)
    return ModelError(
        f"Each row must depend only on its own data and on its own levels of {names}. "
        "This graph mixes rows or levels, as a mean over an effect or over data.x does, or holds a fixed array with a "
        "value for each. Give an effect dims='area' or its grouping's name, index it with data.area or "
        f"data.groups[name], and read covariates through data.x or data['column']. {DEPENDENT_ADVICE}"
    )


def refuse_kinks(form: StandardForm) -> None:
    """Explain a failed search by a kink in the likelihood, if it has one, since there is then no curvature to use."""
    effects = {variable for (kind, _), variable in form.inputs.items() if kind == "effect"}
    names = listing(variable.name for variable in form.structure.observed.values())
    if any(scalar_name(one) == "Abs" and effects & sources([one]) for one in sources([form.likelihood])):
        raise ModelError(
            f"The search for the effects' mode failed. The density of {names} has a "
            "kink in the effects, as pm.Laplace has, and with several effects it must be smooth. Try pm.StudentT."
        )


def verify(functions: Functions, parameters: Mapping[str, Array], sample: Sample, targets: Sequence[str]) -> None:
    """Raise a `ModelError` unless the priors are proper and the rows' functions match the graph at random scores."""
    form, rng = functions.form, np.random.default_rng(0)
    graph = form.graph
    shapes = {term: [len(graph.model.coords[axis]) for axis in axes_in(term)] for term in functions.terms}
    scores = [rng.uniform(-1, 1, shapes[term]) for term in functions.entry_terms]
    by_row = [
        np.broadcast_to(own[tuple(graph.data._levels[axis] for axis in axes_in(term))], (1, 1, len(sample.y)))
        for own, term in zip(scores, functions.entry_terms, strict=True)
    ]
    outputs = rebuild(
        [form.likelihood, *form.given([form.graph.model[name] for name in targets])], {}, checks_to_minus_infinity
    )
    whole = form.graph.function(
        {key: one for key, one in form.inputs.items() if key[0] in ("effect", "parameter")}, outputs
    )
    try:
        model = RowModel(functions, parameters, sample.rows, sample.observed)
        flat = model.effect_inputs([own.ravel() for own in scores])
        effects = {one.name: flat[one.name].reshape((*shapes[one.term], *one.shape)) for one in functions.effects}
        expected = whole(lambda key: effects[key[1]] if key[0] == "effect" else parameters[key[1]][0, ...])
        expected = [own[graph.surveyed_rows] for own in expected]
        found = [model.values(by_row), *(model.named(name, by_row) for name in targets)]
    except (ValueError, IndexError, AssertionError, KeyError) as error:
        raise not_by_row(form) from error
    for effect in (effect for effect in functions.effects if effect.is_tabulated):
        if not all(abs(model.tables[entry].mass[0] - 1) < 2e-3 for entry in effect.entries):
            raise ModelError(
                f"The distribution of the effect {effect.name!r} does not integrate to one. It must be a proper "
                "distribution on the line or a part of it, so neither flat nor circular, and without far-apart spikes."
            )
    for ours, theirs in zip(map(np.ravel, found), map(np.ravel, expected), strict=True):
        if ours.shape != theirs.shape:
            raise not_by_row(form)
        both = np.isfinite(ours) & np.isfinite(theirs)
        if (np.isfinite(theirs).all() and not both.any()) or not np.allclose(ours[both], theirs[both], 1e-7, 1e-7):
            raise not_by_row(form)
