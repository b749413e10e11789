"""Store results whole, field by field, so that they can be reopened."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from saeppl.errors import listing
from saeppl.results.files.export import check_destination, replacing
from saeppl.storage.archive import SUFFIX, Archive, Unknown
from saeppl.storage.values import Writer

KIND = "estimates"


def detached(result: Any) -> dict[str, Any]:
    """Return a result's fields, with each lazy array computed. Its function would bring the survey along."""
    values = {field.name: getattr(result, field.name) for field in fields(result)}
    return {name: partial(np.asarray, value()) if callable(value) else value for name, value in values.items()}


def write_archive(archive: Archive, path: Path) -> None:
    """Write a .saeppl file. No partial file is left."""
    with replacing(path) as file:
        archive.write(file)


def save_results(results: Sequence[Any], path: Path) -> None:
    """Write the results to one file. A field is stored under its name, less any underscore in front."""
    check_destination(path, [SUFFIX])
    stored = [
        {name.lstrip("_"): value() if callable(value) else value for name, value in detached(result).items()}
        for result in results
    ]
    write_archive(Writer().archive(KIND, {"results": stored}), path)


def restored(kind: Any, stored: Mapping[str, Any]) -> Any:
    """Undo `save_results` for one result. A field that an older file lacks takes its default."""
    known = {field.name.lstrip("_"): field for field in fields(kind)}
    if unknown := stored.keys() - known.keys():
        raise Unknown(f"results with the part {listing(sorted(unknown))}")
    lazy = {name for name, field in known.items() if str(field.type).startswith("Callable")}
    return kind(
        **{
            known[name].name: partial(np.asarray, value) if name in lazy and value is not None else value
            for name, value in stored.items()
        }
    )
