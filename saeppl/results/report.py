"""One self-contained HTML page about a fit and its estimates. It has no scripts and loads nothing."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from importlib import resources
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from saeppl.errors import InputError
from saeppl.results.diagnostics import PREDICTIONS_HEADING, Diagnostics
from saeppl.results.display import Displayed, Part, parts_html, table_html
from saeppl.results.estimates import Estimates
from saeppl.results.files.export import replacing
from saeppl.results.files.publishing import record, with_reliability

MOST_ROWS = 20_000  # the most rows shown from each table of estimates
_CAPTIONS = {
    "intervals": "Estimates in rank order, with their intervals.",
    "direct": "Model against direct estimates. Points should lie about the line, and spread less upwards than across.",
    "cv": "Precision against sample size.",
}


def write_report(
    path: Path,
    fit: Displayed,
    diagnostics: Diagnostics,
    check: Displayed | None,
    levels: Mapping[str, Estimates],
    cv_bands: Sequence[float],
    shapes: Any,
    key: str | None,
) -> None:
    """Write the HTML report to `path`.

    `levels` holds the estimates by the name of their areas or domains. If there are `shapes`, only the first level is
    mapped. `check` is the comparison of the survey with the population, if one was made.
    """
    notes = dict.fromkeys(
        [
            *diagnostics.notes,
            *([repr(diagnostics.moran)] if diagnostics.moran and diagnostics.moran._needs_attention else []),
            *getattr(check, "problems", ()),
            *(note for result in levels.values() for note in result.notes),
        ]
    )
    sections = [
        ("Needs attention", "<ul>" + "".join(f"<li>{html.escape(note)}</li>" for note in notes) + "</ul>")
    ] * bool(notes)
    with plt.ioff():
        for position, (name, estimates) in enumerate(levels.items()):
            sections.append(
                (f"Estimates by {name}", "".join(_level(estimates, cv_bands, None if position else shapes, key)))
            )
        checks = parts_html(diagnostics._parts(), None)
        with suppress(InputError):
            loosely = ", though correlated effects do so only loosely" * diagnostics._is_dependent
            checks += _image(diagnostics.plot(), f"Under the model, points follow the line{loosely}.")
    benchmarks = next((result.benchmarks for result in levels.values() if result.benchmarks is not None), None)
    if benchmarks is not None:
        sections.append(("Benchmarks", table_html(_as_percent(benchmarks, "adjustment"), None)))
    sections += [("Model", parts_html(fit._parts(), None)), ("Checks on the model", checks)]
    if check is not None:
        sections.append(("Survey against population", parts_html(check._parts(), None)))
    settings = record({name: result._as_level() for name, result in levels.items()}, cv_bands)
    sections.append(("To repeat this run", f'<div class="record">{table_html(settings, None)}</div>'))
    links = "".join(f'<a href="#s{position}">{html.escape(title)}</a>' for position, (title, _) in enumerate(sections))
    body = "".join(
        f'<section id="s{position}"><h2>{html.escape(title)}</h2>{content}</section>\n'
        for position, (title, content) in enumerate(sections)
    )
    page = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    with replacing(path) as file:
        file.write(page.replace("<!-- content -->", f"<nav>{links}</nav>\n{body}").encode())


def _level(estimates: Estimates, cv_bands: Sequence[float], shapes: Any, key: str | None) -> Iterator[str]:
    """Yield the HTML for one set of estimates: reliability counts, maps, plots and tables."""
    table = with_reliability(estimates._as_level(), cv_bands)
    yield f"<p>{html.escape(estimates._heading())}.</p>"
    if estimates._is_change:
        yield parts_html(_about_changes(table), None)
        table = table.drop(columns="reliability")
    else:
        counts = pd.crosstab(table["indicator"], table["reliability"]).rename_axis(columns=None)
        grades = [grade for grade in ("reliable", "caution", "unreliable", "misfit", "unknown") if grade in counts]
        yield table_html(counts.loc[table["indicator"].unique(), grades], None)
    if estimates._has_times:
        yield "<p>The intervals and any maps show the last time. Everything else holds every time.</p>"
    if estimates._misfits and estimates._model_check is not None:
        yield parts_html([PREDICTIONS_HEADING, estimates._model_check], None)
    for indicator in table["indicator"].unique() if shapes is not None else ():
        yield _image(estimates.map(shapes, indicator, key=key), f"Map of {indicator}.")
    for kind, caption in _CAPTIONS.items():
        with suppress(InputError):  # a plot that these results cannot give
            yield _image(estimates.plot(kind=kind, cv_bands=cv_bands), caption)
    if len(table) > MOST_ROWS:
        yield f"<p>The first {MOST_ROWS:,} of {len(table):,} rows follow. Save the estimates for the rest.</p>"
    shown = _as_percent(table[:MOST_ROWS].assign(mse=table["mse"] ** 0.5), "cv").rename(columns={"mse": "root mse"})
    for indicator, rows in shown.groupby("indicator", sort=False):
        content = table_html(rows.drop(columns=["indicator", *["cv"] * estimates._is_change]), None)
        yield f'<h3>{html.escape(str(indicator))}</h3><div class="scroll">{content}</div>'


def _about_changes(table: pd.DataFrame) -> list[Part]:
    """Count the intervals on each side of zero, which for changes takes the place of grades by CV."""
    lower, upper = table["lower"], table["upper"]
    caveat = "A change is not graded by its CV, which is large whenever little has changed."
    if lower.isna().all():
        return [caveat]
    sides = {"above zero": lower > 0, "includes zero": (lower <= 0) & (upper >= 0), "below zero": upper < 0}
    return [
        f"{caveat} Its interval shows whether it is clear. Among many areas, a few will exclude zero by chance.",
        pd.DataFrame({"interval": list(sides), "areas": [rows.sum() for rows in sides.values()]}),
    ]


def _as_percent(table: pd.DataFrame, column: str) -> pd.DataFrame:
    return table.assign(**{column: table[column].map("{:.1%}".format, na_action="ignore")})


def _image(figure: Figure, caption: str) -> str:
    """Return a figure as HTML with an embedded PNG, and close the figure."""
    try:
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=130)
    finally:
        plt.close(figure)
    data = base64.b64encode(buffer.getvalue()).decode()
    text = html.escape(caption)
    width = int(figure.get_figwidth() * 90)
    image = f'<img alt="{text}" width="{width}" src="data:image/png;base64,{data}">'
    return f"<figure>{image}<figcaption>{text}</figcaption></figure>"
