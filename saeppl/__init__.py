"""Small area estimation from PyMC graphs, with honest MSEs and calibrated intervals."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from saeppl.errors import InputError, ModelError, SaepplWarning

if TYPE_CHECKING:
    from saeppl import datasets, designs, effects, interval, mse, transforms
    from saeppl.api.change import change
    from saeppl.api.compare import compare
    from saeppl.api.direct import direct
    from saeppl.api.fit import Fit
    from saeppl.api.loading import load
    from saeppl.api.select import select
    from saeppl.data.files.table import Table
    from saeppl.data.population.records import AreaMeans, Population
    from saeppl.data.published import log_estimates
    from saeppl.data.survey_design import Design
    from saeppl.families.binomial_logit import BinomialLogit
    from saeppl.families.custom import model
    from saeppl.families.fay_herriot import FayHerriot
    from saeppl.families.flexible import FlexibleNestedError
    from saeppl.families.gamma import GammaGamma, GammaGLMM
    from saeppl.families.logit import Logit
    from saeppl.families.measurement_error import MeasurementError
    from saeppl.families.nested_error import NestedError
    from saeppl.families.normal_lognormal import NormalLognormal
    from saeppl.families.poisson_log import PoissonLog
    from saeppl.families.two_part import TwoPart
    from saeppl.results.estimates import Estimates
    from saeppl.solvers.informative.options import Informative
    from saeppl.studies.running import study
    from saeppl.survey.benchmarking import Benchmark

__version__ = "0.1.0"

__all__ = [
    "AreaMeans",
    "Benchmark",
    "BinomialLogit",
    "Design",
    "Estimates",
    "FayHerriot",
    "Fit",
    "FlexibleNestedError",
    "GammaGLMM",
    "GammaGamma",
    "Informative",
    "InputError",
    "Logit",
    "MeasurementError",
    "ModelError",
    "NestedError",
    "NormalLognormal",
    "PoissonLog",
    "Population",
    "SaepplWarning",
    "Table",
    "TwoPart",
    "change",
    "compare",
    "datasets",
    "designs",
    "direct",
    "effects",
    "interval",
    "load",
    "log_estimates",
    "model",
    "mse",
    "select",
    "study",
    "transforms",
]

# Names load on first use, so that `saeppl --help` imports no numerical library.
_HOMES = {
    "AreaMeans": "data.population.records",
    "Benchmark": "survey.benchmarking",
    "BinomialLogit": "families.binomial_logit",
    "Design": "data.survey_design",
    "Estimates": "results.estimates",
    "FayHerriot": "families.fay_herriot",
    "Fit": "api.fit",
    "FlexibleNestedError": "families.flexible",
    "GammaGLMM": "families.gamma",
    "GammaGamma": "families.gamma",
    "Informative": "solvers.informative.options",
    "Logit": "families.logit",
    "MeasurementError": "families.measurement_error",
    "NestedError": "families.nested_error",
    "NormalLognormal": "families.normal_lognormal",
    "PoissonLog": "families.poisson_log",
    "Population": "data.population.records",
    "Table": "data.files.table",
    "TwoPart": "families.two_part",
    "change": "api.change",
    "compare": "api.compare",
    "direct": "api.direct",
    "load": "api.loading",
    "log_estimates": "data.published",
    "model": "families.custom",
    "select": "api.select",
    "study": "studies.running",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"saeppl.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"saeppl.{name}")
    raise AttributeError(f"module 'saeppl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
