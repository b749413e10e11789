"""Workbooks, reports, maps and displays. The user's text stays text in each."""

import json
import pickle
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pandas as pd
import pytest

import saeppl as sp
from tests.data.samples import fit, predict, tables

NAMES = ["=SUM(A1)", "<b>", "01001", "<script>alert(1)</script>", "$a$", "http://a.b", "g", "h"]
SURVEY, CENSUS = tables(areas=NAMES)
FIT = fit(SURVEY, transform="log")
AREAS, GROUPS = (
    predict(FIT, CENSUS, by=by, mse="auto", interval="normal", indicators=["mean", "gap"], threshold=9)
    for by in (None, "group")
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def shapes(tmp_path):
    def square(at, name):
        ring = [[at, 0], [at + 1, 0], [at + 1, 1], [at, 1], [at, 0]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        return {"type": "Feature", "properties": {"code": name, "rank": at}, "geometry": geometry}

    features = [square(at, name) for at, name in enumerate([*NAMES, "lake"])]
    (tmp_path / "areas.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return tmp_path / "areas.geojson"


def test_a_workbook_has_a_sheet_for_each_level_and_no_formula(tmp_path):
    AREAS.save(tmp_path / "out.xlsx", GROUPS)
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert book.sheetnames == ["area", "group", "About"]
    assert {(cell.value, cell.data_type, cell.hyperlink) for cell in book["area"]["A"][1:]} == {
        (name, "s", None) for name in NAMES
    }
    assert ("seed", "1") in book["About"].values
    for sheet, estimates in (("area", AREAS), ("group", GROUPS)):
        written = pd.read_excel(tmp_path / "out.xlsx", sheet, dtype={"area": str}, engine="openpyxl").drop(
            columns="reliability"
        )
        pd.testing.assert_frame_equal(written, estimates.to_frame(), check_dtype=False, rtol=1e-14)


@pytest.mark.parametrize("bands", [None, (0.12, 0.5)])
def test_reliability_follows_the_bands(tmp_path, bands):
    AREAS.save(tmp_path / "out.parquet", GROUPS, **({"cv_bands": bands} if bands else {}))
    table = pd.read_parquet(tmp_path / "out.parquet")
    wanted = pd.cut(table["cv"], [0, *(bands or (0.165, 0.333)), np.inf], labels=["reliable", "caution", "unreliable"])
    assert list(table["reliability"]) == list(wanted) and wanted.nunique() == 3
    assert list(table["level"]) == ["area"] * 16 + ["group"] * 6


def test_an_estimate_without_an_mse_is_never_called_reliable(tmp_path):
    predict(FIT, CENSUS).save(tmp_path / "out.parquet")
    assert set(pd.read_parquet(tmp_path / "out.parquet")["reliability"]) == {"unknown"}
    with pytest.raises(sp.InputError, match="two increasing fractions"):
        AREAS.save(tmp_path / "out.csv", cv_bands=(16.5, 33.3))


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_is_whole_and_loads_nothing(tmp_path, shapes):
    FIT.report(tmp_path / "report.html", AREAS, GROUPS, population=CENSUS, shapes=shapes)
    page = Page(text := (tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not page.tags & {"b", "link"} and text.count("<script") == 1
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    assert sum(link.startswith("data:") for link in page.links) == 11  # four maps, three plots a level, and the Q-Q
    assert {*NAMES, "Checks on the model", "Survey against population", "seed", "numpy", np.__version__} <= set(
        page.texts
    )
    assert plt.get_fignums() == []


def test_results_display_as_text_and_html():
    for result in (FIT, AREAS, FIT.diagnostics(AREAS), FIT.check_population(CENSUS)):
        assert "table" in (page := Page(result._repr_html_())).tags and not page.tags & {"script", "b"}
        assert " at 0x" not in repr(result)
    assert "<b>" in Page(AREAS._repr_html_()).texts and "<b>" in repr(AREAS)
    assert repr(pickle.loads(pickle.dumps(GROUPS))) == repr(GROUPS)


def test_each_shape_gets_its_own_areas_colour(shapes):
    values = AREAS.to_frame().query("indicator == 'gap'").set_index("area")["estimate"][NAMES]
    known, lake = AREAS.map(shapes, "gap").axes[0].collections
    np.testing.assert_allclose(known.get_facecolors(), plt.get_cmap("viridis")(plt.Normalize()(values.to_numpy())))
    assert [path.vertices[:, 0].min() for path in (*known.get_paths(), *lake.get_paths())] == list(range(9))
    with pytest.raises(sp.InputError, match="No column of the boundaries"):
        AREAS.map(shapes, key="rank")


def test_the_other_plots_show_the_tables_figures():
    table = AREAS.to_frame().query("indicator == 'mean' and n_sample > 0")
    for kind, label, columns in (
        ("direct", "Sampled area", ["direct", "estimate"]),
        ("cv", "Model", ["n_sample", "cv"]),
    ):
        line = next(line for line in AREAS.plot("mean", kind=kind).axes[0].lines if line.get_label() == label)
        np.testing.assert_allclose(line.get_xydata(), table[columns])
