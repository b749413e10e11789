"""The two tutorials run as written, and what their prose says comes true."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import saeppl as sp
from saeppl.cli import main

DOCS = Path(__file__).parents[2] / "docs"
PAKISTAN = DOCS.parents[1] / "shared" / "populations" / "pakistan_hies.csv.gz"
pytestmark = pytest.mark.slow


def blocks(page, kind):
    return re.findall(rf"^```{re.escape(kind)}\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")
def test_the_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks("tutorial.md", "{code-cell} python"):
        exec(block, names)
    plt.close("all")
    assert (len(names["survey"]), len(names["rates"]), (names["rates"]["n_sample"] == 0).sum()) == (2316, 78, 6)
    assert names["chosen"] == "consumption ~ size + head_reads + electricity + sewer"
    assert names["log_normal"]._misfits == ["gini"] and not names["estimates"]._misfits
    errors = {name: own["root MSE"] for name, own in names["marks"].items()}
    assert errors["flexible"] < 0.55 * errors["survey alone"] < errors["log-normal"] < errors["survey alone"]
    with pytest.raises(sp.InputError, match="would replace"):
        sp.datasets.write_example("country")


def simulated():
    sp.datasets.write_example(".")
    return pd.read_csv("truth.csv", index_col="district")["headcount"]


def pakistan():
    """Put a cluster sample of the real survey in the example's files, on a grid since it has no boundaries."""
    if not PAKISTAN.exists():
        pytest.skip("the real populations are not at ../shared/populations")
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    table = pd.read_csv(PAKISTAN).rename(columns={"y": "consumption", "cluster": "village", "log_rooms": "rooms"})
    table = table.assign(district=table["area"].astype(str).replace("1102", "Almont"), province=table["area"] // 1000)
    villages = table.groupby(["area", "village"]).ngroup()
    chosen = np.random.default_rng(0).choice(villages.max() + 1, 140, replace=False)
    table[villages.isin(chosen)].to_csv("survey.csv", index=False)
    table.drop(columns="consumption").to_csv("census.csv", index=False)
    names = table["district"].unique()
    squares = [shapely.box(at % 12, at // 12, at % 12 + 1, at // 12 + 1) for at in range(len(names))]
    geopandas.GeoDataFrame({"district": names}, geometry=squares, crs=4326).to_file("districts.geojson")
    people = table.loc[table.index.repeat(table["size"])]
    return (people["consumption"] < 20_000).groupby(people["district"]).mean()


@pytest.mark.parametrize("country", [simulated, pakistan])
def test_from_files_to_a_report(country, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    truth = country()
    for command in blocks("first-report.md", "sh"):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(command.replace("\\\n", ""))[1:])
        assert stop.value.code == 0, command
    sheets = pd.read_excel("estimates.xlsx", None, engine="openpyxl", dtype={"area": str})
    rates = sheets["district"].query("indicator == 'headcount'").set_index("area").loc[truth.index]
    covered = truth.between(rates["lower"] - 1e-9, rates["upper"])
    assert covered.mean() > 0.95 - 4 * np.sqrt(0.95 * 0.05 / len(truth))
    page = Path("report.html").read_text(encoding="utf-8")
    assert (
        "The line is 20,000." in page
        and "For the whole population it is" in page
        and page.count("Its uncertainty.") == 6
    )
    assert Path("almont.png").stat().st_size and "chance_above" in pd.read_csv("standing.csv")
