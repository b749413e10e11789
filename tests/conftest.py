"""Fixtures that every test module can use."""

import gc
import json
from pathlib import Path

import matplotlib
import pytest

from tests import nan_guard

matplotlib.use("Agg")
nan_guard.install()

# These build or read PyMC graphs throughout, so `make graph-tests` repeats them under another version of PyMC.
GRAPH_TESTS = [Path(__file__).parent / name for name in ("engine", "families/test_linked.py", "test_effects.py")]
REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"


def pytest_itemcollected(item):
    if any(item.path.is_relative_to(path) for path in GRAPH_TESTS):
        item.add_marker(pytest.mark.graph)


def pytest_collection_finish():
    # The imported libraries hold very many objects, which every full collection of garbage would otherwise visit.
    gc.freeze()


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
