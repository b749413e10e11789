import numpy as np
import pandas as pd
import pytest

import saeppl as sp


def test_published_tables_have_their_published_sizes():
    milk, (segments, counties) = sp.datasets.milk(), sp.datasets.corn()
    assert list(milk["region"].value_counts().sort_index()) == [7, 7, 11, 18]
    assert list(segments.groupby("county").size()) == [1, 1, 1, 2, 3, 3, 3, 3, 4, 5, 5, 6]
    assert list(counties["county"]) == list(range(1, 13))


def test_published_tables_equal_the_copies_in_r(reference_data):
    segments, counties = sp.datasets.corn()
    for ours, file, columns in (
        (sp.datasets.milk(), "milk.csv", {"area": "SmallArea", "expenditure": "yi", "std_error": "SD"}),
        (segments, "cornsoybean.csv", {"corn": "CornHec", "corn_pixels": "CornPix", "soybean_pixels": "SoyBeansPix"}),
        (
            counties,
            "cornsoybeanmeans.csv",
            {"segments": "PopnSegments", "corn_pixels": "MeanCornPixPerSeg", "soybean_pixels": "MeanSoyBeansPixPerSeg"},
        ),
    ):
        np.testing.assert_allclose(ours[list(columns)], pd.read_csv(reference_data(file))[list(columns.values())])


def test_the_simulated_survey_is_part_of_its_census():
    survey, census = sp.datasets.income()
    assert (survey["district"].nunique(), census["district"].nunique()) == (25, 30)
    assert survey["household"].is_unique
    assert len(survey.merge(census)) == len(survey)


def test_the_seed_fixes_the_simulation():
    assert sp.datasets.income(1)[0].equals(sp.datasets.income(1)[0])
    assert not sp.datasets.income(1)[0].equals(sp.datasets.income(2)[0])


def test_simulated_income_follows_a_nested_error_model_on_the_log_scale():
    _, census = sp.datasets.income()
    fit = sp.NestedError("income ~ age + C(education) + urban", area="district", transform="log").fit(census)
    assert fit.params["sigma2_e"] == pytest.approx(0.5**2, rel=0.03)
    assert fit.params["sigma2_u"] ** 0.5 == pytest.approx(0.15, abs=0.06)
    assert list(fit.params["beta"])[1:] == pytest.approx([0.006, 0.25, 0.5, 0.15], rel=0.1)
