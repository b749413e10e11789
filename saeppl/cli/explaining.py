"""The flags that explain one area's estimate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from saeppl.cli import flags
from saeppl.cli.messages import tell
from saeppl.cli.options import OUTPUT, option
from saeppl.cli.printing import layout
from saeppl.cli.publishing import draw_without_windows
from saeppl.errors import printable
from saeppl.results.files.export import check_destination
from saeppl.results.wording import cells, number_format

if TYPE_CHECKING:
    from saeppl.api.fit import Fit
    from saeppl.results.explanation import Explanation

Explain = Annotated[str | None, option(OUTPUT, "AREA", "Show why this area has its figure, for the first indicator.")]
ExplainOut = Annotated[
    Path | None, option(OUTPUT, "FILE", "Write that as a plot (.png, .pdf, .svg) or a table (.csv, .parquet).")
]


def check(area: str | None, path: Path | None, inputs: Sequence[Path], change: Any) -> None:
    """Refuse flags that would have no effect, and a file that cannot be written."""
    if area is None:
        flags.refuse(flags.given(explain_out=path), "without --explain")
    elif change:
        flags.refuse(["explain"], "with --change, since it explains a level")
    if path:
        from saeppl.results.explanation import SUFFIXES

        check_destination(path, SUFFIXES, inputs)


def explain(
    fit: Fit, population: Any, area: str | None, arguments: Mapping[str, Any], seed: int | None
) -> Explanation | None:
    """Explain the first indicator, given the `arguments` of `predict`. Return None without --explain."""
    if area is None:
        return None
    from saeppl.pipeline import explaining

    # Simulated indicators share their draws, so all are predicted, just as they will be for the table.
    names = ("indicators", "threshold", "predictor", "benchmark", "draws", "n_jobs")
    shared = {name: arguments[name] for name in names}
    return explaining.explain(fit._state, population, area, seed=seed, takes_first=True, **shared)


def deliver(explanation: Explanation | None, path: Path | None) -> None:
    """Print the steps, and write them to any file."""
    if explanation is None:
        return
    table = explanation.to_frame()
    form = number_format(table["figure"])
    columns = {"step": list(table["step"]), "change": cells(table["change"], "+" + form)}
    heading = printable(f"Why area {explanation.area} has its {explanation.indicator}")
    print(f"\n{heading}\n{layout(columns | {'figure': cells(table['figure'], form)})}", flush=True)
    if path:
        draw_without_windows()
        explanation.save(path)
        tell(f"Wrote the explanation to {path}")
