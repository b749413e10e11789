"""A census that is read in portions gives the numbers of one that is read whole."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import saeppl as sp
from saeppl.data import census as census_module
from saeppl.data.files import delimited, parquet
from saeppl.data.formulas.coding import Formula
from saeppl.data.population.dealing import Dealer, gather
from saeppl.data.population.large_matrix import matrix_at
from saeppl.data.tables import open_file
from saeppl.runtime.workers import Workers

OPTIONS = {"indicators": ["mean", "gap", "gini"], "threshold": "line", "draws": 30, "replicates": 10, "seed": 1}


@pytest.fixture(scope="module")
def case():
    survey, census = (table.assign(line=5000 + 2000 * table["urban"]) for table in sp.datasets.income())
    census = pd.concat([census.groupby("district").head(150), survey]).drop_duplicates("household")
    survey, census = (table.assign(district="0" + table["district"].str[1:]) for table in (survey, census))
    fit = sp.NestedError("income ~ center(age) + education + urban", area="district", transform="log").fit(survey)
    return fit, census.sample(frac=1, random_state=1).reset_index(drop=True)


@pytest.fixture
def in_small_pieces(monkeypatch):
    def shrink():
        monkeypatch.setattr(census_module, "PORTION_CELLS", 8000)
        monkeypatch.setattr(parquet, "CHUNK_ROWS", 300)
        monkeypatch.setattr(delimited, "BLOCK_BYTES", 10_000)
        monkeypatch.setattr(delimited, "LOOK_AHEAD_BYTES", 2000)

    return shrink


def saved(census, form, folder):
    if form == "csv":
        census.to_csv(folder / "census.csv", index=False)
        return folder / "census.csv"
    if form == "parquet":
        census.astype({"district": "category"}).to_parquet(folder / "census.parquet", row_group_size=1000)
        return folder / "census.parquet"
    if form == "hive":
        census.to_parquet(folder, partition_cols=["district"], index=False)
    if form == "unlike files":
        census[:2000].astype({"age": "int16", "education": "category"}).to_parquet(folder / "1.parquet")
        census[2000:].astype({"age": float, "urban": bool}).to_parquet(folder / "2.parquet")
    return census if form == "frame" else folder


@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "hive", "unlike files"])
@pytest.mark.parametrize("unit", [None, "household"])
def test_portions_change_nothing(case, form, unit, tmp_path, in_small_pieces, capsys):
    fit, census = case
    whole = fit.predict(sp.Population(census, weights="size", unit=unit), **OPTIONS)
    in_small_pieces()
    found = fit.predict(
        sp.Population(saved(census, form, tmp_path), weights="size", unit=unit), progress=True, **OPTIONS
    )
    assert "part 3 of" in capsys.readouterr().err
    pd.testing.assert_frame_equal(found.to_frame(), whole.to_frame(), rtol=1e-10)


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("district", None, "'district' in 1 row"),
        ("age", None, "'age' in 1 row.*The count covers areas '0"),
        ("education", "doctorate", "'doctorate' in 1 row"),
    ],
)
def test_a_fault_in_the_last_chunk_is_found(case, form, column, value, message, tmp_path, in_small_pieces):
    fit, census = case
    in_small_pieces()
    spoilt = census.assign(**{column: census[column].where(census.index < len(census) - 1, value)})
    with pytest.raises(sp.InputError, match=message):
        fit.predict(saved(spoilt, form, tmp_path), **OPTIONS)


@pytest.mark.parametrize(
    "terms",
    ["age + education - 1", "C(size, contr.sum) + bs(age, df=4) + urban:education", "I(household**5) + C(urban)*age"],
)
def test_the_large_matrix_is_formulaics(terms):
    _, census = sp.datasets.income()
    design, positions = (
        Formula(f"income ~ {terms}").design(census)[0],
        np.random.default_rng(0).permutation(len(census)),
    )
    wanted = design.matrix(census.astype({"household": float}), "population")
    np.testing.assert_array_equal(matrix_at(design, census, positions, "population", Workers(2))[positions], wanted)


@pytest.mark.parametrize(
    ("name", "encoding"), [("t.parquet", None), ("t.csv", "utf-8-sig"), ("t.csv", "utf-16"), ("t.csv.gz", "utf-8")]
)
def test_pieces_deal_every_row_once_and_in_order(name, encoding, tmp_path, in_small_pieces):
    in_small_pieces()
    row = np.arange(4000)
    table = pd.DataFrame({"area": row % 3, "wide": row**2 - 128, "text": np.where(row % 7, "né", "two\nlines")})
    if encoding:
        table.to_csv(tmp_path / name, index=False, encoding=encoding)
    else:
        table.to_parquet(tmp_path / name, row_group_size=250)
    tally = open_file(tmp_path / name, "population", list(table)).tally(["area"])
    pieces = tally.pieces(200)
    assert len(pieces) > 4
    dealer = Dealer(tally.file, tally.cells, tally.cells["area"].cast(pa.int64()).to_numpy(), 100)
    for area, packets in enumerate(zip(*map(dealer.deal_piece, pieces), strict=True)):
        wanted = table[table["area"] == area].reset_index(drop=True)
        pd.testing.assert_frame_equal(gather(tally.file, packets), wanted, check_dtype=False)


def test_the_flexible_model_reads_each_covariate_once(case, tmp_path, in_small_pieces, monkeypatch):
    census, chunks, rows = case[1], parquet.ParquetFile.chunks, []

    def counted(*arguments):
        for chunk in chunks(*arguments):
            rows.append(len(chunk) * ("age" in chunk.column_names))
            yield chunk

    fit = sp.FlexibleNestedError("income ~ age + education + urban", area="district").fit(sp.datasets.income()[0])
    path = saved(census.assign(district="D" + census["district"].str[1:]), "parquet", tmp_path)
    in_small_pieces()
    monkeypatch.setattr(parquet.ParquetFile, "chunks", counted)
    with warnings.catch_warnings(action="ignore", category=sp.SaepplWarning):
        fit.predict(path, draws=20, seed=1, mse=None, interval=None)
    assert sum(rows) == len(census)
