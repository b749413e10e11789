"""`saeppl demo`: a poverty map of a simulated country, beside the truth."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import saeppl as sp
from saeppl.cli.interrupt import stopping_at_once
from saeppl.cli.printing import layout
from saeppl.cli.publishing import draw_without_windows
from saeppl.results.files.export import PLOT_SUFFIXES, check_destination, write_plot
from saeppl.results.wording import cells

if TYPE_CHECKING:
    import pandas as pd

FORMULA = "income ~ age + C(education) + urban"
TITLES = {"headcount": "Poverty rate", "mean": "Mean income"}
TYPICAL_SEED = 5


def demo(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The plot: .png, .pdf or .svg.")] = Path("saeppl-demo.png"),
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Each seed gives another country.")] = TYPICAL_SEED,
) -> None:
    """Map poverty in a simulated country, and compare with the known truth."""
    check_destination(out, PLOT_SUFFIXES)
    with stopping_at_once():
        survey, census = sp.datasets.income(seed)
        line = round(0.6 * survey["income"].median())
        print(
            f"A simulated country has {len(census):,} households in {census['district'].nunique()} districts.\n"
            f"A survey asks {len(survey):,} of them, in {survey['district'].nunique()} districts, for their income.\n"
            f"Model: {FORMULA}, with its distribution learned.\n"
            f"Poverty line: {line:,}, which is 60% of the survey's median income.\n",
            flush=True,
        )
        fit = sp.FlexibleNestedError(FORMULA, area="district").fit(survey)
        population = sp.Population(census.drop(columns="income"), unit="household")
        estimates = fit.predict(population, indicators=list(TITLES), threshold=line, seed=seed)
        table = estimates.to_frame().merge(_truth(census, line), on=["area", "indicator"])
        table["covered"] = table["truth"].between(table["lower"], table["upper"])
    print(f"Poverty rate, in per cent\n{_districts(table[table['indicator'] == 'headcount'])}\n")
    print(f"{_summary(table)}\n", flush=True)
    _save_plot(table, estimates.settings["level"], out)
    print(f"Saved a plot to {out}")


def _truth(census: pd.DataFrame, line: float) -> pd.DataFrame:
    """Return each district's true poverty rate and mean income, with one row per area and indicator."""
    units = census.assign(area=census["district"], headcount=census["income"] < line, mean=census["income"])
    return units.groupby("area", as_index=False)[list(TITLES)].mean().melt("area", None, "indicator", "truth")


def _districts(rows: pd.DataFrame) -> str:
    """Lay out each district's poverty rate, in per cent, beside the truth."""
    percent = {name: cells(100 * rows[name], ".1f") for name in ("direct", "estimate", "truth", "lower", "upper")}
    return layout(
        {
            "district": list(rows["area"]),
            "sampled": cells(rows["n_sample"], ".0f"),
            **{name: percent[name] for name in ("direct", "estimate", "truth")},
            "95% interval": [
                f"{lower} to {upper:>4}" for lower, upper in zip(percent["lower"], percent["upper"], strict=True)
            ],
            "covers truth": ["yes" if covered else "no" for covered in rows["covered"]],
        }
    )


def _summary(table: pd.DataFrame) -> str:
    """Lay out the mean absolute errors and the coverage of each indicator."""
    columns = {
        "Against the truth": [
            "Mean absolute error, sampled: direct",
            "Mean absolute error, sampled: model",
            "Mean absolute error, unsampled: model",
            "95% intervals that cover it",
        ]
    }
    for indicator, scale, form in (("headcount", 100, "{:.1f} points"), ("mean", 1, "{:,.0f}")):
        rows = table[table["indicator"] == indicator]
        direct, model = ((rows[name] - rows["truth"]).abs() * scale for name in ("direct", "estimate"))
        sampled = rows["n_sample"] > 0
        errors = [form.format(error.mean()) for error in (direct[sampled], model[sampled], model[~sampled])]
        columns[TITLES[indicator]] = [*errors, f"{rows['covered'].sum()} of {len(rows)}"]
    return layout(columns)


def _save_plot(table: pd.DataFrame, level: float, path: Path) -> None:
    import matplotlib.pyplot as plt

    from saeppl.results.plots.intervals import ranked_intervals

    draw_without_windows()
    figure = ranked_intervals(table.assign(indicator=table["indicator"].map(TITLES)), level)
    figure.axes[0].xaxis.set_major_formatter("{x:.0%}")
    figure.axes[1].xaxis.set_major_formatter("{x:,.0f}")
    try:
        write_plot(figure, path)
    finally:
        plt.close(figure)
