"""From a model and a table to a fit."""

from __future__ import annotations

from saeppl.data.formula import Formula
from saeppl.data.survey import read_survey
from saeppl.data.tables import Table
from saeppl.errors import check_choice, warn
from saeppl.families.base import Model
from saeppl.front.fit import Fit


def fit(model: Model, data: Table, method: str | None, engine: str, missing: str) -> Fit:
    check_choice("engine", engine, ["auto", "graph"])
    methods = model._methods(engine)
    method = methods[0] if method is None else method
    check_choice("method", method, methods)
    survey = read_survey(data, Formula(model.formula), model.area, model._columns(), missing)
    binding = model._bind(survey, method, engine)
    result = Fit(repr(model), survey, binding, binding.solver.estimate(survey.sample.observed, method), method)
    if result.notes:
        warn(" ".join(result.notes))
    return result
