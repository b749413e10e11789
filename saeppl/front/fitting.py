"""From a model and a table to a fit."""

from __future__ import annotations

from saeppl.data.tables import Table
from saeppl.errors import check_choice, warn
from saeppl.families.base import Model
from saeppl.front.fit import Fit


def fit(model: Model, data: Table, method: str | None, engine: str, missing: str) -> Fit:
    check_choice("engine", engine, ["auto", "graph"])
    methods = model._methods(engine)
    method = methods[0] if method is None else method
    check_choice("method", method, methods)
    result = Fit(model, model._read(data, missing), method, engine)
    if result.notes:
        warn(" ".join(result.notes))
    return result
