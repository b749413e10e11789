"""The exceptions and the warning that saeppl raises, and helpers for wording them."""

from __future__ import annotations

import difflib
import importlib
import re
import sys
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, SupportsInt


class InputError(ValueError):
    """The data or the arguments cannot be used. The message names the cause."""


class ModelError(ValueError):
    """The PyMC graph is not one that saeppl can solve. The message names the variable."""


class SaepplWarning(UserWarning):
    """The result stands, but something about it needs the user's attention."""


class Remark(str):
    """A note that is kept with the results, but is too routine to be given as a warning."""


def warn_of(notes: Iterable[str]) -> None:
    """Give the notes that need attention as one warning."""
    if pressing := [note for note in notes if not isinstance(note, Remark)]:
        warn(" ".join(pressing))


def warn(message: str) -> None:
    """Give a `SaepplWarning` that points at the line of the user's code which called the package."""
    package = str(Path(__file__).parent)
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SaepplWarning, stacklevel=level)


def listing(values: Iterable[object], most: int = 6) -> str:
    """Quote the first few values, and count the rest."""
    shown = [repr(value.item() if hasattr(value, "item") else value) for value in values]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def count(number: SupportsInt, noun: str) -> str:
    """Return a number with its noun, such as "1 row" or "1,200 rows"."""
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return " Did you mean ...?" with the nearest known name, or an empty string if none is near."""
    by_lower_case = {str(candidate).lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def check_choice(argument: str, value: object, choices: Collection[str]) -> None:
    """Raise an `InputError` that lists the choices, unless the argument's value is one of them."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{argument}={value!r} is not available here.{suggestion(value, choices)} "
            f"Choose from {listing(choices, most=20)}."
        )


def check_limit(what: str, size: int, limit: int, numbers_each: float) -> None:
    """Raise an `InputError` if `size` exceeds `limit`, estimating the memory from `numbers_each` floats per item."""
    if size > limit:
        gigabytes = int(size) * int(8 * numbers_each) // 10**9
        memory = f"; it would need about {gigabytes:,} GB of memory" if gigabytes else ""
        raise InputError(f"{what} is {size:,}, past the limit of {limit:,}{memory}. Ask for fewer of them.")


def optional_module(name: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or raise an `InputError` that says which extra to install."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f"{purpose} needs {name}. Install it with: pip install 'saeppl[{extra}]'") from error
