"""Models that are written in Python loops over scalars."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse, special

import ptr
from ptr.modelling import loops
from ptr.modelling.scalars import folding, shapes
from ptr.modelling.scalars.problem import ScalarProblem
from ptr.modelling.splitting import meshes
from support.compiled_models import compiled, gather, user_order
from support.nl_files import derivatives

pytestmark = pytest.mark.mpi


def take_as(monkeypatch, looped):
    for name in ("_FEWEST_CONSTRAINTS", "_FEWEST_PARTS"):
        monkeypatch.setattr(loops, name, 0 if looped else np.inf)


def shooting(stages=20, substeps=4):
    """CasADi's example of a Van der Pol oscillator."""
    model, h, z = ptr.Model(), 10 / stages / substeps, np.array([0.0, 1.0, 0.0])

    def rate(z, u):
        return np.array([(1 - z[1] ** 2) * z[0] - z[1] + u, z[0], z[0] ** 2 + z[1] ** 2 + u**2])

    for _ in range(stages):
        u = model.variables(lower=-1, upper=1)
        for _ in range(substeps):
            b = rate(z + h / 2 * (a := rate(z, u)), u)
            c = rate(z + h / 2 * b, u)
            z = z + h / 6 * (a + 2 * b + 2 * c + rate(z + h * c, u))
        model.subject_to(z[0] >= -0.25)
    model.minimize(z[2])
    return model


@pytest.mark.slow
@pytest.mark.parametrize("widest", [500, 5])
def test_single_shooting_reaches_ipopts_answer_whole_and_in_segments(widest, monkeypatch):
    monkeypatch.setattr(folding, "WIDEST", widest)
    monkeypatch.setattr(folding, "LONGEST_UNROLLED", 5)
    with ptr.solve(model := shooting()) as result:
        assert result.success and result.objective == pytest.approx(3.73296939, rel=1e-6)
        assert (result._problem._share.depth > 0) == (widest == 5)
        assert result.x.getSize() == result.multipliers.getSize() == 20
        with ptr.solve(model, start=result) as again:
            assert again.objective == pytest.approx(result.objective)


def test_rows_share_their_common_parts():
    def nodes(stages):
        with compiled(shooting(stages, 1)) as problem:
            taped = problem._share._taped
            return MPI.COMM_WORLD.allreduce(len(taped.tape._values) if taped else 0, MPI.MAX)

    assert nodes(16) < 2.2 * nodes(8)


def test_like_rows_are_one_term_and_find_their_answer():
    n, model = 300, ptr.Model()
    x = [model.variables(start=1.0) for _ in range(n)]
    rows = [model.subject_to(x[k] ** 3 + (k + 1) * x[k] == 8 + 2 * (k + 1)) for k in range(n)]
    model.maximize(sum(x))
    with compiled(model) as problem:
        evaluation = problem.elements()[0]
        assert len(evaluation.shares) == 4 and evaluation.tape is None
    with ptr.solve(model) as result:
        assert result.objective == pytest.approx(2 * n)
        assert (result[x[7]], result.multiplier(rows[7])) == pytest.approx((2, 1 / 20))


def assorted():
    """Every kind of expression, in variables of several shapes."""
    model, table = ptr.Model(), ptr.Table([0, 1, 2, 4], [1, 0, 2, 1])
    x, t = model.variables((5, 2), start=0.5, name="x"), model.variables(start=2, lower=1, name="t")
    u = [model.variables(2, upper=[3, 4], scale=2, name=f"u{k}") for k in range(4)]
    rate, i = model.parameter(0.3), model.index(5)
    model.fix(x[0], [1, 2])
    cube = ptr.Elementwise(lambda a: a**3, lambda a: 3 * a**2, lambda a: 6 * a)
    for k in range(4):
        model.subject_to(x[k + 1] == x[k] + rate**2 * t * np.sin(u[k][::-1]), name=f"step{k}")
        model.subject_to((table(x[k, 0]) * special.erf(u[k][1])).between(-k, 9), scale=5)
    model.subject_to(np.cumprod(np.tile(x[:, 1], 7) + 0.2)[-1] <= 4, np.cumsum(x**2, 0)[2] >= 0)
    model.subject_to(model.scatter_add(3, [0, 2, 2, 0, 1], x[:, 0] ** i)[::2] <= cube(t))
    pieces = np.where(x[:, 0] > 0.6, abs(x[:, 1]) ** 1.5, np.maximum(x[:, 1] ** 2, 0.4))
    products = sparse.eye(5, k=1) @ pieces + np.linalg.det(np.outer(x[1:, 0], x[1:, 1]) + np.eye(4))
    model.minimize(np.mean(products**2) + sum(one @ one for one in u) + np.stack([t, t]).prod())
    return model


@pytest.mark.parametrize("fewest", [1, 200])
def test_a_scalar_graph_has_the_derivatives_and_the_order_of_terms(fewest, monkeypatch):
    monkeypatch.setattr(shapes, "_FEWEST", fewest)
    monkeypatch.setattr(meshes, "_FEWEST_NODES", fewest)
    rng, found = np.random.default_rng(0), []
    x, y = rng.uniform(0.3, 1, 17), rng.normal(size=17)
    for looped in (False, True):
        take_as(monkeypatch, looped)
        with compiled(model := assorted()) as problem:
            assert isinstance(problem, ScalarProblem) == looped
            names = user_order(problem)
        rows = np.argsort(names[17:])
        f, g, c, jacobian, hessian = derivatives(model, x, 1.0, y[np.argsort(rows)])
        found.append((names[:17], f, g, c[rows], jacobian[rows], hessian))
    assert found[0][0] == found[1][0]
    for terms, graph in zip(found[0][1:], found[1][1:], strict=True):
        np.testing.assert_allclose(graph, terms, rtol=1e-9, atol=1e-10)


def test_rows_keep_the_order_that_checkpoints_have(monkeypatch):
    def order(looped):
        take_as(monkeypatch, looped)
        model = ptr.Model()
        x, u, z = model.variables(12), model.variables(11), model.variables((12, 2))
        model.subject_to(x[k + 1] == x[k] + u[k] ** 2 for k in range(11))
        model.subject_to([z[k + 1] == np.sin(z[k]) for k in range(11)], x[0] == 1, u <= x[1:])
        with compiled(model) as problem:
            return user_order(problem)

    assert order(True) == order(False)


def test_lookups_and_changes_between_solves():
    model = ptr.Model()
    x, target = model.variables(40, name="x"), model.parameter(np.arange(40.0))
    model.fix(x[3], 1.0)
    caps = model.subject_to(x[k] <= 30 for k in range(40))
    model.minimize(sum((x[k] - target[k]) ** 2 for k in range(40)))
    with ptr.solve(model) as result:
        assert isinstance(result._problem, ScalarProblem) and result.x.getSize() == 39
        assert result[x][[2, 3, 39]] == pytest.approx([2, 1, 30], abs=1e-4)
        assert gather(result.x)[3] == pytest.approx(4, abs=1e-4)
        assert result.multiplier(x)[3] == pytest.approx(4, abs=1e-4)
        assert result.multiplier(caps[39]) == pytest.approx(18, abs=1e-4)
        where, own = result.local(x)
        assert (result[x][where] == own).all()
        assert MPI.COMM_WORLD.allreduce(result.local_multiplier(caps[39])[1].sum()) > 17
        target.value = -1
        with ptr.solve(model, start=result) as again:
            assert again[x[39]] == pytest.approx(-1, abs=1e-4)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda model, x: model.start(x[17], np.nan), r"x17 has a start that is not finite"),
        (lambda model, x: model.subject_to(np.log(x[5] - 9) == 0, name="log"), "log"),
        (lambda model, x: model.subject_to(x[0].between(2, 1), name="gap"), "gap has bounds"),
    ],
)
def test_a_fault_is_reported_by_its_name(fault, message):
    model = ptr.Model()
    x = [model.variables() for _ in range(40)]
    model.subject_to(one >= 1 for one in x)
    fault(model, x)
    with pytest.raises(ptr.InputError, match=message):
        ptr.solve(model)


def test_a_model_in_large_arrays_keeps_its_terms():
    model = ptr.Model()
    x = model.variables(200_000)
    model.subject_to(x[k] == k for k in range(40))
    model.minimize(ptr.sum(x**2))
    assert (
        loops.looped_parts([*model._declarations.values()], model._objective, model._constraints)
        is None
    )
