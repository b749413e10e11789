"""Draw the README's picture from the tutorial's country. Run `python -m docs.picture`."""

import tempfile
from pathlib import Path

import geopandas
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.ticker import PercentFormatter

import saeppl as sp


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        sp.datasets.write_example(folder := Path(name))
        formula = "consumption ~ size + head_reads + electricity + sewer"
        fit = sp.FlexibleNestedError(formula, area="district", cluster="village").fit(folder / "survey.csv")
        census = sp.Population(folder / "census.csv", weights="size")
        rates = fit.predict(census, indicators="headcount", threshold=20_000, seed=1).to_frame().set_index("area")
        truth = pd.read_csv(folder / "truth.csv", index_col="district")["headcount"]
        shapes = geopandas.read_file(folder / "districts.geojson").set_crs(None, allow_override=True)
    figure, panels = plt.subplots(1, 3, figsize=(10, 3.1), layout="compressed")
    maps = {"The survey alone": rates["direct"], "saeppl": rates["estimate"], "The truth": truth}
    for axes, (title, values) in zip(panels, maps.items(), strict=True):
        style = {"vmin": 0, "vmax": 0.6, "edgecolor": "white", "linewidth": 0.4}
        shapes.plot(values[shapes["district"]].to_numpy(), ax=axes, missing_kwds={"color": "#d9d9d9"}, **style)
        axes.set_title(title)
        axes.set_axis_off()
    figure.colorbar(panels[2].collections[0], ax=panels, label="Poverty rate", format=PercentFormatter(1), extend="max")
    figure.savefig(Path(__file__).with_name("static") / "maps.png", dpi=110)


if __name__ == "__main__":
    main()
