"""A simulated country as an office would have it: a cluster survey, a census and boundaries, all in files."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from saeppl.errors import InputError, listing

_FILES = ("survey.csv", "census.csv", "districts.geojson", "truth.csv")
_VILLAGE, _INTERVIEWS = 50, 12  # households in each village, and those surveyed in a sampled one


def write_example(folder: str | os.PathLike[str] = ".") -> None:
    """Write the tutorial's files, for a simulated country. No file is ever replaced.

    They are survey.csv, census.csv, districts.geojson, and truth.csv with each district's true figures at a poverty
    line of 20,000. Like real ones, the survey samples villages, consumption is not log-normal, and one question, on
    the number of rooms, is asked differently in the census.
    """
    paths = [Path(folder, name) for name in _FILES]
    if present := [str(path) for path in paths if path.exists()]:
        raise InputError(f"The example would replace {listing(present)}. Write it to an empty folder.")
    rng = np.random.default_rng(0)
    districts, shapes = _districts(rng)
    households = _households(rng, districts)
    survey = _survey(rng, households)
    census = households.drop(columns="consumption").assign(rooms=households["rooms"] + 1)  # it counts kitchens
    people = households.loc[households.index.repeat(households["size"])]
    truth = people.groupby("district")["consumption"].agg(mean="mean", headcount=lambda y: (y < 20_000).mean())
    Path(folder).mkdir(parents=True, exist_ok=True)
    survey.to_csv(paths[0], index=False)
    census.to_csv(paths[1], index=False)
    paths[2].write_text(json.dumps(shapes), encoding="utf-8")
    truth.to_csv(paths[3])


def _districts(rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the districts and their boundaries, which are hexagons on a warped grid."""
    row, column = np.indices((12, 14)).reshape(2, -1)
    centres = (column - 6.5 + row % 2 / 2) + 0.75**0.5 * (row - 5.5) * 1j
    centres = centres[
        np.abs(centres) < 4.6 + 0.9 * np.cos(2 * np.angle(centres) - 1) + 0.5 * np.sin(3 * np.angle(centres))
    ]
    stems = ["Al", "Bar", "Dor", "El", "Hal", "Kar", "Lin", "Mar", "Nor", "Or", "Sel", "Tar"]
    names = rng.permutation(
        [stem + end for stem in stems for end in ("a", "bek", "dan", "ford", "ina", "mont", "os", "vik")]
    )
    table = pd.DataFrame(
        {
            "district": names[: len(centres)],
            "province": np.array(["West", "South", "East", "North"])[
                np.rint(np.angle(-centres) / (np.pi / 2)).astype(int) % 4
            ],
            "development": 0.9 * np.cos(np.abs(centres - 2 - 1j) / 2.2) + rng.normal(0, 0.35, len(centres)),
        }
    )
    corners = centres[:, None] + np.exp(1j * np.pi * (np.arange(7) % 6 + 0.5) / 3) / 3**0.5
    corners += 0.2 * np.sin(2.1 * corners.imag + corners.real) + 0.2j * np.cos(1.9 * corners.real - corners.imag)
    features = [
        {
            "type": "Feature",
            "properties": {"district": name},
            "geometry": {"type": "Polygon", "coordinates": [np.c_[ring.real, ring.imag].round(5).tolist()]},
        }
        for name, ring in zip(table["district"], corners, strict=True)
    ]
    return table, {"type": "FeatureCollection", "features": features}


def _households(rng: np.random.Generator, districts: pd.DataFrame) -> pd.DataFrame:
    of_village = np.arange(len(districts)).repeat(rng.integers(10, 30, len(districts)))
    village = np.arange(len(of_village)).repeat(_VILLAGE)
    district, n = of_village[village], len(village)
    development = districts["development"].to_numpy()[district]

    def has(offset: float) -> np.ndarray:
        return (rng.logistic(size=n) < offset + 1.3 * development).astype(int)

    table = districts.iloc[district, :2].reset_index(drop=True)
    table = table.assign(
        village=village + 1,
        size=1 + rng.poisson(3.5 - 0.5 * development),
        head_age=rng.integers(20, 80, n),
        head_female=(rng.random(n) < 0.15).astype(int),
        head_reads=has(0.3),
        electricity=has(0.8),
        sewer=has(-0.8),
        rooms=1 + rng.poisson(1.5 + 0.4 * development),
    )
    weights = {"size": -0.07, "head_reads": 0.25, "electricity": 0.2, "sewer": 0.2, "rooms": 0.06}
    centre = 10.1 + table[list(weights)] @ pd.Series(weights)
    centre += rng.normal(0, 0.1, len(districts))[district] + rng.normal(0, 0.08, len(of_village))[village]
    # A few households are far richer than a log-normal allows, and some districts are more unequal than others.
    errors = rng.normal(0, 0.25, n) + (rng.random(n) < 0.15) * rng.gamma(4, 0.22, n)
    return table.assign(consumption=np.exp(centre + errors * rng.lognormal(0, 0.12, len(districts))[district]).round())


def _survey(rng: np.random.Generator, households: pd.DataFrame) -> pd.DataFrame:
    """Sample villages at random, and then households within them."""
    villages = households["village"].unique()
    chosen = households[households["village"].isin(rng.choice(villages, len(villages) // 8, replace=False))]
    return chosen.groupby("village").sample(_INTERVIEWS, random_state=rng).sort_index()
