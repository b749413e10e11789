"""What the replications share: their command line, and our figures set beside the published ones."""

import argparse
import csv
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

Line = tuple[str, str, pd.Series, pd.Series]  # a table, a row of it, and its figures and their errors by column


def lines(table: str, figures: pd.DataFrame, row: str, column: str, measure: str, scale: float = 100) -> Iterable[Line]:
    """From a study's summary. `row` and `column` are templates over its columns."""
    records = figures.to_dict("records")
    named = figures.assign(row=[row.format(**one) for one in records], column=[column.format(**one) for one in records])
    for name, own in named.dropna(subset=measure).set_index("column").groupby("row", sort=False):
        yield table, name, scale * own[measure], scale * own[f"{measure}_se"]


def published(script: str) -> pd.DataFrame:
    path = Path(script).with_suffix(".csv")
    if not path.exists():
        return pd.DataFrame(columns=["table", "row", "column", "published"])
    with path.open(encoding="utf-8") as file:
        cells = [
            (table, row, *pair.rsplit("=", 1)) for table, row, pairs in csv.reader(file) for pair in pairs.split(";")
        ]
    return pd.DataFrame(cells, columns=["table", "row", "column", "published"]).astype({"published": float})


def cell(value: float, error: float, theirs: float) -> str:
    is_noisy = 1e-9 < error < np.inf
    digits = int(np.clip(-np.floor(np.log10(error / 2)), 0, 5)) if is_noisy else 2
    form = ".0e" if abs(value) > 1e6 else f"z.{digits}f"
    ours = f"{value:{form}}" + (f" ({error:{form}})" if is_noisy else "")
    return (ours + ("" if np.isnan(theirs) else f" / {theirs:g}")).replace("-", "−")


def markdown(rows: pd.DataFrame) -> str:
    cells = {(one.row, one.column): cell(one.ours, one.error, one.published) for one in rows.itertuples()}
    columns = list(rows["column"].unique())
    body = [[row, *(cells.get((row, column), "") for column in columns)] for row in rows["row"].unique()]
    return "\n".join(f"| {' | '.join(line)} |" for line in [["", *columns], ["---"] * (len(columns) + 1), *body])


def main(
    script: str, description: str | None, parts: dict[str, Callable[..., Iterable[Line]]], quick: list[str]
) -> None:
    """Each part is a scenario, and takes the options to pass on to `sp.study`. `quick` names one of each kind."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--quick", action="store_true", help="three runs of a few scenarios, to see that it works")
    parser.add_argument("--only", choices=parts, nargs="+", help="just these scenarios")
    parser.add_argument("--n-jobs", type=int)
    parser.add_argument("--out", type=Path, help="also write every figure to this CSV file")
    flags = parser.parse_args()
    options: dict[str, Any] = {"runs": 3, "n_jobs": 1} if flags.quick else {"runs": flags.runs, "n_jobs": flags.n_jobs}
    found = [
        (table, row, column, value, errors[column])
        for name in flags.only or (quick if flags.quick else parts)
        for table, row, values, errors in parts[name](seed=1, **options)
        for column, value in values.items()
    ]
    figures = pd.DataFrame(found, columns=["table", "row", "column", "ours", "error"])
    figures = figures.merge(published(script), how="left").astype({"published": float})
    if flags.out:
        figures.to_csv(flags.out, index=False)
    print(f"From {options['runs']:,} runs: ours (its Monte Carlo error) / published")
    for table, rows in figures.groupby("table", sort=False):
        print(f"\n{table}\n\n{markdown(rows)}")
