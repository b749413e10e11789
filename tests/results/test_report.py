"""The report as a reader meets it: its words, its figures, and its tables in a real browser."""

import html
import re
import shutil
from dataclasses import replace
from datetime import date

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import saeppl as sp
from saeppl.results.plots import fonts
from saeppl.results.report.glossary import TERMS
from tests.data.samples import fit, predict, tables

NAMES = ["Évora", "area 10", "area 9", "<script>alert(1)</script>", "$title", "01001", "Ελλάδα", "h"]
SURVEY, CENSUS = tables(areas=NAMES)
FIT = fit(SURVEY, transform="log")
ASKED = {"mse": "auto", "interval": "normal", "indicators": ["mean", "headcount"], "threshold": {"low": 9.125}}
AREAS, NATION = (predict(FIT, CENSUS, by=by, **ASKED) for by in (None, "all"))

pytestmark = pytest.mark.filterwarnings("ignore:.*seem to come from one survey")  # the changes here reuse it


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    FIT.report(path := tmp_path_factory.mktemp("report") / "report.html", AREAS, NATION)
    return path


def section(path, title):
    return path.read_text(encoding="utf-8").split(f"<h2>{title}")[1].split("</section>")[0]


def test_it_opens_with_the_facts_the_findings_and_the_caveats(path):
    assert re.findall("<h2>(.*?)</h2>", path.read_text(encoding="utf-8"))[:3] == ["Summary", "Main findings", "Caveats"]
    summary, findings = (html.unescape(section(path, title)) for title in ("Summary", "Main findings"))
    for fact in (
        "poverty rate at the low line",
        "The low line is 9.125.",
        f"{len(SURVEY)} rows",
        str(date.today().year),
    ):
        assert fact in summary
    rates, nation = (one.to_frame().query("indicator == 'headcount_low'") for one in (AREAS, NATION))
    top = rates.loc[rates["estimate"].idxmax()]
    assert (
        f"highest estimate is {top['estimate']:.1%} (95% interval {top['lower']:.1%} to {top['upper']:.1%})" in findings
    )
    assert f"For the whole population it is {nation['estimate'].item():.1%}" in findings
    assert f"did not reach {(rates['n_sample'] == 0).sum()} area" in section(path, "Caveats")


def test_each_column_has_one_format_and_poor_figures_are_marked(path):
    text = section(path, "Estimates by area")
    for body in re.findall("<tbody>(.*?)</tbody>", text, re.DOTALL)[1:]:
        rows = [re.findall("<td>(.*?)</td>", row) for row in body.strip().split("\n")]
        assert sorted(html.unescape(row[0]) for row in rows) == sorted(NAMES)
        for column in list(zip(*rows, strict=True))[1:]:
            assert len({len(cell.partition(".")[2]) for cell in column if cell != "-"}) == 1
    assert text.count('<tr class="unreliable">') == (AREAS.to_frame()["cv"] > 0.333).sum() > 0


def test_it_explains_the_terms_that_it_uses_and_no_others(path):
    explained = set(map(html.unescape, re.findall("<dt>(.*?)</dt>", section(path, "What the terms mean"))))
    assert {"CV", "Root MSE", "Interval", "Direct estimate", "Parameter", "Q-Q plot", "Seed"} <= explained < set(TERMS)
    assert not explained & {"Moran's I", "Benchmark", "Posterior"}


def test_a_change_between_surveys_has_its_own_words(tmp_path):
    FIT.report(tmp_path / "change.html", sp.change(AREAS, AREAS))
    assert "rose in 0 areas and fell in 0" in section(tmp_path / "change.html", "Main findings")


def opening(tmp_path, *results, fitted=FIT):
    fitted.report(path := tmp_path / "report.html", *results)
    return html.unescape(path.read_text(encoding="utf-8").split("<h2>Estimates")[0])


def test_a_change_in_a_rate_is_in_points_and_names_each_line(tmp_path):
    lines = [{"low": 9.125, "high": 10.0, "old": 8.0}, {"low": 9.125, "high": 12.5, "new": 7.0}]
    change = sp.change(*(predict(FIT, CENSUS, **ASKED | {"threshold": own}) for own in lines))
    text = opening(tmp_path, change, NATION)
    assert change.settings["threshold"] == {"low": 9.125, "high": "10, then 12.5"}
    assert "The low line is 9.125. The high line differs between the surveys: 10, then 12.5.<" in text
    highest = change.to_frame().query("indicator == 'headcount_high'")["estimate"].max()
    assert f"highest estimate is {100 * highest:.1f} percentage points" in text
    assert "For the whole population it is" not in text, "the nation's level is not its change"
    assert f"The two surveys have {len(SURVEY)} rows each." in text and "Neither survey reached 1 area" in text


def test_a_misfit_is_marked_in_a_change_too(tmp_path):
    failed = replace(
        AREAS, _model_check=pd.DataFrame({"misfit": [True, False, True]}, ["mean", "headcount_low", "gini"])
    )
    change = sp.change(failed, AREAS)
    assert "closely enough to give the mean by area. " in opening(tmp_path, change)
    assert section(tmp_path / "report.html", "Estimates by area").count('<tr class="misfit">') == len(NAMES)
    change.save(tmp_path / "change.csv")
    grades = pd.read_csv(tmp_path / "change.csv").groupby("indicator")["reliability"].agg(set)
    assert grades.to_dict() == {"mean": {"misfit"}, "headcount_low": {"not graded"}}


def test_a_users_indicator_is_not_taken_for_a_poverty_measure_at_a_named_line(tmp_path):
    text = opening(tmp_path, predict(FIT, CENSUS, indicators={"gap_top": lambda y: y.max() - y.mean()}))
    assert "the gap_top" in text and "poverty" not in text and "%" not in text.split("<h2>Summary")[1]


def test_the_national_figure_of_a_panel_is_that_of_the_last_time(tmp_path):
    rng = np.random.default_rng(0)
    panel = pd.DataFrame({"area": np.repeat(range(12), 3), "year": [2018, 2019, 2020] * 12, "v": 0.3, "people": 10})
    panel["y"] = panel["year"] - 2010 + 3 * rng.normal(size=12).repeat(3) + rng.normal(size=36)
    fitted = sp.FayHerriot("y ~ year", area="area", variance="v", time="year").fit(panel.drop(index=0))
    population = sp.Population(panel, weights="people")
    areas, nation = (predict(fitted, population, by=by) for by in (None, "all"))
    text = opening(tmp_path, areas, nation, fitted=fitted)
    assert "12 areas by area and the whole population" in text and "1 area at one or more of the times" in text
    assert f"are for 2020. For the whole population it is {nation.to_frame()['estimate'].iloc[-1]:.1f}" in re.sub(
        r"(\.\d)\d", r"\1", text
    )


@pytest.mark.slow
def test_a_browser_sorts_searches_and_prints_it(path, tmp_path):
    api = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    rates = AREAS.to_frame().query("indicator == 'mean'").sort_values("estimate")
    with api.sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium) as browser:
        page, events = browser.new_page(offline=True), []
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda happened: events.append(happened))
        page.goto(path.as_uri())
        table = page.locator(".scroll").first

        def shown():
            return table.locator("tbody tr:visible td:first-child").all_inner_texts()

        for order in (1, -1):
            table.get_by_role("button", name="estimate").click()
            assert shown() == list(rates["area"])[::order]
        table.get_by_role("button", name="area").click()
        assert shown().index("area 9") < shown().index("area 10")
        page.get_by_role("searchbox").first.fill("evo")
        assert shown() == ["Évora"]
        page.emulate_media(media="print")
        assert len(shown()) == len(NAMES) and not page.get_by_role("searchbox").count() and not events


def drawn(names):
    survey, census = tables(areas=[f"{names} {at}" for at in range(8)])
    figure = predict(fit(survey), census).plot()
    figure.canvas.draw()
    labels = figure.axes[0].get_yticklabels()
    plt.close(figure)
    return labels


def test_a_name_is_drawn_in_another_font_if_the_usual_one_lacks_its_letters():
    # Matplotlib's own STIX fonts have this letter, and DejaVu Sans does not.
    label = drawn("ᶊ")[0]
    assert "ᶊ" in label.get_text() and len(label.get_fontfamily()) == 2


def test_letters_that_no_font_has_bring_one_warning(monkeypatch):
    monkeypatch.setattr(fonts, "_installed", lambda: iter(()))
    with pytest.warns(sp.SaepplWarning, match="No font on this machine") as caught:
        label = drawn("ঢাকা")[0]
    assert len(caught) == 1 and label.get_text().startswith("□□□□")


def test_a_misfit_of_the_nation_alone_is_named_so_and_an_unsampled_extreme_is_marked(tmp_path):
    check = NATION._model_check.assign(misfit=[True, False])
    table = AREAS.to_frame()
    areas = replace(AREAS, _table=table.assign(estimate=table["estimate"] + 1e3 * (table["n_sample"] == 0)))
    FIT.report(path := tmp_path / "report.html", areas, replace(NATION, _model_check=check))
    assert "to give the mean for the whole population." in section(path, "Caveats")
    findings = section(path, "Main findings")
    assert findings.count("failed its check for that figure") == 1 and "which the survey did not reach" in findings
    assert "area_spread" in section(path, "Estimates for the whole population")


def test_a_change_from_households_to_people_warns():
    people = replace(AREAS, settings={**AREAS.settings, "population_options": {"weights": "people"}})
    with pytest.warns(sp.SaepplWarning, match="counts people and the other rows"):
        sp.change(AREAS, people)
