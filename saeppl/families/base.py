"""What every model shares: a formula, an area column and `fit`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields

from saeppl.api.fit import Fit, fit_and_warn
from saeppl.core.arrays import Array, Observed
from saeppl.data.area_covariates import WithAreaCovariates
from saeppl.data.formulas.coding import Formula, formula_for_terms
from saeppl.data.groups import check_columns
from saeppl.data.labels import area_name, with_time
from saeppl.data.places.neighbours import Neighbours
from saeppl.data.survey import Column, Needs, Survey, read_survey
from saeppl.data.survey_design import Design
from saeppl.data.tables import Table, as_table
from saeppl.effects import Normal
from saeppl.selection.terms import Term
from saeppl.selection.working import Working, of_any_areas, of_any_units
from saeppl.solvers.binding import Binding, Engine, FitState


@dataclass(frozen=True, repr=False)
class Model(ABC):
    """The base of all models. A model holds a formula and options, and `fit` estimates it from a survey."""

    formula: str
    _: KW_ONLY
    area: str  # or a list of columns, which becomes one name

    def __post_init__(self) -> None:
        Formula(self.formula)  # a mistake should show where the model is written
        object.__setattr__(self, "area", area_name(self.area))
        check_columns(self._groups(), self.area)
        with_time(self.area, self._time())
        for text in self._further_terms().values():
            formula_for_terms(self.formula, text)

    def fit(
        self,
        data: Table,
        *,
        method: str | None = None,
        engine: str = "auto",
        weights: str | Design | None = None,
        missing: str = "raise",
        area_covariates: Table | None = None,
    ) -> Fit:
        """Estimate the parameters from a survey.

        Parameters
        ----------
        data
            A pandas or Polars frame, an Arrow table, the path of a file, a `saeppl.Table`, or what
            `saeppl.direct` returns.
        method
            "reml", "ml", "adjusted-reml" or "adjusted-ml". The default is REML where the model has
            it, and otherwise ML. The adjusted forms never put the area variance at zero. Nor does
            "penalised-ml", the likelihood times the graph's priors, which suits data that barely
            determine the fit. A model's own page lists any others.
        engine
            "auto" takes exact formulas where they exist; "graph" always solves the PyMC graph.
            "compiled" does so with every function compiled by `pytensor.function`, which takes far longer to start.
        weights
            A column of survey weights, or a `saeppl.Design`. Direct estimates use them. `NestedError`
            with a normal effect is also fitted with them, as the pseudo-EBP, unless it has `informative`.
        missing
            "raise" refuses rows with missing values; "drop" leaves them out and says so.
        area_covariates
            A table with one row for each area, under the survey's name for the area column. The formula's covariates
            that it has are joined to the survey, and later to the population, so neither needs them.
        """
        if area_covariates is not None:
            data = WithAreaCovariates(as_table(data), as_table(area_covariates))
        return fit_and_warn(self, data, method=method, engine=engine, weights=weights, missing=missing)

    @property
    def _is_area_level(self) -> bool:
        return False

    def _read(self, data: Table, missing: str, sampling: Design, columns: Sequence[Column] = ()) -> Survey:
        """Read and check the columns of the survey that the model needs, and any further `columns`."""
        further = {name: formula_for_terms(self.formula, text) for name, text in self._further_terms().items()}
        wanted = [*self._columns(), *columns]
        area = with_time(self.area, self._time())
        needs = Needs(
            Formula(self.formula), area, wanted, self._groups(), further, self._is_area_level, self._neighbours()
        )
        return read_survey(data, needs, sampling, missing)

    def _time(self) -> str | None:
        """Return the column of times, if the survey has a row for each area and time."""
        return getattr(self, "time", None)

    def _neighbours(self) -> Neighbours | None:
        """Return the neighbours, if the model has any."""
        return getattr(getattr(self, "effect", None), "_neighbours", None)

    @property
    def _has_dependent_areas(self) -> bool:
        """Whether the model's options tie its rows together across areas or times."""
        return self._neighbours() is not None or self._time() is not None

    def _groups(self) -> Mapping[str, str]:
        """Return the column of codes for each grouping of the units besides their areas."""
        return {}

    def _further_terms(self) -> Mapping[str, str]:
        """Return the right-hand side of each further formula, by the name of its matrix in `Rows.columns`."""
        return {}

    def _columns(self) -> Sequence[Column]:
        """Return the columns that the model reads besides those in its formula."""
        return ()

    def _as_columns(self, survey: Survey, binding: Binding, observed: Observed) -> dict[str, Array]:
        """Return one simulated survey, under the names of the table's columns."""
        return {survey.response_name if name == "y" else name: values[0] for name, values in observed.items()}

    def _working(self, survey: Survey) -> Sequence[Working]:
        """Return the normal models whose likelihoods stand in for this one's while its covariates are chosen."""
        if self._is_area_level:
            return [of_any_areas(FitState.estimate(self, survey, "adjusted-ml", Engine()))]
        return [of_any_units(survey, getattr(self, "effect", Normal()))]

    def _needs_term(self, term: Term) -> bool:
        """Return whether an option names this term of the formula, so that no choice of covariates may drop it."""
        return False

    @abstractmethod
    def _methods(self, engine: str) -> Sequence[str]:
        """Return the estimation methods that are available, the default first."""

    @abstractmethod
    def _bind(self, survey: Survey, method: str, engine: Engine) -> Binding:
        """Choose and build the solver of this model for one survey."""

    def __repr__(self) -> str:
        options = [
            f"{field.name}={getattr(self, field.name)!r}"
            for field in fields(self)[1:]
            if field.repr and getattr(self, field.name) != field.default
        ]
        return f"{type(self).__name__}({self.formula!r}, {', '.join(options)})"


@dataclass(frozen=True, repr=False)
class AreaModel(Model):
    """A model with one row for each area."""

    @property
    def _is_area_level(self) -> bool:
        return True
