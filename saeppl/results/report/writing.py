"""Put the report together. It is one file that loads nothing, and reads the same without its script."""

from __future__ import annotations

import base64
import hashlib
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from html import escape, unescape
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from saeppl.data.places.boundaries import read_shapes
from saeppl.errors import InputError, Remark
from saeppl.results.diagnostics import PREDICTIONS_HEADING, Diagnostics
from saeppl.results.display import Displayed
from saeppl.results.estimates import Estimates
from saeppl.results.files.export import replacing
from saeppl.results.files.publishing import record, with_reliability
from saeppl.results.report import opening
from saeppl.results.report.glossary import terms_in
from saeppl.results.report.tables import estimates_table, parts_html, table

_CAPTIONS = {
    "intervals": "The estimates in rank order. The longer a bar is, the less certain is its estimate.",
    "direct": "The model's estimates against the direct ones. Points should lie about the line, and spread less "
    "upwards than across.",
    "cv": "Precision against sample size. Lower points are more precise.",
}


def write_report(
    path: Path,
    subject: opening.Subject,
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
    notes = _notes(diagnostics, check, levels)
    pressing = [note for note in notes if not isinstance(note, Remark)]
    sections = [
        ("Summary", _definitions(opening.summary(subject, levels).items())),
        ("Main findings", _definitions(opening.findings(levels, cv_bands))),
        ("Caveats", _list(opening.caveats(subject, levels, cv_bands, len(pressing)))),
    ]
    shapes = None if shapes is None else read_shapes(shapes)
    with plt.ioff():
        for position, (name, estimates) in enumerate(levels.items()):
            title = "Estimates for the whole population" if estimates._is_whole else f"Estimates by {name}"
            sections.append((title, "".join(_level(estimates, cv_bands, None if position else shapes, key))))
        checks = parts_html(replace(diagnostics, notes=())._parts())  # the notes stand with the model
        with suppress(InputError):
            loosely = ", though correlated effects do so only loosely" * diagnostics._is_dependent
            checks += _image(diagnostics.plot(), f"Q-Q plots. Under the model, points follow the line{loosely}.")
    benchmarks = next((result.benchmarks for result in levels.values() if result.benchmarks is not None), None)
    if benchmarks is not None:
        sections.append(("Benchmarks", table(benchmarks, {"adjustment": ".1%"})))
    sections += [("Needs attention", _list(pressing))] * bool(pressing)
    sections += [("Model", parts_html(fit._parts())), ("Checks on the model", checks)]
    if check is not None:
        sections.append(("Survey against population", parts_html(check._parts())))
    sections.append(("To repeat this run", _record(levels, cv_bands, [one for one in notes if one not in pressing])))
    text = unescape(re.sub(r"<[^>]*>", " ", " ".join(title + content for title, content in sections)))
    sections.append(("What the terms mean", _definitions(terms_in(text).items())))
    with replacing(path) as file:
        file.write(_page(f"Small area estimates of {subject.response}", sections).encode())


def _notes(diagnostics: Diagnostics, check: Displayed | None, levels: Mapping[str, Estimates]) -> list[str]:
    pattern = [repr(diagnostics.moran)] if diagnostics.moran and diagnostics.moran._needs_attention else []
    everywhere = set.intersection(*(set(result.notes) for result in levels.values()))
    of_results = [
        note if note in everywhere or isinstance(note, Remark) else f"By {name}: {note}"
        for name, result in levels.items()
        for note in result.notes
    ]
    return list(dict.fromkeys([*diagnostics.notes, *pattern, *getattr(check, "problems", ()), *of_results]))


def _page(title: str, sections: Sequence[tuple[str, str]]) -> str:
    links = "".join(f'<a href="#s{position}">{escape(name)}</a>' for position, (name, _) in enumerate(sections))
    body = "".join(
        f'<section id="s{position}"><h2>{escape(name)}</h2>{content}</section>\n'
        for position, (name, content) in enumerate(sections)
    )
    page, script = (
        resources.files(__package__).joinpath(name).read_text("utf-8") for name in ("page.html", "tables.js")
    )
    # The page's policy lets this one script run, and no other.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return Template(page).substitute(title=escape(title), links=links, body=body, script=script, digest=digest)


def _level(estimates: Estimates, cv_bands: Sequence[float], shapes: Any, key: str | None) -> Iterator[str]:
    """Yield the HTML for one set of estimates: each indicator's maps and table, and then the plots."""
    graded = with_reliability(estimates._as_level(), cv_bands)
    yield f"<p>{escape(estimates._heading())}.</p>"
    if estimates._is_change:
        yield "<p>A change is not graded. It is clear where its interval leaves out zero, as a few will by chance.</p>"
        graded = graded if estimates._misfits else graded.drop(columns="reliability")
    elif len(estimates._areas) > 1:
        counts = pd.crosstab(graded["indicator"], graded["reliability"]).rename_axis(columns=None)
        grades = [grade for grade in ("reliable", "caution", "unreliable", "misfit", "unknown") if grade in counts]
        yield table(counts.loc[graded["indicator"].unique(), grades])
    if estimates._misfits and estimates._model_check is not None:
        yield parts_html([PREDICTIONS_HEADING, estimates._model_check])
    if estimates._has_times:
        yield "<p>The plot of intervals and any maps show the last time. Everything else holds every time.</p>"
    for indicator, rows in graded.groupby("indicator", sort=False):
        words = estimates._words(indicator)
        title = words.name if words.name == indicator else f"{words.name} ({indicator})"
        yield f"<h3>{escape(title[:1].upper() + title[1:] if words.meaning else title)}</h3>"
        yield f"<p>{escape(words.meaning)}</p>" * bool(words.meaning)
        yield "<p>Its change is in percentage points.</p>" * (estimates._is_change and words.is_share)
        if shapes is not None:
            yield f'<div class="maps">{"".join(_maps(estimates, indicator, shapes, key))}</div>'
        yield estimates_table(rows, words)
    for kind, caption in _CAPTIONS.items() if len(estimates._areas) > 1 else ():
        with suppress(InputError):  # a plot that these results cannot give
            yield _image(estimates.plot(kind=kind, cv_bands=cv_bands), caption)


def _maps(estimates: Estimates, indicator: str, shapes: Any, key: str | None) -> Iterator[str]:
    name = "change in the " * estimates._is_change + estimates._words(indicator).name
    yield _image(estimates._map(shapes, indicator, key, "estimate"), f"The {name} in each area.")
    caption = "Its uncertainty. The darker an area is, the less certain is its figure."
    caption += " The model is a misfit, so the true uncertainty may be far larger." * (indicator in estimates._misfits)
    with suppress(InputError):  # there are no MSEs
        yield _image(estimates._map(shapes, indicator, key, "root MSE" if estimates._is_change else "cv"), caption)


def _record(levels: Mapping[str, Estimates], cv_bands: Sequence[float], remarks: Sequence[str]) -> str:
    settings = record({name: result._as_level() for name, result in levels.items()}, cv_bands)
    is_command = settings["setting"] == "command"
    commands = "".join(f"<pre>{escape(command)}</pre>" for command in settings.loc[is_command, "value"])
    lead = "<p>With the same files, the same versions and the seed below, every figure comes out the same.</p>"
    return f'{lead}{commands}<div class="record">{table(settings[~is_command])}</div>{_list(remarks) * bool(remarks)}'


def _definitions(entries: Iterable[tuple[str, str]]) -> str:
    return "<dl>" + "".join(f"<dt>{escape(term)}</dt><dd>{escape(text)}</dd>" for term, text in entries) + "</dl>"


def _list(sentences: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(sentence)}</li>" for sentence in sentences) + "</ul>"


def _image(figure: Figure, caption: str) -> str:
    """Return a figure as HTML with an embedded PNG, and close the figure."""
    try:
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=130)
    finally:
        plt.close(figure)
    data = base64.b64encode(buffer.getvalue()).decode()
    text = escape(caption)
    image = f'<img alt="{text}" width="{int(figure.get_figwidth() * 90)}" src="data:image/png;base64,{data}">'
    return f"<figure>{image}<figcaption>{text}</figcaption></figure>"
