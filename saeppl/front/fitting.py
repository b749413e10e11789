"""From a model and a table to a fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from saeppl.data.selection import Design, as_design
from saeppl.data.tables import Table, as_table
from saeppl.errors import InputError, check_choice, warn_of
from saeppl.families.base import Model
from saeppl.front.fit import Fit
from saeppl.front.interrupting import interruptible


def fit(model: Model, data: Table, **options: Any) -> Fit:
    with interruptible():
        result = quiet_fit(model, data, **options)
        notes = result.notes
    warn_of(notes)
    return result


def quiet_fit(
    model: Model,
    data: Table,
    *,
    method: str | None = None,
    engine: str = "auto",
    weights: str | Design | None = None,
    missing: str = "raise",
    solvers: dict[Any, Any] | None = None,
) -> Fit:
    """`solvers` keeps the model's compiled graphs from one survey to the next."""
    check_choice("engine", engine, ["auto", "graph", "compiled"])
    methods, sampling = model._methods(engine), as_design(weights)
    method = methods[0] if method is None else method
    check_choice("method", method, methods)
    if sampling != Design() and model._is_area_level:
        raise InputError("An area-level model takes direct estimates, which are already weighted. Leave weights= out.")
    return Fit(model, replace(model._read(as_table(data), missing, sampling), solvers=solvers), method, engine)
