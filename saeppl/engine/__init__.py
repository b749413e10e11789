"""The graph solver: read a PyMC graph, integrate its effects out, maximise, and draw.

Importing this package imports PyMC, which takes seconds, so the other stages do it on first need.
"""

import warnings

from saeppl.runtime.waiting import without_collection

with warnings.catch_warnings(), without_collection():
    warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")  # it announces its next version
    import pymc  # noqa: F401
