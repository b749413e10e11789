"""Keep a pause short, and say what it is for in a terminal or a notebook."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib.util import find_spec

from rich.console import Console


def has_audience() -> bool:
    """Return whether progress can be displayed, in a terminal or in a notebook that has ipywidgets."""
    console = Console(stderr=True)
    # Rich draws in a notebook through ipywidgets, and warns at every step if that is absent.
    return find_spec("ipywidgets") is not None if console.is_jupyter else console.is_terminal


def waiting_for(what: str) -> AbstractContextManager[object]:
    """Return a context that shows a spinner with this text, if progress can be displayed."""
    return Console(stderr=True).status(what) if has_audience() else nullcontext()


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause the garbage collector inside the block.

    Importing PyMC and rewriting graphs make many lasting objects, which the collector would keep rescanning.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
