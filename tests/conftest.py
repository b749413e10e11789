"""Fixtures that every test module can use."""

import json
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"


def _reference_file(folder, name):
    if not REFERENCE.is_dir():
        pytest.skip("the reference data and R results are not at ../shared/reference")
    return REFERENCE / folder / name


@pytest.fixture(scope="session")
def reference_data():
    """A function from a file's name to its path among the reference data sets."""
    return lambda name: _reference_file("data", name)


@pytest.fixture(scope="session")
def expected():
    """A function from a name, without ``.json``, to the results that R gave."""
    return lambda name: json.loads(_reference_file("expected", f"{name}.json").read_text(encoding="utf-8"))
