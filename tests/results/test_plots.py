import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import saeppl as sp
from saeppl.results.plots.intervals import ranked_intervals


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def table_of(areas):
    estimate = np.random.default_rng(0).normal(size=len(areas))
    n_sample = np.arange(len(areas)) % 3
    columns = {"estimate": estimate, "lower": estimate - 1, "upper": estimate + 2, "n_sample": n_sample}
    direct = np.where(n_sample > 0, estimate + 0.5, np.nan)
    return pd.DataFrame({"area": areas, "indicator": "mean", **columns, "direct": direct})


def points(axes, label):
    return next(line for line in axes.lines if line.get_label() == label).get_xydata()


def test_each_point_and_bar_is_level_with_its_own_label():
    table = table_of([f"area {number}" for number in range(12)])
    (axes,) = ranked_intervals(table, 0.9).axes
    area_at = {label.get_position()[1]: label.get_text() for label in axes.get_yticklabels()}
    by_area = table.set_index("area")
    assert [area_at[rank] for rank in range(1, 13)] == list(table.sort_values("estimate")["area"])
    for label, rows in (("Sampled area", by_area["n_sample"] > 0), ("Unsampled area", by_area["n_sample"] == 0)):
        assert {area_at[y]: x for x, y in points(axes, label)} == by_area.loc[rows, "estimate"].to_dict()
    bars = {area_at[a[1]]: [a[0], b[0]] for lines in axes.collections for a, b in lines.get_segments()}
    assert bars == by_area[["lower", "upper"]].T.to_dict("list")
    assert axes.figure.legends[0].get_title().get_text() == "Bars are 90% intervals"


def test_thousands_of_areas_fit_a_page_with_the_two_kinds_apart():
    figure = ranked_intervals(table_of(range(3000)), 0.95)
    sampled, unsampled = points(figure.axes[0], "Sampled area"), points(figure.axes[0], "Unsampled area")
    assert (len(sampled), len(unsampled)) == (2000, 1000)
    assert unsampled[:, 1].max() < sampled[:, 1].min()
    assert figure.get_figheight() < 8


def test_labels_are_not_read_as_mathematics():
    figure = ranked_intervals(table_of([r"$\nonsense$", "b", "c"]).assign(indicator="$^$"), 0.95)
    figure.canvas.draw()  # raises if either is parsed
    assert figure.axes[0].get_title() == "$^$"


def test_estimates_plot_one_indicator_or_all_even_without_intervals():
    segments, counties = sp.datasets.corn()
    fit = sp.NestedError("corn ~ corn_pixels", area="county").fit(segments)
    means = sp.AreaMeans(counties, size="segments")
    estimates = fit.predict(means, indicators=["total", "mean"], mse=None, interval=None, seed=1)
    assert [axes.get_title() for axes in estimates.plot().axes] == ["total", "mean"]
    figure = estimates.plot("mean")
    figure.canvas.draw()
    assert [axes.get_title() for axes in figure.axes] == ["mean"]
    assert figure.legends[0].get_title().get_text() == ""
    with pytest.raises(sp.InputError, match="Did you mean 'mean'"):
        estimates.plot("means")


def test_without_sample_sizes_the_cv_plot_ranks_areas_by_their_direct_cv():
    milk = sp.datasets.milk()
    fit = sp.FayHerriot("expenditure ~ C(region)", area="area", variance="std_error**2").fit(milk)
    ranks, cvs = fit.predict(interval=None, seed=1).plot(kind="cv").axes[0].lines[0].get_data()
    np.testing.assert_allclose(cvs[np.argsort(ranks)], np.sort(milk["std_error"] / milk["expenditure"])[::-1])
