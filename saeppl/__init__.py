"""Small area estimation from PyMC graphs, with honest MSEs and calibrated intervals."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from saeppl.errors import InputError, ModelError, SaepplWarning

if TYPE_CHECKING:
    from saeppl import datasets, designs, effects, interval, mse, transforms
    from saeppl.data.files.table import Table
    from saeppl.data.population import AreaMeans, Population
    from saeppl.data.published import log_estimates
    from saeppl.data.selection import Design
    from saeppl.families.binomial_logit import BinomialLogit
    from saeppl.families.custom import model
    from saeppl.families.fay_herriot import FayHerriot
    from saeppl.families.gamma import GammaGamma, GammaGLMM
    from saeppl.families.measurement_error import MeasurementError
    from saeppl.families.nested_error import NestedError
    from saeppl.families.normal_lognormal import NormalLognormal
    from saeppl.front.direct import direct
    from saeppl.front.fit import Fit
    from saeppl.front.ranking import compare
    from saeppl.results.estimates import Estimates
    from saeppl.studies.running import study
    from saeppl.survey.benchmarking import Benchmark
    from saeppl.survey.design import Informative

__version__ = "0.1.0"

__all__ = [
    "AreaMeans",
    "Benchmark",
    "BinomialLogit",
    "Design",
    "Estimates",
    "FayHerriot",
    "Fit",
    "GammaGLMM",
    "GammaGamma",
    "Informative",
    "InputError",
    "MeasurementError",
    "ModelError",
    "NestedError",
    "NormalLognormal",
    "Population",
    "SaepplWarning",
    "Table",
    "compare",
    "datasets",
    "designs",
    "direct",
    "effects",
    "interval",
    "log_estimates",
    "model",
    "mse",
    "study",
    "transforms",
]

# Names load on first use, so that `saeppl --help` imports no numerical library.
_HOMES = {
    "AreaMeans": "data.population",
    "Benchmark": "survey.benchmarking",
    "BinomialLogit": "families.binomial_logit",
    "Design": "data.selection",
    "Estimates": "results.estimates",
    "FayHerriot": "families.fay_herriot",
    "Fit": "front.fit",
    "GammaGLMM": "families.gamma",
    "GammaGamma": "families.gamma",
    "Informative": "survey.design",
    "MeasurementError": "families.measurement_error",
    "NestedError": "families.nested_error",
    "NormalLognormal": "families.normal_lognormal",
    "Population": "data.population",
    "Table": "data.files.table",
    "compare": "front.ranking",
    "direct": "front.direct",
    "log_estimates": "data.published",
    "model": "families.custom",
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
