"""`saeppl change`, and the flags that add ranks and the chance of exceeding a value."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import saeppl as sp
from saeppl.cli import catalogue, flags, options, publishing
from saeppl.cli.options import TARGETS, option
from saeppl.cli.printing import deliver
from saeppl.errors import InputError, check_choice, listing
from saeppl.results.files.export import check_destination

if TYPE_CHECKING:
    from saeppl.results.estimates import Estimates

Ranks = Annotated[bool, option(TARGETS, None, "Add each area's rank from the lowest, with an interval.", "--ranks")]
Exceeds = Annotated[
    str | None,
    option(TARGETS, "LIST", "Add the chance of lying above a value: 0.2 for the first indicator, or headcount=0.2."),
]


def change(
    earlier: Annotated[Path, typer.Argument(metavar="EARLIER", help="Estimates saved with --out NAME.saeppl.")],
    later: Annotated[Path, typer.Argument(metavar="LATER", help="The same from a later, independent survey.")],
    ranks: Ranks = False,
    exceeds: Exceeds = None,
    out: options.Out = None,
) -> None:
    """Estimate the change in each area between two independent surveys."""
    if out:
        check_destination(out, catalogue.OUTPUT_SUFFIXES, [earlier, later])
    targets = targets_from(ranks, exceeds, out)
    first, second = _levels(earlier), _levels(later)
    if len(first) != len(second):
        names = [listing(one.settings["by"] for one in levels) for levels in (first, second)]
        raise InputError(
            f"The earlier file has estimates by {names[0]}, and the later by {names[1]}. Use the same --by."
        )
    results = [sp.change(*pair) for pair in zip(first, second, strict=True)]
    deliver(with_standing(results, ranks, targets), out, publishing.bands_from(None, out))


def _levels(path: Path) -> Sequence[Estimates]:
    stored = sp.load(path)
    if isinstance(stored, sp.Fit):
        raise InputError(f"{str(path)!r} holds a fit and not estimates. Save those with --out NAME.saeppl.")
    return [stored] if isinstance(stored, sp.Estimates) else stored


def targets_from(ranks: bool, exceeds: str | None, out: Path | None, has_mse: bool = True) -> dict[str, float]:
    """Check both flags, and return the values of --exceeds by indicator. An empty name is the first indicator."""
    given = flags.given(ranks=ranks or None, exceeds=exceeds)
    if out and out.suffix.lower() == catalogue.STORED:
        flags.refuse(given, f"with a {catalogue.STORED} file, which keeps the draws that they come from")
    if not has_mse:
        flags.refuse(given, "with --mse none")
    pairs = [text.rpartition("=") for text in exceeds.split(",")] if exceeds is not None else []
    try:
        targets = {name.strip(): float(value) for name, _, value in pairs}
    except ValueError:
        targets = {}
    if len(targets) != len(pairs) or not all(map(math.isfinite, targets.values())):
        raise InputError(f"--exceeds takes one number, or pairs such as headcount=0.2,mean=19000, not {exceeds!r}.")
    return targets


def with_standing(results: Sequence[Estimates], ranks: bool, targets: Mapping[str, float]) -> list[Estimates]:
    """Return the results with further columns for the ranks and the chances."""
    found = []
    for result in results:
        table = result.to_frame()
        names = list(table["indicator"].unique())
        values = {name or names[0]: value for name, value in targets.items()}
        for name in names if ranks and len(result._areas) > 1 else ():
            own = result.ranks(name)[["rank", "lower", "upper"]].to_numpy(float, na_value=math.nan)
            table.loc[table["indicator"] == name, ["rank", "rank_lower", "rank_upper"]] = own
        for name, value in values.items():
            check_choice("exceeds", name, names)
            table.loc[table["indicator"] == name, "chance_above"] = result.exceeds(value, name).to_numpy()
        settings = {**result.settings, **flags.given(exceeds=values or None)}
        found.append(replace(result, _table=table, settings=settings))
    return found
