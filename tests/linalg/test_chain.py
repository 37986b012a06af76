"""The KKT factors that go stage by stage, against dense linear algebra, and the option `kkt`."""

import json

import numpy as np
import pytest
from scipy import sparse

import ptr
from ptr import problems
from ptr.linalg.backends.factors import Inertia
from ptr.linalg.backends.kkt import KktSolver
from ptr.linalg.curvature import Curvature
from studies.benchmarks import cases
from support.petsc_objects import gather
from support.whole_problems import HAS_MUMPS, bench, quadratic

BY_STAGES = "LDL' by stages"


def system(states=2, stages=60, *, seen=1.0, border="", shuffled=False):
    """W and J of a linear control problem. The objective weighs the states by `seen`."""
    random, width = np.random.default_rng(states), states + 1
    rotation = 0.99 * np.linalg.qr(random.normal(size=(states, states)))[0]
    step = np.c_[rotation, random.normal(size=states)]
    here, there = (sparse.eye(stages - 1, stages, k) for k in (0, 1))
    jacobian = (sparse.kron(there, np.eye(states, width)) - sparse.kron(here, step)).toarray()
    first, n = np.eye(states, stages * width), stages * width
    ends = first - np.roll(first, n - width, axis=1) if "periodic" in border else first
    jacobian, weights = np.r_[ends, jacobian], np.tile([seen] * states + [1.0], stages)
    if "integral" in border:
        jacobian = np.r_[jacobian, random.normal(size=(1, n))]
    hessian = np.diag(weights)
    if "parameter" in border:
        jacobian = np.c_[jacobian, random.normal(size=len(jacobian))]
        hessian = np.pad(hessian, (0, 1), constant_values=1e-3)
        hessian[-1, -1] = 1.0
    order = random.permutation(len(hessian)) if shuffled else np.arange(len(hessian))
    return hessian[np.ix_(order, order)], jacobian[:, order]


def check(hessian, jacobian, *, shift=0.0, delta=0.0, free=None, lopsided=False):
    """Compares the inertia, and the solution if that is right. Returns the inertia."""
    (m, n), random = jacobian.shape, np.random.default_rng(0)
    kept = np.ones(n, dtype=bool) if free is None else free
    block = (hessian + shift * np.eye(n))[np.ix_(kept, kept)]
    whole = np.block([[block, jacobian[:, kept].T], [jacobian[:, kept], -delta * np.eye(m)]])
    values = np.linalg.eigvalsh(whole)
    expected = Inertia.of(np.sum(values < -1e-11), np.sum(np.abs(values) <= 1e-11), m)
    stated = quadratic(sparse.csr_matrix(hessian), np.zeros(n), sparse.csr_matrix(jacobian))
    with bench(stated, kkt="chain", lopsided=lopsided) as made:
        kkt, own = made.keep(KktSolver(made.nlp)), slice(*made.x().getOwnershipRange())
        kkt.load(Curvature(made.matrix(sparse.csr_matrix(hessian))), made.nlp.jacobian)
        assert kkt.factor(shift, delta, None if free is None else free[own]) is expected
        if expected is Inertia.RIGHT:
            top, bottom, d, y = random.normal(size=n), random.normal(size=m), made.x(), made.y()
            assert kkt.solve(made.x(top), made.y(bottom), d, y)
            exact = np.linalg.solve(whole, np.r_[top[kept], bottom])
            error = np.r_[gather(d)[kept], gather(y)] - exact
            assert np.linalg.norm(error) <= 1e-7 * np.linalg.norm(exact)
            assert not gather(d)[~kept].any()
        assert kkt.describe() == BY_STAGES
    return expected


@pytest.mark.mpi
class TestFactors:
    @pytest.mark.parametrize("seen", [1.0, 0.0])
    @pytest.mark.parametrize(
        "border", ["", "periodic", "integral", "parameter", "periodic integral parameter"]
    )
    def test_borders(self, border, seen):
        assert check(*system(border=border, seen=seen)) is Inertia.RIGHT

    @pytest.mark.parametrize(("states", "stages"), [(12, 20), (100, 5)])
    def test_wide_stages(self, states, stages):
        assert check(*system(states, stages)) is Inertia.RIGHT

    @pytest.mark.slow
    def test_variables_in_no_order(self):
        assert check(*system(3, 200, shuffled=True, border="parameter")) is Inertia.RIGHT

    def test_ranks_without_rows_or_variables(self):
        assert check(*system(), lopsided=True) is Inertia.RIGHT

    @pytest.mark.parametrize(("shift", "inertia"), [(0.0, "INDEFINITE"), (3.5, "RIGHT")])
    def test_negative_curvature(self, shift, inertia):
        assert check(*system(seen=-3.0, border="parameter"), shift=shift) is Inertia[inertia]

    def test_negative_curvature_that_the_constraints_exclude(self):
        hessian, jacobian = system()
        hessian[0, 0] = -50.0
        assert check(hessian, jacobian) is Inertia.RIGHT

    @pytest.mark.parametrize(("delta", "inertia"), [(0.0, "SINGULAR"), (1e-4, "RIGHT")])
    def test_a_repeated_row(self, delta, inertia):
        hessian, jacobian = system()
        repeated = np.insert(jacobian, 30, jacobian[30], axis=0)
        assert check(hessian, repeated, delta=delta) is Inertia[inertia]

    @pytest.mark.parametrize("seen", [1.0, 0.0])
    def test_variables_at_their_bounds(self, seen):
        hessian, jacobian = system(seen=seen, border="integral")
        free = np.arange(len(hessian)) % 7 != 2
        assert check(hessian, jacobian, shift=1e-3, delta=0.1, free=free) is Inertia.RIGHT


def answer(name):
    return cases.ANSWERS[name.upper(), problems.PROBLEMS[name.upper()].default_size]


@pytest.mark.mpi
@pytest.mark.parametrize("kkt", ["chain", "general"] if HAS_MUMPS else ["chain"])
@pytest.mark.slow
def test_the_option_chooses_the_factors(kkt):
    with ptr.solve(problems.build("steering"), kkt=kkt) as result:
        assert result.success and result.objective == pytest.approx(answer("steering"), rel=1e-5)
        assert (BY_STAGES in result.backend) == (kkt == "chain")


@pytest.mark.mpi
@pytest.mark.parametrize(("name", "method"), [("chain", "sqp"), ("steering", "interior-cg")])
def test_a_direct_step_replaces_long_cg(name, method):
    with ptr.solve(problems.build(name), method, kkt="chain") as result:
        assert result.success and result.objective == pytest.approx(answer(name), rel=1e-5)
        assert "direct steps" in result.backend and result.cg_iterations <= 25


@pytest.mark.mpi
@pytest.mark.slow
def test_restoration_finds_that_a_target_is_out_of_reach():
    model, stages = ptr.Model(), 300
    x, u = model.variables(stages + 1), model.variables(stages, lower=-1, upper=1)
    model.fix(x[0], 0.0)
    model.fix(x[-1], 2.0)
    model.subject_to(x[1:] == x[:-1] + u / stages)
    model.minimize(ptr.sum(u**2) / stages)
    with ptr.solve(model, "interior", kkt="chain") as result:
        assert result.status == "infeasible" and BY_STAGES in result.backend
        assert result.constraint_violation == pytest.approx(1 / stages, rel=1e-3)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["rocket", "steering"])
def test_iterations_do_not_grow_with_the_stages(name):
    counts = []
    for size in (400, 3200):
        with ptr.solve(problems.build(name, size)) as result:
            assert result.success
            counts.append(result.iterations)
    assert counts[1] <= 1.5 * counts[0]


def test_many_ranks_give_the_same_answer(launch, tmp_path):
    """Their separators are too many for the coarse system to be dense."""
    words = ("-m", "ptr.drive", "masses", "--json", tmp_path / "result.json", "-ptr_kkt", "chain")
    run = launch(6, *words)
    assert run.returncode == 0, run.stdout + run.stderr
    result = json.loads((tmp_path / "result.json").read_text())
    assert BY_STAGES in result["backend"]
    assert result["objective"] == pytest.approx(answer("masses"), rel=1e-5)
