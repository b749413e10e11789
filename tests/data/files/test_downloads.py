"""What statistical offices and other programs put in a file is read rightly, and the result says how."""

import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import saeppl as sp
from saeppl.data import census as census_module
from saeppl.data.files import delimited
from saeppl.data.files.notes import Record
from saeppl.data.tables import frames_of, read_table
from tests.data.samples import estimates, fit, predict

pytestmark = pytest.mark.filterwarnings("ignore::saeppl.SaepplWarning")

ROWS = ["a,1.5,10", "b,2.5,20", "c,3.5,30", "d,4.5,40"]
CLEAN = {"area": ["a", "b", "c", "d"], "x": [1.5, 2.5, 3.5, 4.5], "y": [10, 20, 30, 40]}


@pytest.fixture
def read(tmp_path):
    """Read some text as a file, and return its columns as lists, with the notes."""

    def read(content, columns=("area", "x", "y"), name="t.csv", uses=None, **options):
        if content is not None:
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else "\n".join(content).encode())
        record, table = Record(), sp.Table(tmp_path / name, **options)
        frame = read_table(table, "survey", columns, codes=["area"], record=record, **(uses or {}))
        return frame.astype(object).where(frame.notna(), None).to_dict("list"), " ".join(record.notes)

    return read


@pytest.fixture
def tiny_blocks(monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 512)
    monkeypatch.setattr(delimited, "LOOK_AHEAD_BYTES", 300)


@pytest.mark.parametrize(
    ("lines", "note"),
    [
        (["area,x,y", "Place,Share renting,Rate", *ROWS], "second header row"),
        (["area,x,y", ",%,persons", *ROWS], "second header row"),
        (["area,x,y", "(-),(m),(kg)", *ROWS], "second header row"),
        (["Where,Measures,Measures", "area,x,y", *ROWS], "1 row above"),
        (["Table 1,,", "Exported:,2024,by me", "", "area,x,y", *ROWS], "2 rows above"),
        (["area,x,y", *ROWS, "Source: the office, 2021"], "1 row of footnotes"),
        (["area,x,y", *ROWS, ",,", "Flags,,", "b,break in series,", '1,"Two\nlines",'], "3 rows of footnotes"),
        (["area,x,y", *ROWS, "Total,12,100", "* provisional,,"], "row of totals"),
        (["area,x,y", "Total,12,100", *ROWS], "row of totals"),
        (['"area","x","y"', *(f'"{at}",{row}' for at, row in enumerate(ROWS))], "row name"),
        (["area,x,y", *(f"{row}," for row in ROWS)], ""),
        (["area,x,y,", *ROWS], ""),
        (["area,x,y", *ROWS[:2], "   ", "area,x,y", *ROWS[2:]], "repeats of the survey's header"),
        (["AREA , X,y", *(row.replace(",", ", ") for row in ROWS)], "'AREA' was taken for 'area'"),
        (["area,x,y,z", ROWS[0] + ',"Rose', ROWS[1] + ",ok", ROWS[2] + ',Hill"', ROWS[3] + ',5" pipe'], "line 2"),
        (["area,z,x,y", *(row.replace(",", ', "one,\ntwo",', 1) for row in ROWS)], ""),
        (["area,x,y,z", *(f'{row},"{"1 2, " * 40_000}"' for row in ROWS)], ""),
    ],
)
def test_the_table_is_found_among_the_other_rows(read, lines, note):
    found, notes = read(lines)
    assert found == CLEAN
    assert note in notes if note else not notes


def test_a_last_or_first_row_without_figures_is_still_a_row(read):
    found, _ = read(["area,x,y", "first,:,:", *ROWS, "last,,"])
    assert found["area"] == ["first", *"abcd", "last"]
    assert found["y"] == [None, 10, 20, 30, 40, None]


@pytest.mark.parametrize(
    ("cells", "separator", "options", "values"),
    [
        (["12.340", "950", "1.205"], ";", {}, [12340, 950, 1205]),
        (["12.345", "1.234.567"], ";", {}, [12345, 1234567]),
        (["1.234,5", "2.000", "0,5"], ";", {}, [1234.5, 2000, 0.5]),
        (["31,200", "950"], ",", {}, [31200, 950]),
        (["31,200", "1,234.5", "1,23,456"], ",", {}, [31200, 1234.5, 123456]),
        (["12.345", "1.205"], ",", {}, [12.345, 1.205]),
        (["12,345", "1,205"], ";", {}, [12.345, 1.205]),
        (["12.345", "1.205"], ";", {"thousands": "."}, [12345, 1205]),
        (["12.345", "1.205"], ";", {"decimal": "."}, [12.345, 1.205]),
        (["1\xa0234,5", "12 000", "−3,5"], ";", {}, [1234.5, 12000, -3.5]),
        (["1'234.5", "+7", "1e3"], ";", {}, [1234.5, 7, 1000]),
        (["12.3 b", "4.5E", "6 (p)", "7*", "8", ": c", "9 [1]"], ",", {}, [12.3, 4.5, 6, 7, 8, None, 9]),
        (["$1,200.50", "-$3"], ",", {}, [1200.5, -3]),
        (["5", ".", ":", "-", "**", "(X)", "NA", "..", "#DIV/0!"], ",", {}, [5, *[None] * 8]),
        (["5", "-99", "-99.0", "refused"], ",", {"missing": [-99, "refused"]}, [5, None, None, None]),
        (["5", "99"], ",", {"missing": {"area": [99]}}, [5, 99]),
        (["12k", "5"], ",", {}, ["12k", "5"]),
        (["1a", "1b", "2"], ",", {}, ["1a", "1b", "2"]),
        (["5%", "0.2"], ",", {}, ["5%", "0.2"]),
        (["low", "NA", "high"], ",", {}, ["low", None, "high"]),
        (["low", "NA", "high"], ",", {"missing": []}, ["low", "NA", "high"]),
        (["EU", "NA", "AS"], ",", {}, ["EU", "NA", "AS"]),
        (["N", "S", "F"], ",", {}, ["N", "S", "F"]),
        (["TRUE", "NA", "FALSE"], ",", {}, [True, None, False]),
    ],
)
def test_cells_get_their_values(read, cells, separator, options, values):
    lines = [f"area{separator}y", *(f'a{separator}"{cell}"' for cell in cells)]
    assert read(lines, ["y"], **options)[0] == {"y": values}


@pytest.mark.parametrize(
    ("cells", "separator", "message"),
    [
        (["12.345", "1.205"], ";", r"'12.345' in 2 rows.*thousands='\.'.*decimal='\.'"),
        (["12.345", "1.205"], "\t", "could mark thousands"),
        (["31,200", "1,205"], ",", "thousands=','"),
        (["12.340", "950"], ",", "could mark thousands"),
        (["1.5", "2,5"], ";", "mixes decimal points and commas"),
    ],
)
def test_ambiguous_numbers_name_the_option(read, cells, separator, message):
    with pytest.raises(sp.InputError, match=message):
        read([f"area{separator}y", *(f'a{separator}"{cell}"' for cell in cells)], ["y"])


def test_a_column_is_read_whatever_its_neighbours_hold(read):
    assert read(["x;y", "0,5;0.125", "1,5;2.250"], ["x", "y"])[0] == {"x": [0.5, 1.5], "y": [0.125, 2.25]}


def test_codes_and_categories_keep_their_spelling(read):
    lines = ["area,x,y", "01,1.1,2", "NA,1.10,10", "1,1.2,2"]
    found, _ = read(lines, uses={"categories": ["x", "y"]})
    assert found == {"area": ["01", None, "1"], "x": ["1.1", "1.10", "1.2"], "y": [2, 10, 2]}


@pytest.mark.parametrize(("encoding", "name"), [("cp1251", "Москва"), ("shift_jis", "東京都"), ("cp850", "Zürich")])
def test_an_old_encoding_is_asked_for_and_read(read, encoding, name):
    content = f"area,y\n{name},1\n".encode(encoding)
    assert "encoding=" in read(content, ["area"])[1]
    assert read(content, ["area"], encoding=encoding) == ({"area": [name]}, "")


def test_archives_are_read(read, tmp_path):
    content = "\n".join(["area,x,y", *ROWS]).encode()
    pd.DataFrame(CLEAN).to_stata(tmp_path / "t.dta", write_index=False)
    with zipfile.ZipFile(tmp_path / "t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("Data.csv", content)
        archive.writestr("Metadata.csv", "name,label\narea,Place\n")
        archive.writestr("Guide.pdf", b"%PDF\0")
    assert read(None, name="t.zip")[0] == CLEAN
    assert read(gzip.compress(content), name="t.csv.gz")[0] == read(lzma.compress(content), name="t.csv.xz")[0] == CLEAN
    with zipfile.ZipFile(tmp_path / "t.zip", "a") as archive:
        archive.write(tmp_path / "t.dta", "stata/t.dta")
    with pytest.raises(sp.InputError, match=r"'Data\.csv', 'stata/t\.dta' all have the columns.*sheet="):
        read(None, name="t.zip")
    assert read(None, name="t.zip", sheet="t.dta")[0] == CLEAN


def test_a_sheet_is_read_like_text_but_its_stored_numbers_are_never_ambiguous(read, tmp_path):
    rows = [["Table 1", "", ""], ["area", "x", "y"], ["Place", "Share", "Rate"], ["a", 1.234, 10], [7, "2,5 p", ":"]]
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame(CLEAN).to_excel(book, sheet_name="old", index=False)
        pd.DataFrame([*rows, ["", "", ""], ["Source: us", "", ""]]).to_excel(
            book, sheet_name="new", index=False, header=False
        )
    wanted = {"area": ["a", "7"], "x": [1.234, 2.5], "y": [10, None]}
    assert read(None, name="t.xlsx", sheet="new")[0] == read(None, name="t.xlsx", sheet=2, skip=1)[0] == wanted


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sheet": "a"}, "has no sheets"),
        ({"labels": False}, "does not apply"),
        ({"missing": {"z": 9}}, "no column 'z'"),
    ],
)
def test_an_option_that_would_do_nothing_is_refused(read, options, message):
    with pytest.raises(sp.InputError, match=message):
        read(["area,x,y", *ROWS], **options)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_blocks_change_nothing(tmp_path, tiny_blocks, end):
    """Only the last row shows that the points mark thousands, and oddities fall on the ends of blocks."""
    remarks = ["ok", '"two' + end + 'lines"', "ok", '"a;b"', *["ok"] * 40, '"stray', *["ok"] * 60]
    lines = [f"{at};{1 + at % 9}.{at:03};{remarks[at % len(remarks)]}" for at in range(999)]
    lines = ["Title", "area;y;remark", *lines[:500], ";;", *lines[500:], "999;1.000.999;ok", "", "Source: us"]
    (tmp_path / "t.csv").write_bytes(end.join(lines).encode())
    frames = list(frames_of(tmp_path / "t.csv", "population", ["area", "y"], ["area"])())
    assert len(frames) > 10
    assert pd.concat(frames)["y"].tolist() == [*(1000 * (1 + at % 9) + at for at in range(999)), 1_000_999]


def test_a_streamed_census_has_the_reading_and_notes_of_a_small_one(survey, census, tmp_path, monkeypatch, tiny_blocks):
    def regions(frame):
        return frame.assign(group=np.where(frame["area"] < "D", "NA", "Europe"), x=frame["x"].round(2))

    fitted = fit(regions(survey))
    (tmp_path / "c.csv").write_text(regions(census).to_csv(index=False, sep=";", decimal=",") + "Source: us\n")
    small = predict(fitted, tmp_path / "c.csv")
    monkeypatch.setattr(census_module, "PORTION_CELLS", 600)
    streamed = predict(fitted, tmp_path / "c.csv")
    assert_allclose(streamed.to_frame()["estimate"], estimates(regions(survey), regions(census)), equal_nan=False)
    assert (streamed.notes, streamed.settings) == (small.notes, small.settings)
    assert streamed.settings["population_file"]["columns"]["x"] == "numbers; decimal comma"
    assert any("footnotes" in note for note in streamed.notes)


def test_arrow_tables_with_an_index_or_views(survey, census, tmp_path, monkeypatch):
    wanted, table = estimates(survey, census), pa.Table.from_pandas(census.set_index("area"))
    assert_allclose(estimates(survey, table), wanted, equal_nan=False)
    pytest.importorskip("pyarrow", "21", reason="older versions of pyarrow cannot write string views to Parquet")
    pq.write_table(table.set_column(5, "area", table["area"].cast(pa.string_view())), tmp_path / "c.parquet")
    monkeypatch.setattr(census_module, "PORTION_CELLS", 600)
    assert_allclose(estimates(survey, tmp_path / "c.parquet"), wanted, equal_nan=False)


@pytest.mark.parametrize("name", ["s.csv", "s.xlsx", "s.parquet", "british.csv"])
def test_dates_are_not_categories_unless_declared(survey, tmp_path, name):
    days = pd.to_datetime(survey.index % 5, unit="D")
    dated = survey.assign(day=days.strftime("%d/%m/%Y") if name == "british.csv" else days.date)
    getattr(dated, "to_" + name.partition(".")[2].replace("xlsx", "excel"))(tmp_path / name)
    with pytest.raises(sp.InputError, match="'day' of the survey holds dates"):
        fit(tmp_path / name, "y ~ day")
    assert len(fit(tmp_path / name, "y ~ C(day)").params["beta"]) == 5


def test_a_missing_value_error_says_which_symbol_was_the_cause(survey, tmp_path):
    survey.assign(group=survey["group"].mask(survey.index < 3)).to_csv(tmp_path / "s.csv", na_rep="NA")
    with pytest.raises(sp.InputError, match=r"'group' in 3 rows.*has 'NA' in 3 rows.*missing=\[\]"):
        fit(tmp_path / "s.csv")
    assert_allclose(fit(tmp_path / "s.csv", missing="drop").params["beta"], fit(survey[3:]).params["beta"])


def test_two_spellings_of_an_area_are_merged_or_reported(survey):
    def spelt(code):
        return sp.direct(survey.assign(area=survey["area"].mask(survey.index == 0, code)), "y", area="area")

    assert spelt("A ").to_frame().equals(spelt("A").to_frame())
    assert "'A '" in spelt("A ").notes[0]
    assert "'A', 'a'" in spelt("a").notes[0]


def test_a_mistyped_category_or_sign_is_not_a_new_level(survey):
    with pytest.raises(sp.InputError, match=r"differ only in.*'mid', 'mid\.'"):
        fit(survey.assign(group=survey["group"].mask(survey.index == 0, "mid.")))
    with pytest.raises(sp.InputError, match="looks numeric but has '0-'"):
        fit(survey.assign(x=[f"{at % 5}-" for at in survey.index]))


def test_one_workbook_holds_the_survey_and_the_area_means(survey, census, tmp_path):
    means = census.assign(**{"I(x ** 2)": census["x"] ** 2}).groupby("area")[["x", "I(x ** 2)"]].mean().reset_index()
    with pd.ExcelWriter(tmp_path / "b.xlsx") as book:
        survey.to_excel(book, sheet_name="survey", index=False)
        means.to_excel(book, sheet_name="means", index=False)
    found = estimates(tmp_path / "b.xlsx", sp.AreaMeans(tmp_path / "b.xlsx"), "y ~ x + I(x**2)")
    assert_allclose(found, estimates(survey, census, "y ~ x + I(x**2)"), equal_nan=False)


def test_a_table_serves_wherever_a_path_does(survey, census, tmp_path):
    def saved(frame, name):
        frame.assign(x=[f"{value:,}" for value in frame["x"]]).to_csv(tmp_path / name, index=False)
        return sp.Table(tmp_path / name, thousands=",")

    def results(survey, census):
        model = sp.NestedError("y ~ x", area="area")
        fitted, quick = model.fit(survey), {"mse": None, "interval": None, "seed": 1}
        return [
            fitted.predict(sp.Population(census, unit="id", weights="people"), by="group", **quick).to_frame(),
            fitted.check_population(census).covariates,
            sp.direct(survey, "x", area="area").to_frame(),
            sp.study(model, census, design=sp.designs.SimpleRandom(99), runs=2, n_jobs=1, **quick).to_frame(),
        ]

    frames = [
        frame.assign(x=(frame["x"] * 1000 + 9000).astype(int), y=frame["y"].round(2)) for frame in (survey, census)
    ]
    for found, wanted in zip(results(*map(saved, frames, ["s.csv", "c.csv"])), results(*frames), strict=True):
        pd.testing.assert_frame_equal(found, wanted)
