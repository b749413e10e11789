import errno
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import saeppl as sp
from saeppl.results.files.export import check_destination, replacing, write_table
from saeppl.results.files.publishing import WRITERS

TABLE = pd.DataFrame({"area": ['a "b", c', "Zürich", "two\nlines"], "mse": [1 / 3, np.nan, np.inf], "n": [1, 0, 2]})


def test_tables_come_back_exactly(tmp_path):
    write_table(TABLE, tmp_path / "out.CSV")
    write_table(TABLE, tmp_path / "out.parquet")
    for table in (pd.read_csv(tmp_path / "out.CSV"), pd.read_parquet(tmp_path / "out.parquet")):
        pd.testing.assert_frame_equal(table, TABLE, check_exact=True)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_csv_marks_formulas_and_nothing_else(tmp_path, dtype):
    risky, safe = ["=SUM(A1)", "+A1", "-1+1", "@A1", "\t=1", " =1"], ["-9", "+1.5", "a=b", "01001"]
    table = pd.DataFrame({"area": pd.Series(risky + safe, dtype=dtype), "estimate": -1.5})
    with pytest.warns(sp.SaepplWarning, match="6 labels"):
        write_table(table, tmp_path / "out.csv")
    write_table(table, tmp_path / "out.parquet")

    written = pd.read_csv(tmp_path / "out.csv")
    assert list(written["area"]) == [f"'{text}" for text in risky] + safe
    assert (written["estimate"] == -1.5).all()
    assert list(pd.read_parquet(tmp_path / "out.parquet")["area"]) == risky + safe


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")])
def test_a_failure_midway_leaves_the_old_file_and_no_other(tmp_path, failure):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(type(failure)), replacing(path) as file:
        file.write(b"half")
        file.flush()
        raise failure
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_replacing_keeps_a_link_and_the_permissions(tmp_path):
    target, link = tmp_path / "private.csv", tmp_path / "link.csv"
    target.touch(mode=0o600)
    link.symlink_to(target)
    write_table(TABLE, link)
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o600
    assert len(pd.read_csv(target)) == 3


@pytest.mark.parametrize("link", [Path.symlink_to, Path.hardlink_to])
def test_an_input_is_recognised_under_another_name(tmp_path, link):
    (tmp_path / "survey.csv").touch()
    link(tmp_path / "out.csv", tmp_path / "survey.csv")
    with pytest.raises(sp.InputError, match="would change the input"):
        check_destination(tmp_path / "out.csv", WRITERS, [tmp_path / "survey.csv"])


def test_a_folder_of_parquet_files_is_neither_joined_nor_replaced(tmp_path):
    folder = tmp_path / "census.parquet"
    folder.mkdir()
    with pytest.raises(sp.InputError, match="would change the input"):
        check_destination(folder / "out.parquet", WRITERS, [folder])
    with pytest.raises(sp.InputError, match="is a folder"):
        check_destination(folder, WRITERS)
