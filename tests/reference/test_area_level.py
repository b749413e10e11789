"""The Fay-Herriot model against R's sae 1.3 and emdi 2.2.2."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeppl as sp
from saeppl.solvers.fay_herriot.mse import SecondOrder

# From sae's mseFH: the area variance, the coefficients, and the EBLUPs and MSEs of areas 1, 15 and 43.
MILK = {
    "reml": (
        0.0185503348,
        [0.968188987, 0.132780305, 0.226946225, -0.24130104],
        [1.02197054, 1.18642471, 0.681086885],
        [0.0134602565, 0.0120312586, 0.0099036478],
    ),
    "ml": (
        0.0155175087,
        [0.967798626, 0.127875518, 0.226690887, -0.242580426],
        [1.01617324, 1.18688287, 0.684097693],
        [0.0135799384, 0.0121924874, 0.0100371315],
    ),
    "fay-herriot": (
        0.0164202637,
        [0.96790115, 0.129450185, 0.226791025, -0.242151787],
        [1.01797592, 1.18674499, 0.683160938],
        [0.0127570139, 0.0114669557, 0.00948421896],
    ),
}
METHODS = {
    "fh": "fay-herriot",
    "ampl": "adjusted-ml",
    "amrl": "adjusted-reml",
    "ampl_yl": "adjusted-ml-yl",
    "amrl_yl": "adjusted-reml-yl",
}
BACK_TRANSFORMS = {"bc_sm": "mean", "bc": "mean", "bc_crude": "crude", "naive": "naive"}


@pytest.mark.parametrize("method", MILK)
def test_milk(method):
    variance, beta, eblups, mses = MILK[method]
    model = sp.FayHerriot("expenditure ~ C(region)", area="area", variance="std_error**2")
    fit = model.fit(sp.datasets.milk(), method=method)
    table = fit.predict(interval=None).to_frame().iloc[[0, 14, 42]]
    assert_allclose([fit.params["sigma2_u"], *fit.params["beta"]], [variance, *beta], rtol=1e-7)
    assert_allclose([table["estimate"], table["mse"]], [eblups, mses], rtol=1e-7)


@pytest.fixture
def fitted(reference_data, expected):
    def fit_and_check_parameters(name):
        r = expected(name)
        data, *more = (pd.read_csv(reference_data(file)) for file in r["data"])
        data = data.merge(more[0], on=r["area"]) if more else data
        options = {}
        if r.get("transformation", "no") != "no":
            options = {"transform": "log", "back_transform": BACK_TRANSFORMS[r["backtransformation"]]}
            if r["transformation"] == "arcsin":
                options |= {"transform": "arcsine", "effective_size": "n"}
        method = r["method"].lower()
        model = sp.FayHerriot(r["formula"], area=r["area"], variance=r["vardir"], **options)
        fit = model.fit(data, method=METHODS.get(method, method))
        params, terms = r["params"], list(r["params"]["beta"])
        assert fit.params["sigma2_u"] == pytest.approx(params["sigma2_u"], rel=1e-4)
        assert_allclose(fit.params["beta"][terms], list(params["beta"].values()), rtol=1e-4)
        errors = fit.summary()["std_error"][[f"beta[{term}]" for term in terms]]
        assert_allclose(errors, list(params["beta_se"].values()), rtol=1e-4)
        if "loglik" in params and "reml" not in fit.method:  # R gives the full likelihood even under REML
            assert fit.loglik == pytest.approx(params["loglik"], abs=1e-4)
        theirs = pd.DataFrame(r["per_area"]).set_index("area").drop(r.get("unreliable_areas", []))
        return fit, fit.predict(interval=None, replicates=10, seed=1).to_frame().set_index("area"), theirs

    return fit_and_check_parameters


@pytest.mark.parametrize(
    "name",
    [
        *(f"milk_fh_{method}" for method in ("reml", "ml", "fh")),
        *(f"eusilc_fh_{method}" for method in ("reml", "ml", "ampl", "amrl", "ampl_yl", "amrl_yl", "log_reml_crude")),
    ],
)
def test_estimates_and_analytic_mses(fitted, name):
    _, ours, theirs = fitted(name)
    assert_allclose(ours.loc[theirs.index, ["estimate", "mse"]], theirs[["eblup", "mse"]], rtol=1e-4)


@pytest.mark.parametrize("form", ["naive", "bc"])
@pytest.mark.filterwarnings("ignore:A few wild refits")  # ten replicates of a rate near one
def test_arcsine(fitted, form):
    _, ours, theirs = fitted(f"eusilc_fh_arcsin_reml_{form}")
    # Where a rate is all but zero, emdi's integral is only good in absolute terms.
    assert_allclose(ours["estimate"][theirs.index], theirs["eblup"], rtol=1e-4, atol=1e-7)


def test_slud_maiti_differs_from_emdi_only_by_its_doubled_bias(fitted):
    """emdi counts the bias of the ML variance twice here, though once in its untransformed MSE.

    test_fay_herriot.py shows by simulation that once is right.
    """
    fit, ours, theirs = fitted("eusilc_fh_log_ml_sm")
    solver = fit._state.binding.solver
    without_bias = SecondOrder(solver, fit._state.psi, "reml").exponential(solver.sample)[0][:, 0]
    twice = 2 * ours["mse"] - np.asarray(without_bias)
    assert_allclose(ours["estimate"][theirs.index], theirs["eblup"], rtol=1e-4)
    assert_allclose(twice[theirs.index], theirs["mse"], rtol=1e-4)
