"""Run a model's declaration over a survey, to get its PyMC graph."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from saeppl.core.arrays import AREA, TIME, Array, Sample
from saeppl.data.places.geography import Geography
from saeppl.data.survey import Survey
from saeppl.engine.graph.neighbourly import normalised
from saeppl.engine.linker.compilation import Compiled
from saeppl.engine.linker.program import Program, Runnable
from saeppl.engine.linker.tools import Variable
from saeppl.errors import InputError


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
    time
        Each row's position in the coordinate "time", if the model was given `time=`.
    neighbours
        The 0/1 matrix of neighbours in the order of the coordinate "area", if the model was given `neighbours=`. It is
        a NumPy array.

    `data["name"]` gives any other numeric column.
    """

    def __init__(self, sample: Sample, geography: Geography | None = None) -> None:
        self._values, self._geography = sample.rows.columns, geography
        has_time = geography is not None and geography.times is not None
        self._row_dimension = "unit" if sample.area_rows is None or has_time else AREA
        self._columns: dict[str, Any] = {}
        self._shown: Array | slice = slice(None)  # the survey's row behind each of the graph's
        area = sample.area if geography is None else geography.area_of(geography.surveyed)[sample.area]
        self._levels = {AREA: area, **sample.rows.groups}  # of the survey's rows
        if geography is not None and self._row_dimension == AREA:
            # An unsampled area's row is a copy of the first, so that rows and effects can be added as they are.
            self._shown = np.zeros(len(geography.areas), dtype=int)
            self._shown[area] = np.arange(len(area))
            area = np.arange(len(geography.areas))
        self.x = pm.Data("data_x", sample.rows.x[self._shown], dims=(self._row_dimension, "term"))
        self.y = self._variable("data_y", sample.y)
        self.area = pm.Data("data_area", area, dims=self._row_dimension)
        self.groups = {term: self._variable(f"data_group_{term}", own) for term, own in sample.rows.groups.items()}
        self._indices = {AREA: self.area, **self.groups}
        if geography is not None and geography.times is not None:
            self._levels[TIME] = geography.times.steps[geography.surveyed % geography.n_times]
            self._indices[TIME] = self._variable("data_time", self._levels[TIME])

    @property
    def time(self) -> Any:
        """Each row's position in the coordinate "time"."""
        if TIME not in self._indices.keys() - self.groups.keys():
            raise InputError("The graph reads data.time, so name the column of times with time=.")
        return self._indices[TIME]

    @cached_property
    def neighbours(self) -> Array:
        """The 0/1 matrix of neighbours."""
        if self._geography is None or self._geography.links is None:
            raise InputError("The graph reads data.neighbours, so give the model neighbours=.")
        return self._geography.adjacency.astype(np.int64).toarray()

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise UnreadColumn(name)
        if name not in self._columns:
            self._columns[name] = self._variable(f"column_{name}".replace("/", "_"), self._values[name])
        return self._columns[name]

    def _variable(self, name: str, values: Array) -> Any:
        return pm.Data(name, values[self._shown], dims=(self._row_dimension, None)[: values.ndim])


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

    @property
    def surveyed_rows(self) -> Array | slice:
        """The places of the survey's rows among the graph's, which under an area-level model may cover a whole map."""
        shown = self.data._shown
        is_plain = isinstance(shown, slice) or np.array_equal(shown, np.arange(len(self.sample.y)))
        return slice(None) if is_plain else self.data._levels[AREA]


class SurveyModel(pm.Model):
    """A PyMC model that knows its map, and gives `pm.ICAR` and `pm.CAR` their normalised densities."""

    geography: Geography | None = None

    def register_rv(self, rv_var: Variable, name: str, **options: Any) -> Variable:
        """Register a variable. One on the map that names no dimension is taken to have the areas'."""
        variable = normalised(rv_var, name)
        is_unnamed = variable is not rv_var and options.get("dims") is None and variable.ndim == 1
        if is_unnamed and variable.owner.op.precision.size == len(self.coords[AREA]):
            options["dims"] = (AREA,)
        return super().register_rv(variable, name, **options)


def build_graph(
    declare: Callable[[ModelData], object],
    survey: Survey,
    sample: Sample,
    geography: Geography | None = None,
    model_class: type = SurveyModel,
) -> Graph:
    """Run `declare` inside a new PyMC model and return the graph.

    `sample` holds the survey's arrays, with the response on the model's scale. The coordinates cover the areas and
    times of `geography`, if it is given.
    """
    areas = survey.areas if geography is None else geography.areas
    coords: dict[str, Any] = {AREA: list(areas), "term": list(survey.coding.terms)}
    coords |= {term: grouping.coordinate(survey.areas) for term, grouping in survey.groupings.items()}
    if geography is not None and geography.times is not None:
        coords[TIME] = geography.times.every_step()
    if sample.area_rows is None or survey.time_column:
        coords["unit"] = np.arange(len(sample.y))
    with model_class(coords=coords, model=None) as model:
        model.geography = geography
        data = ModelData(sample, geography)
        try:
            declare(data)
        except (KeyError, ValueError) as error:
            if TIME in model.coords or f"{TIME!r}" not in str(error) or "imension" not in str(error):
                raise
            raise InputError("The graph has the dimension 'time', so name the column of times with time=.") from error
    return Graph(model, data, sample)
