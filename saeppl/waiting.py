"""Say what a pause is for, in a terminal or a notebook."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext

from rich.console import Console


def has_audience() -> bool:
    console = Console(stderr=True)
    return console.is_terminal or console.is_jupyter


def waiting_for(what: str) -> AbstractContextManager[object]:
    return Console(stderr=True).status(what) if has_audience() else nullcontext()
