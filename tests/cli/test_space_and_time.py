"""Neighbours, times and changes, from the command line to files and reports."""

import html
from pathlib import Path

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely

import saeppl as sp

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
CODES = [f"{code:02d}" for code in range(16)]
PAIRS = pd.DataFrame({"from": CODES[:-1], "to": CODES[1:]})
SHAPES = geopandas.GeoDataFrame({"id": CODES}, geometry=[shapely.box(at, 0, at + 1, 9) for at in range(16)], crs=4326)
QUARTERS = ["Q3 2019", "Q4 2019", "Q1 2020"]  # which are out of order as text


@pytest.fixture
def panel(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([CODES, QUARTERS], names=["area", "quarter"]).to_frame(index=False)
    y = np.sin(np.arange(16) / 2).repeat(3) + rng.normal(0, 0.4, 48)
    table = table.assign(y=y, v=0.05, e=30, cases=rng.poisson(30 * np.exp(y)), side=np.repeat(["west", "east"], 24))
    table.to_csv(tmp_path / "panel.csv", index=False)
    table[::3].to_csv(tmp_path / "areas.csv", index=False)
    PAIRS.to_csv(tmp_path / "pairs.csv", index=False)
    SHAPES.to_file(tmp_path / "map.geojson")
    return table


@pytest.fixture
def estimate(run, panel):
    def estimate(survey, flags, *more, model="fay-herriot --formula y~1 --variance v"):
        return run(
            "estimate", survey, *f"--area area --interval normal --seed 1 --model {model} {flags}".split(), *more
        )

    return estimate


def fay_herriot(table, **options):
    return sp.FayHerriot("y ~ 1", area="area", variance="v", **options).fit(table)


def assert_same(table, estimates):
    np.testing.assert_allclose(table[["estimate", "mse"]], estimates.to_frame()[["estimate", "mse"]], rtol=1e-6)


def report():
    return html.unescape(Path("report.html").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    ("effect", "flags"),
    [
        ("SAR", "--neighbours pairs.csv"),
        ("ICAR", "--shapes map.geojson"),
        ("CAR", "--neighbours map.geojson --neighbours-area id"),
    ],
)
def test_a_spatial_effect_is_the_librarys(estimate, panel, effect, flags):
    assert estimate("areas.csv", f"--effect {effect.lower()} {flags} --out out.parquet").status == 0
    fit = fay_herriot(panel[::3], effect=getattr(sp.effects, effect)(PAIRS))
    assert_same(pd.read_parquet("out.parquet"), fit.predict(interval="normal", seed=1))


def test_counts_over_time_are_printed_with_their_times(estimate, panel):
    flags = "--effect bym2 --neighbours pairs.csv --time quarter --rho-time 0.3 --mse none --interval none"
    result = estimate("panel.csv", flags, model="poisson-log --formula cases~1 --exposure e")
    effect = sp.effects.BYM2(PAIRS)
    fit = sp.PoissonLog("cases ~ 1", area="area", exposure="e", effect=effect, time="quarter", rho_time=0.3).fit(panel)
    first = fit.predict(mse=None, interval=None).to_frame().iloc[0]
    row = next(line.split() for line in result.out.splitlines() if line.startswith("00"))
    assert " ".join(row[1:3]) == first["time"] and float(row[3]) == pytest.approx(first["estimate"], abs=1e-3)


def test_neighbours_without_a_spatial_effect_advise_one(estimate):
    flags = "--time quarter --neighbours pairs.csv --shapes map.geojson --report report.html --out out.xlsx"
    assert "such as --effect bym2, would probably improve" in estimate("panel.csv", flags).err
    assert (
        "Moran's I" in report().partition("<h2>Needs attention")[2].partition("</ul>")[0]
        and "--time quarter --neighbours pairs.csv" in report()
    )
    assert set(pd.read_excel("out.xlsx", engine="openpyxl")["time"]) == set(QUARTERS)


def test_a_change_is_not_graded_by_its_cv(estimate, panel):
    flags = "--time quarter --population panel.csv --population-weights e --by side --replicates 10 --mse conditional"
    result = estimate("panel.csv", f"{flags} --out out.csv --report report.html --change", *QUARTERS[::2])
    assert "Changes from Q3 2019 to Q1 2020 for 16 areas" in result.err
    table = pd.read_csv("out.csv")
    options = {"mse": "conditional", "interval": "normal", "replicates": 10, "seed": 1, "change": QUARTERS[::2]}
    fit, population = fay_herriot(panel, time="quarter"), sp.Population(panel, weights="e")
    assert_same(table[:16], fit.predict(population, **options))
    assert_same(table[16:], fit.predict(population, by="side", **options))
    assert set(table["reliability"]) == {"not graded"} and table["cv"].isna().all()
    assert "includes zero" in report() and "unreliable" not in report().partition("</style>")[2]


def test_plots_and_maps_say_which_time_they_show(panel):
    fit = fay_herriot(panel, time="quarter")
    levels = fit.predict(interval="normal")
    change = fit.predict(change=QUARTERS[:2], mse=None, interval=None)
    figures = {
        "theta, Q1 2020": levels.map(SHAPES),
        "theta, Q3 2019": levels.plot(time="Q3 2019"),
        "theta, Q4 2019": levels.plot(kind="direct", time="Q4 2019"),
        "change from Q3 2019 to Q4 2019": change.map(SHAPES),
    }
    assert [figure.axes[0].get_title() for figure in figures.values()] == list(figures)
    np.testing.assert_allclose(figures["theta, Q4 2019"].axes[0].lines[0].get_xdata(), panel["y"][1::3])
    assert sum(figures["change from Q3 2019 to Q4 2019"].axes[1].get_ylim()) == pytest.approx(0)
    plt.close("all")


def test_dates_are_saved_without_a_time_of_day(panel, tmp_path):
    dated = panel.assign(day=np.tile(pd.date_range("2020-01-01", periods=3, freq="MS"), 16))
    fay_herriot(dated, time="day").predict(interval=None).save(tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")["time"][1] == "2020-02-01"


def test_a_model_file_gets_the_neighbours_and_the_time(estimate, panel):
    Path("own.py").write_text(
        "import saeppl as sp\n"
        "def own(formula, area, neighbours, time):\n"
        "    return sp.FayHerriot(formula, area=area, variance='v', effect=sp.effects.ICAR(neighbours), time=time)\n"
    )
    estimate("panel.csv", "--neighbours pairs.csv --time quarter --out out.csv", model="own.py:own --formula y~1")
    fit = fay_herriot(panel, effect=sp.effects.ICAR(PAIRS), time="quarter")
    assert_same(pd.read_csv("out.csv"), fit.predict(interval="normal", seed=1))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--effect sar", "--effect sar needs --neighbours"),
        ("--effect sar --neighbours pairs.csv --effect-df 4", "--effect-df has no effect with --effect sar"),
        ("--neighbours-area id", "--neighbours-area has no effect without --neighbours"),
        ("--neighbours pairs.csv --neighbours-area id", "--neighbours-area names the column of area codes in bound"),
        ("--neighbours pairs.csv --out pairs.csv", "pairs.csv"),
        ("--exposure e", "--exposure has no effect with --model fay-herriot"),
        ("--rho-time 0.5", "--rho-time fixes the correlation from one time to the next, so it needs --time."),
        ("--change 1 2", "needs --time"),
        ("--time quarter --change 1 2", "--change must be two different times out of"),
    ],
)
def test_refusals(estimate, flags, message):
    result = estimate("panel.csv" if "--time" in flags else "areas.csv", flags)
    assert result.status == 1 and message in result.err


@pytest.mark.parametrize(
    ("name", "flags", "heading"),
    [
        ("georgia", "fay-herriot --formula college~white --variance college_se**2 --effect sar", "159 areas;"),
        (
            "glasgow",
            "poisson-log --formula observed~pm10 --exposure expected --effect bym2 --time year --replicates 4",
            "271 areas at 5 times;",
        ),
    ],
)
def test_real_maps_reach_a_report(run, reference_data, name, flags, heading):
    files = reference_data(f"{name}.csv"), "--neighbours", reference_data(f"{name}_edges.csv")
    result = run("estimate", *files, *f"--area area --interval normal --report report.html --model {flags}".split())
    assert result.status == 0 and heading in report() and "Moran's I of the estimated effects is 0." in report()
