"""Parse and refuse flags, in ways that several commands share. A flag that would have no effect is an error."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

import saeppl as sp
from saeppl.cli.messages import flag
from saeppl.errors import InputError


def given(**flags: object) -> dict[str, Any]:
    """Return the flags that the user gave, which are those that are not None."""
    return {name: value for name, value in flags.items() if value is not None}


def refuse(names: Collection[str], circumstance: str) -> None:
    """Raise an error that the named flags have no effect in this `circumstance`. Do nothing if there are none."""
    if names:
        verb = "has" if len(names) == 1 else "have"
        raise InputError(f"{' and '.join(map(flag, names))} {verb} no effect {circumstance}.")


def columns_by_name(option: str, key: str, pairs: list[str] | None) -> dict[str, str] | None:
    """Parse the KEY=COLUMN pairs of a repeatable flag, such as --covariate-variance."""
    if not pairs:
        return None
    columns = {}
    for pair in pairs:
        name, _, column = (part.strip() for part in pair.partition("="))
        if not name or not column or name in columns:
            raise InputError(f"{flag(option)} takes {key.upper()}=COLUMN, once for each {key}, not {pair!r}.")
        columns[name] = column
    return columns


def terms_from(lists: list[str] | None, name: str) -> str | list[str] | None:
    """Split each value of a flag such as --slopes at its commas, except those within a term's brackets or backticks."""
    if not lists:
        return None
    terms = []
    for text in lists:
        terms.append("")
        for piece in re.findall(r"`[^`]*`|.", text):
            if piece == "," and sum(map(terms[-1].count, "([")) == sum(map(terms[-1].count, ")]")):
                terms.append("")
            else:
                terms[-1] += piece
    terms = [term.strip() for term in terms]
    if not all(terms):
        raise InputError(f"{flag(name)} takes terms of a formula, with commas between them, but one is empty.")
    return terms[0] if len(terms) == 1 else terms


def design_from(flags: Mapping[str, Any]) -> sp.Design:
    """Build the survey's design from a command's flags."""
    columns = flags["replicate_weights"]
    return sp.Design(
        flags["weights"],
        strata=flags["strata"],
        clusters=flags["clusters"],
        replicates=None if columns is None else [name.strip() for name in columns.split(",")],
        replicate_method=flags["replicate_method"],
    )
