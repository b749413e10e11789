import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import saeppl as sp

TABLE = pd.DataFrame({"area": list("hgfedcba"), "y": [0.1, 2, -1, 3, -2.5, 0.4, 1, -0.3], "v": np.geomspace(0.2, 4, 8)})


def fitted(effect, table=TABLE):
    return sp.FayHerriot("y ~ 1", area="area", variance="v", effect=effect).fit(table, method="reml")


@pytest.mark.parametrize(
    ("effect", "law"),
    [
        (sp.effects.Normal(), stats.norm()),
        (sp.effects.StudentT(df=9), stats.t(9)),
        (sp.effects.ShiftedExponential(), stats.expon()),
        (sp.effects.ExponentialPower(shape=4), stats.gennorm(4)),
    ],
)
def test_the_fourth_moment_is_that_of_the_linear_predictors_error(effect, law):
    fit = fitted(effect)
    check, variance, sampling = fit.diagnostics().pivot, fit.params["sigma2_u"], TABLE.set_index("area")["v"]
    shrinkage, kurtosis = sampling / (variance + sampling), float(law.stats("k"))
    # The error is B u − (1 − B) e, a sum of independent terms with these variances.
    of_u, of_e = shrinkage**2 * variance, (1 - shrinkage) ** 2 * sampling
    expected = ((3 + kurtosis) * of_u**2 + 6 * of_u * of_e + 3 * of_e**2) / (of_u + of_e) ** 2
    np.testing.assert_allclose(check.fourth_moment[expected.index], expected, rtol=1e-5)
    assert check.ruled_out == (kurtosis != 0) == ("Pivot: none" in repr(fit.diagnostics()))


def test_heavy_tails_have_no_fourth_moment():
    for effect in (sp.effects.StudentT(df=4), sp.effects.Custom(pm.StudentT, nu=3.5)):
        assert np.isposinf(fitted(effect).diagnostics().pivot.fourth_moment).all()


def test_a_fit_at_zero_is_reported():
    with pytest.warns(sp.SaepplWarning):
        diagnostics = fitted(sp.effects.ShiftedExponential(), TABLE.assign(v=100)).diagnostics()
    assert diagnostics.boundary and "on the boundary" in repr(diagnostics)
    np.testing.assert_allclose(diagnostics.pivot.fourth_moment, 9, rtol=1e-5)


def test_a_unit_level_model_has_only_the_state_of_its_fit():
    diagnostics = sp.NestedError("corn ~ corn_pixels", area="county").fit(sp.datasets.corn()[0]).diagnostics()
    assert diagnostics.pivot is None and repr(diagnostics) == "Fit: converged."
