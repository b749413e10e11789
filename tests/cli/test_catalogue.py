"""The lists that the command line reads from the source equal the tables that the library uses."""

import pytest

import saeppl as sp
from saeppl.cli import catalogue
from saeppl.families.base import Model
from saeppl.indicators.catalogue import _BUILT_IN
from saeppl.results.files.publishing import WRITERS


@pytest.mark.parametrize(
    ("listed", "table"),
    [
        (catalogue.MSES, ["auto", *sp.mse._BY_NAME, "none"]),
        (catalogue.INTERVALS, ["auto", *sp.interval._BY_NAME, "none"]),
        (catalogue.INDICATORS, _BUILT_IN),
        (catalogue.OUTPUT_SUFFIXES, [*WRITERS, ".saeppl"]),
        (catalogue.EFFECTS.values(), [name for name in sp.effects.__all__ if name != "Custom"]),
        (catalogue.TRANSFORMS.values(), ["Identity", *sp.transforms.__all__]),
    ],
)
def test_a_list_equals_its_table(listed, table):
    assert list(listed) == list(table)


def test_every_public_model_is_listed():
    classes = {name: getattr(sp, name) for name in sp.__all__ if isinstance(getattr(sp, name), type)}
    assert set(catalogue.MODELS.values()) == {name for name, one in classes.items() if issubclass(one, Model)}


def test_class_names_become_flag_values():
    assert catalogue.MODELS["nested-error"] == "NestedError" and catalogue.MODELS["gamma-glmm"] == "GammaGLMM"


def test_a_missing_table_is_named():
    with pytest.raises(LookupError, match="has no table _ABSENT"):
        catalogue.listed_in("mse", "_ABSENT")
