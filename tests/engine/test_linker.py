"""Linked graphs give what PyTensor gives, and so does the compiled engine."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import vectorize_graph
from scipy import stats

import saeppl as sp
from saeppl.engine.linker import agreement, aligned, batched_ops, numpy_ops
from saeppl.engine.linker.aligned import AlignedGenerator
from saeppl.engine.linker.program import Program
from tests.engine.catalogue import CASES, PYTHON, fitted, survey

X = np.array([-2.0, -0.5, 0.0, 1.5, 3.0])


def run(function, *values, rng=None):
    inputs = [pt.tensor(dtype=value.dtype.name, shape=(None,) * value.ndim) for value in values]
    return Program(dict(enumerate(inputs)), [function(*inputs)])(values.__getitem__, rng)[0]


@pytest.fixture
def nothing_compiled(monkeypatch):
    for module in (agreement, numpy_ops):
        monkeypatch.setattr(module, "compiled_operation", lambda node: pytest.fail(f"{node.op} was compiled"))


def test_crossed_bounds_clip_as_in_pytensor(nothing_compiled):
    assert run(lambda x: pt.clip(x, 0, x), X).tolist() == [0, 0, 0, 1.5, 3]


def test_a_wrong_elementwise_rule_is_replaced(monkeypatch):
    monkeypatch.setitem(numpy_ops._SCALAR, "Clip", np.clip)
    assert run(lambda x: pt.clip(x, 0, x), X).tolist() == [0, 0, 0, 1.5, 3]


def test_a_wrong_rule_for_arrays_is_replaced_and_can_be_pickled(monkeypatch):
    monkeypatch.setitem(numpy_ops._REDUCTIONS, "Max", np.min)
    x = pt.vector()
    program = Program({"x": x}, [x.max()])
    assert program(lambda _: X) == [3]
    assert cloudpickle.loads(cloudpickle.dumps(program))(lambda _: -X) == [2]


def test_a_wrong_sampler_is_replaced(monkeypatch):
    monkeypatch.setitem(aligned.SAMPLERS, "BernoulliRV", lambda rng, p, size: np.zeros(size))
    draws = run(pm.Bernoulli.dist, np.full(4000, 0.5), rng=np.random.default_rng(0))
    assert abs(draws.mean() - 0.5) < 5 * 0.5 / np.sqrt(4000)


def test_a_users_operation_is_not_taken_for_its_namesake():
    class Softplus(ps.UnaryScalarOp):
        name = "doubling"

        def output_types(self, types):
            return types

        def resolve_dtypes(self, dtypes):
            return dtypes, dtypes

        def impl(self, x):
            return 2 * x

    assert run(pt.elemwise.Elemwise(Softplus()), X).tolist() == (2 * X).tolist()


@pytest.mark.parametrize(
    "function",
    [
        lambda table, index: table[index[0], 1:],
        lambda table, index: table[index],
        lambda table, index: table[index, index[::-1]],
        lambda table, index: pt.inc_subtensor(table[index], table[0, 0]),
        lambda table, index: pt.set_subtensor(table[index[0]], table[1]),
        lambda table, index: pt.split(pt.concatenate([table, table**2], axis=1), [2, 4], n_splits=2, axis=1)[1],
        lambda table, index: pt.alloc(table[0], 2, 3).reshape((6,)),
    ],
)
def test_batched_operations_match_a_loop_over_the_members(function, nothing_compiled):
    rng = np.random.default_rng(0)
    tables, indices = rng.normal(size=(7, 3, 3)), rng.integers(-3, 3, (7, 2))
    table, index = pt.matrix(shape=(3, 3)), pt.vector(dtype="int64", shape=(2,))
    one = pytensor.function([table, index], function(table, index), mode=PYTHON, on_unused_input="ignore")
    batches = {table: pt.tensor(shape=(None, 3, 3)), index: pt.tensor(dtype="int64", shape=(None, 2))}
    program = Program(dict(enumerate(batches.values())), [vectorize_graph(function(table, index), batches)])
    assert np.array_equal(program([tables, indices].__getitem__)[0], list(map(one, tables, indices)))


def test_a_batched_operation_with_no_rule_is_compiled(monkeypatch):
    monkeypatch.delitem(batched_ops._RULES, "MakeVector")
    x, xs = pt.scalar(), pt.vector()
    (pairs,) = Program({"x": xs}, [vectorize_graph(pt.stack([x, -x]), {x: xs})])(lambda _: X)
    assert np.array_equal(pairs, np.c_[X, -X])


@pytest.mark.filterwarnings("ignore:Scan return signature")  # PyMC 5 itself calls scan in the old way
@pytest.mark.parametrize(
    ("base", "parameter", "bounds", "law"),
    [
        (pm.Poisson.dist, 0.02, (1, np.inf), stats.poisson(0.02)),
        (pm.Poisson.dist, 3.0, (9, 12), stats.poisson(3)),
        (lambda mu: pm.Wald.dist(mu, 1), 1.0, (6.0, np.inf), stats.invgauss(1)),
    ],
)
def test_a_truncation_that_rejects_most_draws_keeps_its_mean(base, parameter, bounds, law):
    truncated = lambda value: pm.Truncated.dist(base(value), *bounds)  # noqa: E731
    draws = run(truncated, np.full(20_000, parameter), rng=np.random.default_rng(0))
    mean = law.expect(lb=bounds[0], ub=min(bounds[1], 200), conditional=True)
    assert bounds[0] <= draws.min() <= draws.max() <= bounds[1]
    assert abs(draws.mean() - mean) < 5 * draws.std() / np.sqrt(len(draws))


def test_parameters_that_pytensor_refuses_are_not_simulated_in_silence():
    with pytest.warns(sp.SaepplWarning, match="outside its range"):
        run(pm.Poisson.dist, X, rng=np.random.default_rng(0))


def test_copies_share_numbers_only_along_the_rows():
    draws = AlignedGenerator(0, copies=2, run=3).normal(size=(6, 2))
    assert len(np.unique(draws)) == 12


@pytest.mark.slow
def test_the_compiled_engine_gives_the_same_fit_and_predictions():
    case = CASES["response Censored Normal"]
    table = survey(case)
    linked, compiled = (fitted(case, table, engine=engine) for engine in ("graph", "compiled"))
    assert (compiled.engine, compiled.converged) == ("compiled", True)
    assert compiled.loglik == pytest.approx(linked.loglik, abs=1e-7)
    assert compiled.summary().to_numpy() == pytest.approx(linked.summary().to_numpy(), rel=1e-4)
    first, second = (
        fit.predict(table, mse="conditional", interval=None, draws=400, seed=1).to_frame() for fit in (linked, compiled)
    )
    assert (np.abs(first["estimate"] - second["estimate"]) < 5 * np.sqrt(2 * first["mse"] / 400)).all()
