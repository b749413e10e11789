"""Estimates as text for a terminal."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.cells import cell_len

from saeppl.cli.messages import tell, tell_remarks
from saeppl.errors import count, printable
from saeppl.results.wording import BLANK, STANDING, cells, number_format, poverty_lines

if TYPE_CHECKING:
    import pandas as pd

    from saeppl.results.estimates import Estimates


def layout(columns: Mapping[str, Sequence[str]]) -> str:
    """Lay out a text table, with the first column aligned left and the others right.

    Nothing is cut short or read as markup.
    """
    padded: list[list[str]] = []
    for name, column in columns.items():
        texts = [printable(text) for text in (name, *column)]
        width = max(map(cell_len, texts))
        texts.insert(1, "-" * width)
        gaps = [" " * (width - cell_len(text)) for text in texts]
        padded.append([gap + text if padded else text + gap for text, gap in zip(texts, gaps, strict=True)])
    return "\n".join("  ".join(row) for row in zip(*padded, strict=True))


def describe(estimates: Estimates) -> str:
    """Describe how the estimates were made, with the method, threshold and seed needed to repeat them."""
    settings = estimates.settings
    threshold = "" if settings["threshold"] is None else f"; threshold {_lines(settings)}"
    return f"{estimates._heading()}\nFitted by {settings['method']}{threshold}; seed {settings['seed']}"


def _lines(settings: Mapping[str, Any]) -> str:
    parts = []
    for name, line, _, error in poverty_lines(settings):
        text = repr(line) if isinstance(line, str) else f"{line:.10g}"
        if error and not isinstance(error, str):  # a change has a text in place of two errors
            text += f" (standard error {error:,.{0 if error >= 100 else 3}{'f' if error >= 100 else 'g'}})"
        parts.append(text if name is None else f"{name} = {text}")
    return ", ".join(parts)


def _indicator_table(rows: pd.DataFrame, keys: Sequence[str]) -> str:
    form = number_format(rows["estimate"])
    figures = {
        "estimate": cells(rows["estimate"], form),
        "rmse": cells(rows["mse"] ** 0.5, form),
        "cv": cells(rows["cv"], ".1%"),
        "lower": cells(rows["lower"], form),
        "upper": cells(rows["upper"], form),
        "direct": cells(rows["direct"], form),
        "n": cells(rows["n_sample"], ",.0f"),
        "N": cells(rows["n_population"], ",.0f"),
    }
    figures |= {name: cells(rows[name], own) for name, own in STANDING.items() if name in rows}
    computed = {name: column for name, column in figures.items() if set(column) != {BLANK}}
    return layout({name: list(rows[name].astype(str)) for name in keys} | computed)


def deliver(results: Sequence[Estimates], out: Path | None, cv_bands: Sequence[float]) -> None:
    """Write the results to the file `out`, or print them if it is None."""
    tell_remarks(note for estimates in results for note in estimates.notes)
    if out:
        results[0].save(out, *results[1:], cv_bands=cv_bands)
        rows = sum(len(estimates.to_frame()) for estimates in results)
        tell("\n".join([*map(describe, results), f"Wrote {count(rows, 'row')} to {out}"]))
        return
    for position, estimates in enumerate(results):
        print("\n" * bool(position) + describe(estimates))
        keys = ["area", "time"] if estimates._has_times else ["area"]
        for indicator, rows in estimates.to_frame().groupby("indicator", sort=False):
            caution = " (misfit: its rmse, cv and limits cannot be trusted)" * (indicator in estimates._misfits)
            print(f"\n{indicator}{caution}\n{_indicator_table(rows, keys)}", flush=True)
