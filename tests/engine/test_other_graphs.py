"""A fit never passes for that of another graph: stale posteriors, hierarchical priors and finished models."""

import signal
import time

import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import saeppl as sp
from saeppl.api.posterior import fingerprint
from saeppl.engine.graph.digest import digest
from saeppl.engine.graph.pooling import pooling_notes
from saeppl.engine.graph.structure import read_structure
from saeppl.runtime.interrupting import interruptible
from saeppl.solvers.binding import LazyGraph
from tests.engine.brute import fit_graph, survey

DATA = survey()


def normal(mu, y):
    pm.Normal("y", mu, pm.HalfNormal("sigma_e"), observed=y)


def declaring(beta=lambda: pm.Normal("beta", dims="term"), response=normal):
    def declare(data):
        u = pm.Normal("u", 0, pm.HalfNormal("sigma_u"), dims="area")
        response(data.x @ beta() + u[data.area] + data["w"], data.y)

    return declare


def graph_of(declare, table=DATA):
    read = sp.model(declare)("y ~ x", area="area")._read(table, "raise", sp.Design())
    return LazyGraph(declare, read, read.sample).build()


def test_the_digest_tells_graphs_apart_and_knows_one_again():
    def student(nu):
        return lambda mu, y: pm.StudentT("y", nu, mu=mu, sigma=pm.HalfNormal("sigma_e"), observed=y)

    def custom(power):
        return lambda mu, y: pm.CustomDist("y", mu, logp=lambda y, mu: -((y - mu) ** power), observed=y)

    def digests():
        graphs = [graph_of(declaring(response=one)) for one in (normal, student(3), student(4), custom(2), custom(4))]
        return [digest(graph.model) for graph in (*graphs, graph_of(declaring(), DATA.assign(w=2 * DATA["w"])))]

    first = digests()
    assert len(set(first)) == 6
    assert digests() == first


def test_a_posterior_of_an_edited_function_is_refused():
    responses = [normal]
    declare = declaring(response=lambda mu, y: responses[-1](mu, y))
    old = fit_graph(declare, DATA)
    responses.append(lambda mu, y: pm.Logistic("y", mu, pm.HalfNormal("sigma_e"), observed=y))
    attributes = {"saeppl_fit": fingerprint(old._state), "divergences": 0, "max_r_hat": 1.0}
    posterior = {"posterior": xr.Dataset({"sigma_e": (("chain", "draw"), [[1.0, 1.1]])}, attrs=attributes)}
    assert len(old.predict(DATA, posterior=posterior, draws=20, seed=1).to_frame()) == 20
    with pytest.raises(sp.InputError, match="this same model"):
        fit_graph(declare, DATA).predict(DATA, posterior=posterior)
    with pytest.raises(sp.InputError, match="no longer declares"):
        old.posterior()


def by_potential():
    beta = pm.Flat("beta", dims="term")
    pm.Potential("prior", pm.logp(pm.Normal.dist(0, pm.HalfNormal("tau")), beta))
    return beta


def by_scalars():
    tau = pm.HalfNormal("tau")
    return pt.stack([pm.Normal("beta", 0, tau), pm.Normal("slope", 0, tau)])


@pytest.mark.parametrize("beta", [by_potential, by_scalars])
def test_a_hierarchical_prior_that_makes_no_effect_is_found(beta):
    graph = graph_of(declaring(beta))
    assert "'beta' has a hierarchical prior, through 'tau'" in " ".join(pooling_notes(graph, read_structure(graph)))


def test_the_fit_and_its_estimates_say_that_nothing_is_pooled():
    with pytest.warns(sp.SaepplWarning, match="no pooling"):
        fit = fit_graph(declaring(by_potential), DATA)
    with pytest.warns(sp.SaepplWarning, match="no pooling"):
        fit.predict(DATA, mse=None, interval=None, draws=20, seed=1)


def test_a_finished_model_is_told_to_become_a_function():
    with pytest.raises(sp.InputError, match="in a function of `data`"):
        sp.model(pm.Model())


def test_an_interrupt_that_a_library_swallows_is_repeated():
    before, reached = signal.signal(signal.SIGINT, signal.default_int_handler), []
    try:
        with pytest.raises(KeyboardInterrupt), interruptible():
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                reached.append("swallowed")
            for _ in range(1000):
                time.sleep(0.01)
            reached.append("the end")
        assert reached == ["swallowed"]
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
