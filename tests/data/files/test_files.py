"""Files as offices save them give the clean file's result, or a message that names the cause."""

import pandas as pd
import pyreadstat
import pytest

import saeppl as sp
from tests.data.samples import estimates, tables

NAMES = ["Zürich", "01001", "NA", "1.10", "Süd; Ost", "a,b", "=SUM(A1)", "€"]
SURVEY, CENSUS = tables(areas=NAMES)
WANTED = estimates(SURVEY, CENSUS)


def text(encoding="utf-8", before="", change=lambda text: text, **options):
    return lambda table, path: path.write_bytes(
        (before + change(table.to_csv(index=False, **options))).encode(encoding)
    )


def workbook(table, path):
    with pd.ExcelWriter(path, engine="xlsxwriter", engine_kwargs={"options": {"strings_to_formulas": False}}) as book:
        pd.DataFrame({"Notes": ["Provisional"]}).to_excel(book, sheet_name="Read me", index=False)
        table.to_excel(book, sheet_name="Data", index=False, startrow=2)
        book.sheets["Data"].write(0, 0, "Household survey")


def labelled(write):
    def save(table, path):
        labels = dict(enumerate(["low", "mid", "top"], start=1))
        coded = table.assign(group=table["group"].map({label: code for code, label in labels.items()}))
        write(coded, str(path), variable_value_labels={"group": labels})

    return save


FORMS = {
    "bom.csv": text("utf-8-sig"),
    "utf16.txt": text("utf-16", sep="\t"),
    "utf16be.csv": text("utf-16-be"),
    "windows.csv": text("cp1252", sep=";", decimal=",", lineterminator="\r\n"),
    "bars.csv": text(sep="|"),
    "title.csv": text(before="Household survey, 2020\n\n"),
    "padded_title.csv": text(before="Household survey;;;;;\n;;;;;\n", sep=";"),
    "empty_rows.csv": text(change=lambda text: text.replace("\n", "\n\n,,,,,\n", 3) + ",,,,,\n\n"),
    "zipped.csv.gz": lambda table, path: table.to_csv(path, index=False),
    "book.xlsx": workbook,
    "stata.dta": labelled(pyreadstat.write_dta),
    "spss.sav": labelled(pyreadstat.write_sav),
    "sas.xpt": lambda table, path: pyreadstat.write_xport(table, str(path)),
    "columns.parquet": lambda table, path: table.to_parquet(path),
}


@pytest.mark.parametrize("name", FORMS)
def test_the_result_is_that_of_the_clean_tables(tmp_path, name):
    paths = [tmp_path / f"{role}_{name}" for role in ("survey", "census")]
    for table, path in zip((SURVEY, CENSUS), paths, strict=True):
        FORMS[name](table, path)
    pd.testing.assert_series_equal(estimates(*paths), WANTED, rtol=1e-9, check_index_type=False)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        (
            "thousands.csv",
            lambda table, path: text(sep=";", decimal=",")(
                table.assign(y=[f"1.{at + 100}" for at in table.index]), path
            ),
            "could mark thousands or decimals",
        ),
        (
            "grouped.csv",
            lambda table, path: text()(table.assign(x=[f"1,{at + 100}" for at in table.index]), path),
            "'x'.*'1,100'",
        ),
        ("ragged.csv", text(change=lambda text: text + "1,A\n"), "Expected 6 columns, got 2"),
        ("book.csv", lambda table, path: table.to_parquet(path), "it is not text"),
        ("data.rds", text(), "Save it from R"),
        ("broken.dta", text(), "'broken.dta' cannot be read"),
    ],
)
def test_what_is_ambiguous_or_broken_is_explained(tmp_path, name, write, message):
    write(SURVEY, tmp_path / name)
    with pytest.raises(sp.InputError, match=message):
        estimates(tmp_path / name, CENSUS)


def test_two_sheets_that_could_be_the_survey_are_named(tmp_path):
    with pd.ExcelWriter(tmp_path / "waves.xlsx") as book:
        for year in ("2019", "2020"):
            SURVEY.to_excel(book, sheet_name=year)
    with pytest.raises(sp.InputError, match="sheets '2019', '2020' all have the columns"):
        estimates(tmp_path / "waves.xlsx", CENSUS)
