"""PyMC's univariate distributions as responses and as effects, and a comparison of the solver with PyMC itself.

An entry maps the linear predictor m and a positive parameter s, which is 1 in truth, to a distribution.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pymc.math import exp, sigmoid
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace
from scipy import stats

import saeppl as sp
from saeppl.engine.graph.densities import unbounded
from saeppl.engine.quadrature.integrand import Integrand
from tests.engine.brute import unwrapped

AREAS, UNITS = 25, 8
PYTHON = Mode("py", None)


def law(name, **parameters):
    return getattr(pm, name), parameters


def unnamed(entry):
    return entry[0].dist(**entry[1])


def share(s):
    return s / (s + 0.4)


def weights(s):
    return pt.stack([share(s), 1 - share(s)])


def cutpoints(s):
    return pt.stack([-s, 0.0, s])


GRID = np.linspace(-4, 4, 41)
CONTINUOUS = {
    "Normal": lambda m, s: {"mu": m, "sigma": s},
    "AsymmetricLaplace": lambda m, s: {"mu": m, "b": s, "kappa": 1.5},
    "Beta": lambda m, s: {"mu": sigmoid(m), "nu": 8 * s},
    "Cauchy": lambda m, s: {"alpha": m, "beta": s},
    "ChiSquared": lambda m, s: {"nu": 3 * exp(m)},
    "ExGaussian": lambda m, s: {"mu": m, "sigma": 0.5, "nu": s},
    "Exponential": lambda m, s: {"lam": exp(-m)},
    "Gamma": lambda m, s: {"alpha": 3 * s, "beta": 3 * s * exp(-m)},
    "Gumbel": lambda m, s: {"mu": m, "beta": s},
    "HalfCauchy": lambda m, s: {"beta": exp(m)},
    "HalfNormal": lambda m, s: {"sigma": exp(m)},
    "HalfStudentT": lambda m, s: {"nu": 4 * s, "sigma": exp(m)},
    "InverseGamma": lambda m, s: {"alpha": 4 * s, "beta": 3 * exp(m)},
    "Kumaraswamy": lambda m, s: {"a": 2 * exp(m), "b": 3 * s},
    "Laplace": lambda m, s: {"mu": m, "b": s},
    "Logistic": lambda m, s: {"mu": m, "s": s},
    "LogitNormal": lambda m, s: {"mu": m, "sigma": s},
    "LogNormal": lambda m, s: {"mu": m, "sigma": s},
    "Moyal": lambda m, s: {"mu": m, "sigma": 0.5 * s},
    "Pareto": lambda m, s: {"alpha": 3 * exp(m), "m": 0.5},
    "Rice": lambda m, s: {"nu": 2 * exp(m), "sigma": 0.5 * s},
    "SkewNormal": lambda m, s: {"mu": m, "sigma": s, "alpha": 2},
    "SkewStudentT": lambda m, s: {"mu": m, "sigma": s, "a": 3, "b": 2},
    "StudentT": lambda m, s: {"nu": 4 * s, "mu": m, "sigma": 0.7},
    "Triangular": lambda m, s: {"lower": 0, "c": sigmoid(m), "upper": 1},
    "TruncatedNormal": lambda m, s: {"mu": m, "sigma": s, "lower": -0.5, "upper": 3},
    "VonMises": lambda m, s: {"mu": m, "kappa": 4 * s},
    "Wald": lambda m, s: {"mu": exp(m), "lam": 3 * s},
    "Weibull": lambda m, s: {"alpha": 2 * s, "beta": exp(m)},
}
DISCRETE = {
    "Poisson": lambda m, s: {"mu": 2 * exp(m)},
    "Bernoulli": lambda m, s: {"logit_p": m},
    "BetaBinomial": lambda m, s: {"n": 10, "alpha": 5 * s * sigmoid(m), "beta": 5 * s * sigmoid(-m)},
    "Binomial": lambda m, s: {"n": 6, "p": sigmoid(m)},
    "Categorical": lambda m, s: {"p": pt.special.softmax(pt.stack([0 * m, m, 2 * m - s], axis=-1), axis=-1)},
    "DiscreteWeibull": lambda m, s: {"q": sigmoid(m + 1), "beta": 1.5 * s},
    "Geometric": lambda m, s: {"p": sigmoid(-m)},
    "NegativeBinomial": lambda m, s: {"mu": 2 * exp(m), "alpha": 3 * s},
}
COMPOUND = {
    "OrderedLogistic": lambda m, s: {"eta": m, "cutpoints": cutpoints(s), "compute_p": False},
    "OrderedProbit": lambda m, s: {"eta": m, "cutpoints": cutpoints(s), "compute_p": False},
    "ZeroInflatedPoisson": lambda m, s: {"psi": share(s), "mu": 3 * exp(m)},
    "ZeroInflatedBinomial": lambda m, s: {"psi": share(s), "n": 8, "p": sigmoid(m)},
    "ZeroInflatedNegativeBinomial": lambda m, s: {"psi": share(s), "mu": 3 * exp(m), "alpha": 4 * s},
    "HurdlePoisson": lambda m, s: {"psi": share(s), "mu": exp(m)},
    "HurdleNegativeBinomial": lambda m, s: {"psi": share(s), "mu": 2 * exp(m), "alpha": 3 * s},
    "NormalMixture": lambda m, s: {"w": weights(s), "mu": pt.stack([m - 1, m + 2], axis=-1), "sigma": 0.6 * s},
}
# A point mass among continuous values suits a response, but not an effect.
RESPONSE_ONLY = {
    "HurdleGamma": lambda m, s: {"psi": share(s), "alpha": 3 * s, "beta": 3 * exp(-m)},
    "HurdleLogNormal": lambda m, s: {"psi": share(s), "mu": m, "sigma": s},
}
# These have no parameter that a continuous effect could move.
EFFECT_ONLY = {
    "Uniform": lambda m, s: {"lower": -s, "upper": s},
    "Interpolated": lambda m, s: {"x_points": GRID, "pdf_points": stats.norm.pdf(GRID)},
    "DiscreteUniform": lambda m, s: {"lower": 0, "upper": 3},
    "HyperGeometric": lambda m, s: {"N": 20, "k": 8, "n": 5},
}
# PyMC has no distribution function for vectors of these, so it cannot censor or truncate them.
WITHOUT_CDF = {
    "BetaBinomial",
    "AsymmetricLaplace",
    "HalfStudentT",
    "Rice",
    "SkewNormal",
    "VonMises",
    "Categorical",
    "Bernoulli",
}
BOUNDS = {"Beta": (0.25, 0.85), "Kumaraswamy": (0.25, 0.85), "LogitNormal": (0.25, 0.85), "Triangular": (0.1, 0.9)}
BOUNDS |= {"Pareto": (0.55, 2), "ChiSquared": (1, 9), "Rice": (1, 5), **dict.fromkeys(DISCRETE, (1, 5))}
BOUNDS |= {"Geometric": (2, 6), "Wald": (0.1, 3)}


def _plain(name, parameters):
    return lambda m, s: law(name, **parameters(m, s))


def _bounded(form, name, parameters):
    lower, upper = BOUNDS.get(name, (0.4, 2.8))
    # Both sides, and each alone, take different paths through PyMC, which cannot cut a logit-normal on one.
    sides = [(lower, upper), (lower, None), (None, upper)][0 if name == "LogitNormal" else len(name) % 3]
    return lambda m, s: law(form, dist=unnamed(law(name, **parameters(m, s))), lower=sides[0], upper=sides[1])


def _mixture(*names):
    parts = [_plain(name, (CONTINUOUS | DISCRETE)[name]) for name in names]
    return lambda m, s: law(
        "Mixture", w=weights(s), comp_dists=[unnamed(part(m + shift, s)) for shift, part in enumerate(parts)]
    )


@dataclass(frozen=True)
class Case:
    role: str
    entry: object

    def declare(self, data):
        line, s = data.x @ pm.Normal("beta", 0, 5, dims="term"), pm.HalfNormal("s", 1.3)
        if self.role == "response":
            u = pm.Normal("u", 0, pm.HalfNormal("sigma"), dims="area")
            distribution, parameters = self.entry(line + u[data.area], s)
            distribution("y", **parameters, observed=data.y)
        else:
            distribution, parameters = self.entry(pt.log(s), s)
            u = distribution("u", **parameters, dims="area")
            pm.Normal("y", line + u[data.area], pm.HalfNormal("sigma"), observed=data.y)


def _cases():
    both = {name: _plain(name, one) for name, one in (CONTINUOUS | DISCRETE | COMPOUND).items()}
    responses = {name: _plain(name, one) for name, one in RESPONSE_ONLY.items()}
    for name, parameters in (CONTINUOUS | DISCRETE).items():
        if name not in WITHOUT_CDF:
            both[f"Truncated {name}"] = _bounded("Truncated", name, parameters)
            (both if name in DISCRETE else responses)[f"Censored {name}"] = _bounded("Censored", name, parameters)
    for names in [("Normal", "StudentT"), ("Gamma", "LogNormal"), ("Poisson", "NegativeBinomial")]:
        both[f"Mixture {' '.join(names)}"] = _mixture(*names)
    effects = {name: _plain(name, one) for name, one in EFFECT_ONLY.items()}
    cases = {f"response {name}": Case("response", entry) for name, entry in (both | responses).items()}
    cases |= {f"effect {name}": Case("effect", entry) for name, entry in (both | effects).items()}
    del cases["effect VonMises"]  # circular, and refused as such
    return cases


CASES = _cases()


def pymc_draws(variable, seed):
    """PyMC's own draws, in its Python mode, which compiles nothing."""
    with pytensor.config.change_flags(mode=PYTHON, cxx=""):
        return pm.draw(variable, random_seed=seed, mode=PYTHON)


def _draw(entry, m, s, seed):
    distribution, parameters = entry(pt.as_tensor(m), pt.as_tensor(np.float64(s)))
    parameters.pop("compute_p", None)
    return pymc_draws(distribution.dist(**parameters, size=len(m)), seed)


def survey(case):
    rng = np.random.default_rng(0)
    area, x = np.repeat(np.arange(AREAS), UNITS), rng.normal(size=AREAS * UNITS)
    if case.role == "response":
        y = _draw(case.entry, 0.2 + 0.3 * x + rng.normal(0, 0.5, AREAS)[area], 1, seed=1)
    else:
        y = 0.3 * x + _draw(case.entry, np.zeros(AREAS), 1, seed=1)[area] + rng.normal(0, 0.5, len(x))
    return pd.DataFrame({"area": area, "x": x, "y": y})


def fitted(case, table, **options):
    formula = "y ~ x" if case.role == "response" else "y ~ 0 + x"
    return sp.model(case.declare)(formula, area="area").fit(table, **options)


def compare(fit):
    """What differs from PyMC among the joint density, its gradient, and the draws of the effect and the response."""
    solver, psi, model = unwrapped(fit._state.binding.solver), fit._state.psi, fit.pymc_model
    integrand = Integrand(solver._functions, psi.values, solver.sample)
    effects = solver.law_given(psi, solver.sample).quantile(np.full((1, 1, 1), 0.3))[:, 0, 0]
    names = solver._functions.parameters
    density = _pymc_density(model, names, effects)
    point = {name: psi[name][0] for name in names}
    found = []
    if not np.isclose(integrand(integrand.cells, effects[None]).sum(), density(point), rtol=1e-7, atol=0):
        found.append("density")
    scores = integrand.scores(integrand.cells, effects[None], np.ones((1, AREAS)))
    for name in names:
        step = 1e-4 * np.abs(point[name]) * np.cos(np.arange(point[name].size)).reshape(point[name].shape)
        rise = (density(point | {name: point[name] + step}) - density(point | {name: point[name] - step})) / 2
        if not np.isclose((scores[name].sum(axis=0) * step).sum(), rise, rtol=1e-4, atol=1e-8):
            found.append(f"gradient in {name}")
    return found + _compare_draws(solver, psi, model, point)


def _pymc_density(model, names, effects):
    """PyMC's log-density of the effects and the data, as a function of the parameters."""
    inputs, effect = {model[name]: model[name].type() for name in names}, pt.as_tensor(effects.astype(model["u"].dtype))
    natural, jacobian, _ = unbounded(model, model["u"], effect)
    u, y = model["u"].type(), model.rvs_to_values[model["y"]]
    terms = conditional_logp({**inputs, model["u"]: u, model["y"]: y})
    total = clone_replace(terms[u].sum() + terms[y].sum() + jacobian.sum(), {u: natural}, rebuild_strict=False)
    function = pytensor.function(
        list(inputs.values()), clone_replace(total, inputs), mode=PYTHON, on_unused_input="ignore"
    )
    return lambda point: function(*(point[name] for name in names))


def _compare_draws(solver, psi, model, point, surveys=20):
    """Each survey has its own effects, so one row of each area gives independent draws."""
    ours = solver.simulate(psi, 4 * surveys, np.random.default_rng(2)).observed["y"][:, ::UNITS]
    given = {model[name]: pt.as_tensor(value).astype("float64") for name, value in point.items()}
    y = clone_replace(model["y"], given, rebuild_strict=False)
    with pytensor.config.change_flags(mode=PYTHON, cxx=""):
        theirs = pm.draw(y, 4 * surveys, random_seed=3, mode=PYTHON)[:, ::UNITS]
    return [] if stats.ks_2samp(ours.ravel(), theirs.ravel(), method="asymp").pvalue > 1e-5 else ["draws"]
