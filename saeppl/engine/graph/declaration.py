"""Run a model's declaration over a survey, to get its PyMC graph."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from saeppl.core.arrays import Array, Sample
from saeppl.data.survey import Survey
from saeppl.engine.linker.compilation import Compiled
from saeppl.engine.linker.program import Program, Runnable
from saeppl.engine.linker.tools import Variable


class UnreadColumn(Exception):
    """The declaration asks for a column that has not been read from the survey yet."""


class ModelData:
    """The survey, as PyMC data variables that saeppl can swap for a replicate or a census.

    Attributes
    ----------
    x
        The design matrix of the formula, with one column for each entry of the coordinate "term".
    y
        The response.
    area
        Each row's position in the coordinate "area".
    groups
        For each further grouping, each row's position in the coordinate of that name.

    `data["name"]` gives any other numeric column.
    """

    def __init__(self, sample: Sample, row_dimension: str) -> None:
        self._values = sample.rows.columns
        self._row_dimension = row_dimension
        self._columns: dict[str, Any] = {}
        self.x = pm.Data("data_x", sample.rows.x, dims=(row_dimension, "term"))
        self.y = self._variable("data_y", sample.y)
        self.area = self._variable("data_area", sample.area)
        self.groups = {term: self._variable(f"data_group_{term}", own) for term, own in sample.rows.groups.items()}

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise UnreadColumn(name)
        if name not in self._columns:
            self._columns[name] = self._variable(f"column_{name}".replace("/", "_"), self._values[name])
        return self._columns[name]

    def _variable(self, name: str, values: Array) -> Any:
        return pm.Data(name, values, dims=(self._row_dimension, None)[: values.ndim])


@dataclass(frozen=True)
class Graph:
    """A PyMC model, and which of its variables hold the survey."""

    model: pm.Model
    data: ModelData
    sample: Sample
    is_compiled: bool = False  # its functions go through `pytensor.function`
    named_effects: Sequence[str] = ()  # variables that the user declares to be effects

    def function(self, inputs: Mapping[Any, Variable], outputs: Sequence[Variable]) -> Runnable:
        """Return a function from the named inputs to the outputs, linked to NumPy or compiled by PyTensor."""
        return (Compiled if self.is_compiled else Program)(inputs, outputs)

    @property
    def is_area_level(self) -> bool:
        """Whether the model has one row for each area instead of one for each unit."""
        return self.sample.area_rows is not None


def build_graph(
    declare: Callable[[ModelData], object], survey: Survey, sample: Sample, model_class: type = pm.Model
) -> Graph:
    """Run `declare` inside a new PyMC model and return the graph.

    `sample` holds the survey's arrays, with the response on the model's scale.
    """
    coords: dict[str, Any] = {"area": list(survey.areas), "term": list(survey.coding.terms)}
    coords |= {term: grouping.coordinate(survey.areas) for term, grouping in survey.groupings.items()}
    if sample.area_rows is None:
        coords["unit"] = np.arange(len(sample.y))
    with model_class(coords=coords, model=None) as model:
        data = ModelData(sample, "unit" if sample.area_rows is None else "area")
        declare(data)
    return Graph(model, data, sample)
