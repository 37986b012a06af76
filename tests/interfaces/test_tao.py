"""TAO programs that run with ptr, against SciPy and against answers known in closed form."""

import ctypes
from functools import partial

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import optimize

import ptr
from ptr.runtime.library import call, has_function
from support.petsc_objects import database, fill, gather, put

pytestmark = pytest.mark.mpi

Reason = getattr(PETSc.TAO, "ConvergedReason", None) or PETSc.TAO.Reason
needs_inequalities = pytest.mark.skipif(
    not hasattr(PETSc.TAO, "setInequalityConstraints"), reason="petsc4py has them from 3.23.1"
)
needs_terms = pytest.mark.skipif(not has_function("TaoAddTerm"), reason="TAO has them from 3.25")
START = np.array([-1.2, 1.0, 0.5, 0.8])


class Products:
    def mult(self, _, v, out):
        put(self.entries @ gather(v), out)

    def multTranspose(self, _, v, out):
        put(self.entries.T @ gather(v), out)


class Program:
    """Rosenbrock's function, unless told otherwise. Every rank evaluates all of it."""

    def __init__(self):
        self.tao, self.x = PETSc.TAO().create(), PETSc.Vec().createMPI(4)
        self.made, self.calls = [self.tao, self.x], {"joint": 0, "hessian": 0}
        self.tao.setType("python")
        self.tao.setPythonType("ptr.Tao")
        self.f, self.g = optimize.rosen, optimize.rosen_der
        self.tao.setObjectiveGradient(self.joint, self.vector(np.zeros(4)))
        put(START, self.x)

    def joint(self, tao, x, g):
        self.calls["joint"] += 1
        put(self.g(gather(x)), g)
        return self.f(gather(x))

    def vector(self, values):
        self.made.append(PETSc.Vec().createMPI(len(values)))
        return put(np.array(values, float), self.made[-1])

    def matrix(self, rows, kind="aij"):
        if kind == "shell":
            matrix = PETSc.Mat().createPython((rows, 4), Products())
        else:
            matrix = PETSc.Mat().create()
            matrix.setSizes((rows, 4))
            matrix.setType(kind)
        self.made.append(matrix.setUp())
        return matrix

    def hessian(self, kind="aij"):
        def callback(tao, x, matrix, _):
            self.calls["hessian"] += 1
            store(optimize.rosen_hess(gather(x)), matrix)

        self.tao.setHessian(callback, self.matrix(4, kind))

    def constrain(self, word, values, jacobian, kind="aij"):
        rows = len(values(START))
        getattr(self.tao, f"set{word}Constraints")(
            lambda tao, x, c, function: put(function(gather(x)), c),
            self.vector(np.zeros(rows)),
            args=(values,),
        )
        getattr(self.tao, f"setJacobian{word}")(
            lambda tao, x, matrix, _: store(jacobian(gather(x)), matrix), self.matrix(rows, kind)
        )

    def solve(self):
        self.tao.solve(self.x)
        self.result, self.reason = self.tao.getPythonContext().result, self.tao.getConvergedReason()
        return gather(self.x)


def store(entries, matrix):
    if matrix.getType() == "python":
        matrix.getPythonContext().entries = entries
    else:
        fill(entries, matrix)


@pytest.fixture
def program():
    made = Program()
    yield made
    for thing in made.made:
        thing.destroy()


def sphere(x):
    return np.array([x @ x - 2])


def sphere_jacobian(x):
    return 2 * x[None, :]


def slsqp(near, *constraints, bounds=None):
    found = optimize.minimize(
        optimize.rosen,
        np.round(near, 1),
        jac=optimize.rosen_der,
        method="SLSQP",
        bounds=bounds,
        constraints=[dict(zip(("type", "fun", "jac"), one, strict=True)) for one in constraints],
        tol=1e-13,
    )
    return pytest.approx(found.x, abs=1e-5)


@pytest.mark.parametrize("kind", ["aij", "dense", "shell"])
def test_unconstrained_with_a_hessian(program, kind):
    put(np.full(4, 0.3), program.x)
    program.hessian(kind)
    assert program.solve() == pytest.approx(np.ones(4), abs=1e-7)
    assert program.reason == Reason.CONVERGED_GATOL
    assert program.calls["hessian"] > 0
    probes = 2 if kind == "aij" else 5  # gradients for the stopping test, and for the sizes
    assert program.calls["joint"] <= program.result.function_evaluations + probes


def test_separate_callbacks_chosen_by_prefixed_options(program):
    tao = PETSc.TAO().create()
    program.made.append(tao)
    tao.setOptionsPrefix("fit_")
    tao.setObjective(lambda tao, x: float(np.sum((gather(x) - [1, 2, 3, 4]) ** 4) + gather(x)[0]))
    tao.setGradient(
        lambda t, x, g: put(4 * (gather(x) - [1, 2, 3, 4]) ** 3 + [1, 0, 0, 0], g), None
    )
    chosen = {"fit_tao_type": "python", "fit_tao_python_type": "ptr.Tao"}
    with database(**chosen, fit_ptr_method="auglag", ptr_max_it=1):
        tao.setFromOptions()
        tao.solve(program.x)
    assert tao.getConvergedReason() > 0
    assert tao.getPythonContext().result.method == "auglag"
    assert gather(program.x)[0] == pytest.approx(1 - 0.25 ** (1 / 3))


@pytest.mark.parametrize("routine", [False, True])
def test_bounds(program, routine):
    lower, upper = [0.0] * 4, [0.6, PETSc.INFINITY, 2.0, 2.0]
    if routine:
        program.tao.setVariableBounds(lambda tao, low, high: (put(lower, low), put(upper, high)))
    else:
        program.tao.setVariableBounds((program.vector(lower), program.vector(upper)))
    program.hessian()
    x = program.solve()
    assert x == slsqp(x, bounds=[(0, 0.6), (0, None), (0, 2), (0, 2)])
    assert program.reason > 0
    gradient = program.tao.getGradient()[0]
    program.made.append(gradient)
    assert gather(gradient) == pytest.approx(optimize.rosen_der(x))
    assert gather(program.result.bound_multipliers) == pytest.approx(-gather(gradient), abs=1e-6)


@pytest.mark.parametrize("kind", ["aij", "dense", "shell"])
def test_the_objectives_hessian_is_not_taken_for_the_lagrangians(program, kind):
    program.hessian()
    program.constrain("Equality", sphere, sphere_jacobian, kind)
    x = program.solve()
    assert x == slsqp(x, ("eq", sphere, sphere_jacobian))
    assert (program.reason > 0, program.result.hessian_evaluations) == (True, 0)
    assert any("Hessian was not used" in note for note in program.result.notes)


def test_a_hessian_that_reads_the_dual_variables_is_taken_for_the_lagrangians(program):
    def hessian(tao, x, matrix, _):
        call("TaoGetDualVariables", tao, ctypes.byref(duals := ctypes.c_void_p()), None)
        call("VecSum", duals, ctypes.byref(y := ctypes.c_double()))
        fill(optimize.rosen_hess(gather(x)) + 2 * y.value * np.eye(4), matrix)

    program.constrain("Equality", sphere, sphere_jacobian)
    program.tao.setHessian(hessian, program.matrix(4))
    x = program.solve()
    assert x == slsqp(x, ("eq", sphere, sphere_jacobian))
    assert program.result.hessian_evaluations > 0 and program.result.iterations < 15


@pytest.mark.parametrize("kind", ["aij", "shell"])
def test_the_state_and_design_form_beside_an_equality(program, kind):
    """As in TAO's tutorials, the shells work at the last point that any callback has seen."""
    seen, tao, (first, last) = {}, program.tao, program.x.getOwnershipRange()
    sets = [[k for k in range(first, last) if k % 2 == parity] for parity in (0, 1)]
    rows, columns = ((len(own), 2) for own in sets)

    def equations(x):
        return x[::2] ** 3 + x[::2] - 2 * x[1::2]

    def slopes(x):
        return np.kron(np.diag(3 * x[::2] ** 2 + 1), [1, 0]) + np.kron(np.eye(2), [0, -2])

    class Stateful(Products):
        def __init__(self, parity):
            self.parity = parity

        entries = property(lambda self: slopes(seen["x"])[:, self.parity :: 2])

    def block(parity, sizes):
        if kind == "shell":
            return PETSc.Mat().createPython((rows, sizes), Stateful(parity)).setUp()
        return PETSc.Mat().createAIJ((rows, sizes), nnz=(2, 2))

    def differentiate(parity, _, x, matrix, *others):
        seen["x"] = gather(x)
        if kind == "aij":
            fill(slopes(seen["x"])[:, parity::2], matrix)

    program.f = lambda x: optimize.rosen(seen.update(x=x) or x)
    made = [block(0, rows), block(1, columns), PETSc.Vec().createMPI(rows)]
    made += [PETSc.IS().createGeneral(own) for own in sets]
    program.made += made
    tao.setConstraints(lambda _, x, c: put(equations(gather(x)), c), made[2])
    tao.setJacobianState(partial(differentiate, 0), made[0])
    tao.setJacobianDesign(partial(differentiate, 1), made[1])
    tao.setStateDesignIS(*made[3:])
    program.constrain("Equality", sphere, sphere_jacobian)
    x = program.solve()
    assert program.reason > 0
    assert x == slsqp(x, ("eq", equations, slopes), ("eq", sphere, sphere_jacobian))


def test_a_lagrangian_hessian_and_the_multipliers(program):
    def hessian(x, sigma, y, matrix):
        fill(sigma * optimize.rosen_hess(gather(x)) + 2 * gather(y)[0] * np.eye(4), matrix)

    program.constrain("Equality", sphere, sphere_jacobian)
    program.tao.setAttr("ptr", {"hessian": hessian, "hessian_matrix": program.matrix(4)})
    x = program.solve()
    assert x == slsqp(x, ("eq", sphere, sphere_jacobian))
    assert program.result.hessian_evaluations > 0
    y = gather(program.result.multipliers)
    assert optimize.rosen_der(x) + 2 * y * x == pytest.approx(np.zeros(4), abs=1e-6)


def test_a_constant_hessian_with_linear_constraints_stays_as_it_was(program):
    weights = 1e5 * np.arange(1.0, 5.0)
    program.f, program.g = lambda x: weights @ x**2 / 2, lambda x: weights * x
    matrix = fill(np.diag(weights), program.matrix(4))
    program.tao.setHessian(lambda *_: None, matrix)
    program.constrain("Equality", lambda x: np.array([x.sum() - 1]), lambda x: np.ones((1, 4)))
    with database(tao_ptr_linear_constraints=True):
        assert program.solve() == pytest.approx(1 / weights / np.sum(1 / weights))
    assert program.result.hessian_evaluations > 0
    assert program.result.iterations <= 4
    assert matrix.norm() == pytest.approx(np.linalg.norm(weights))


@needs_inequalities
@pytest.mark.parametrize("kind", [None, "aij", "dense", "shell"])
def test_inequalities_alone_and_with_equalities(program, kind):
    rows = np.array([[0.0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1]])
    constraints = [("ineq", lambda x: rows @ x + [0.5, 0, 5], lambda x: rows)]
    program.constrain("Inequality", *constraints[0][1:])
    if kind:
        constraints.append(("eq", sphere, sphere_jacobian))
        program.constrain("Equality", sphere, sphere_jacobian, kind)
    x = program.solve()
    assert program.reason > 0
    assert x == slsqp(x, *constraints)


def test_monitors_see_every_iterate(program):
    seen, updates = [], []
    program.tao.setMonitor(lambda tao: seen.append((tao.getSolutionStatus(), gather(program.x))))
    program.tao.setUpdate(lambda tao, iteration: updates.append(iteration))
    program.hessian()
    x = program.solve()
    iterations, objective, optimality, *_ = program.tao.getSolutionStatus()
    assert [status[0] for status, _ in seen] == updates == list(range(iterations + 1))
    assert [status[1] for status, _ in seen] == pytest.approx([optimize.rosen(x) for _, x in seen])
    assert objective == optimize.rosen(x)
    assert optimality == pytest.approx(np.abs(optimize.rosen_der(x)).max())


@pytest.mark.parametrize("name", ["gatol", "grtol", "gttol"])
def test_each_tolerance(program, name):
    program.f = lambda x: optimize.rosen(x) + 100
    program.tao.setTolerances(**{"gatol": 0, "grtol": 0, "gttol": 0, name: 1e-3})
    x = program.solve()
    scale = {"gatol": 1, "grtol": program.f(x), "gttol": np.abs(program.g(START)).max()}[name]
    assert program.reason == getattr(Reason, f"CONVERGED_{name.upper()}")
    assert 1e-7 * scale < np.abs(program.g(x)).max() <= 1e-3 * scale
    assert program.result.success


def test_constraint_tolerance(program):
    program.constrain("Equality", sphere, sphere_jacobian)
    program.tao.setTolerances(gatol=1e-1)
    program.tao.setConstraintTolerances(catol=1e-13, crtol=0)
    assert abs(sphere(program.solve())[0]) <= 1e-13
    assert program.reason > 0


def test_crtol_is_absolute_however_far_the_start(program):
    """The first violation is 7e10, of which 1e-8 is no small amount."""
    program.f, program.g = lambda x: x[1:] @ x[1:], lambda x: 2 * x * [0, 1, 1, 1]
    program.constrain(
        "Equality", lambda x: np.exp(x[:1]) - 1, lambda x: np.exp(x[0]) * np.eye(1, 4)
    )
    put(np.array([25.0, 1, 1, 1]), program.x)
    program.tao.setTolerances(gatol=1e-9)
    program.tao.setConstraintTolerances(catol=1e-8, crtol=1e-8)
    assert program.solve() == pytest.approx(np.zeros(4), abs=2e-8)
    assert program.reason > 0


@pytest.mark.parametrize(
    ("gatol", "grtol", "gttol", "catol", "crtol"),
    [(1e-2, 0, 0, 1e-9, 1), (0, 1e-2, 0, 1, 1e-9), (0, 0, 1e-2, 1, 1e-9), (0, 1, 0, 0, 1e-2)],
)
def test_taos_own_test_agrees_with_the_reason(program, gatol, grtol, gttol, catol, crtol):
    tao = program.tao
    program.constrain("Equality", sphere, sphere_jacobian)
    tao.setTolerances(gatol=gatol, grtol=grtol, gttol=gttol)
    tao.setConstraintTolerances(catol=catol, crtol=crtol)
    program.solve()
    tao.setConvergedReason(Reason.CONTINUE_ITERATING)
    call("TaoDefaultConvergenceTest", tao, None)
    assert tao.getConvergedReason() == program.reason > 0


def test_a_lower_bound_on_the_objective_ends_the_solve_but_proves_nothing(program):
    call("TaoSetFunctionLowerBound", program.tao, ctypes.c_double(10.0))
    assert 4 < optimize.rosen(program.solve()) <= 10
    assert (program.reason, program.result.status) == (Reason.CONVERGED_MINF, "interrupted")


def test_the_step_tolerance(program):
    with database(tao_steptol=0.05):
        program.solve()
    assert (program.reason, program.result.success) == (Reason.CONVERGED_STEPTOL, False)
    assert 0 < program.result.history[-1].step < 0.05


@pytest.mark.parametrize("upper", [2.0, 0.6])
def test_the_programs_norm_of_the_gradient_decides(program, upper):
    weights = np.array([1.0, 2, 3, 4]) * 1e6
    program.tao.setGradientNorm(fill(np.diag(weights), program.matrix(4)))
    program.tao.setVariableBounds((program.vector([-2] * 4), program.vector([upper, 2, 2, 2])))
    program.tao.setTolerances(gatol=1e-1, grtol=0)
    x = program.solve()
    projected = x - np.clip(x - optimize.rosen_der(x), -2, [upper, 2, 2, 2])
    norm = np.sqrt(weights @ projected**2)
    assert program.reason == Reason.CONVERGED_GATOL
    assert program.tao.getSolutionStatus()[2] == pytest.approx(norm, abs=1e-9) and norm <= 1e-1


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (True, Reason.CONVERGED_USER),
        (-1, Reason.DIVERGED_USER),
        (Reason.DIVERGED_NAN, Reason.DIVERGED_NAN),
    ],
)
def test_a_convergence_test_may_return_its_verdict(program, value, reason):
    program.tao.setConvergenceTest(lambda tao: value if tao.its == 5 else None)
    program.solve()
    assert (program.reason, program.tao.its) == (reason, 5)


def test_a_convergence_test_without_a_verdict_leaves_the_limits_and_the_tolerances(program):
    program.f = lambda x: optimize.rosen(x) + 1
    program.hessian()
    program.tao.setConvergenceTest(lambda tao: None)
    assert np.abs(optimize.rosen_der(program.solve())).max() < 1e-8 and program.reason > 0
    put(START, program.x)
    program.tao.setMaximumFunctionEvaluations(4)
    program.solve()
    assert program.reason == Reason.DIVERGED_MAXFCN


def distance_to_two(program):
    program.f, program.g = lambda x: (x - 2) @ (x - 2) / 2, lambda x: x - 2
    program.tao.setSolution(program.x)


def test_taos_differences_replace_the_programs_gradient(program):
    distance_to_two(program)
    program.tao.setObjective(lambda tao, x: program.f(gather(x)))
    program.tao.setGradient(lambda tao, x, g: x.copy(g), None)
    with database(tao_fd_gradient=True, tao_gatol=1e-5):
        program.tao.setFromOptions()
        assert program.solve() == pytest.approx(np.full(4, 2.0), abs=1e-4)


@needs_terms
@pytest.mark.parametrize("hessian", [False, True])
@pytest.mark.parametrize("scale", [1, 3])
def test_added_terms_are_part_of_the_objective(program, scale, hessian):
    distance_to_two(program)
    if hessian:
        program.tao.setHessian(lambda tao, x, H, _: fill(np.eye(4), H), program.matrix(4))
    added = {"reg_tao_term_type": "halfl2squared", "tao_term_sum_reg_scale": scale}
    with database(tao_add_terms="reg_", **added):
        program.tao.setFromOptions()
        assert program.solve() == pytest.approx(np.full(4, 2 / (1 + scale)))
    assert program.result.objective == pytest.approx(8 * scale / (1 + scale))
    assert (program.reason > 0, program.result.hessian_evaluations > 0) == (True, hessian)


@needs_terms
@pytest.mark.parametrize("epsilon", [0, 1e-3])
def test_an_l1_term_must_be_smoothed(program, epsilon):
    distance_to_two(program)
    with database(tao_add_terms="l_", l_tao_term_type="l1", l_tao_term_l1_epsilon=epsilon):
        program.tao.setFromOptions()
        if epsilon:
            assert program.solve() == pytest.approx(np.ones(4), abs=1e-5)
        else:
            assert "term of type l1" in str(raised_by(program))


def test_limits_and_a_second_solve(program):
    program.tao.setMaximumIterations(3)
    x = program.solve()
    assert program.tao.getSolutionStatus()[:2] == (3, optimize.rosen(x))
    assert program.reason == Reason.DIVERGED_MAXITS
    program.tao.setMaximumIterations(1000)
    program.tao.setMaximumFunctionEvaluations(4)
    program.solve()
    assert program.reason == Reason.DIVERGED_MAXFCN
    assert 4 < program.result.function_evaluations < 10


@pytest.mark.parametrize("setter", ["setMonitor", "setConvergenceTest"])
@pytest.mark.parametrize("reason", [Reason.CONVERGED_USER, Reason.DIVERGED_USER])
def test_the_program_can_stop_the_solve(program, setter, reason):
    getattr(program.tao, setter)(lambda tao: tao.its == 5 and tao.setConvergedReason(reason))
    program.solve()
    assert (program.reason, program.tao.its) == (reason, 5)


@pytest.mark.slow
def test_infeasible(program):
    program.constrain("Equality", lambda x: sphere(x) + 3, sphere_jacobian)
    program.solve()
    assert (program.reason, program.result.status) == (Reason.DIVERGED_USER, "infeasible")


def test_unbounded(program):
    program.f, program.g = np.sum, np.ones_like
    program.tao.setTolerances(grtol=0)
    program.solve()
    assert (program.reason, program.result.status) == (Reason.DIVERGED_USER, "unbounded")


def raised_by(program):
    """Newer versions of petsc4py raise their own error, from the Python one."""
    with pytest.raises(Exception) as caught:
        program.solve()
    error = caught.value
    while isinstance(error, PETSc.Error):
        error = error.__cause__ or error.__context__
    return error


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.tao.setAttr("ptr", {"hesian": None}), "Did you mean 'hessian'"),
        (lambda p: p.tao.setEqualityConstraints(print, p.vector([0])), "setJacobianEquality"),
        (lambda p: p.tao.setConstraints(print, p.vector([0])), "also needs setJacobianState"),
        (lambda p: p.tao.setResidual(print, p.vector([0])), "does not read setResidual"),
        (lambda p: p.tao.setJacobian(print, p.matrix(4)), "does not read setJacobian "),
        (lambda p: p.tao.setJacobianState(print, p.matrix(4)), "also needs setConstraints"),
        (lambda p: p.tao.setJacobianDesign(print, p.matrix(4)), "and setStateDesignIS"),
        (lambda p: p.tao.setJacobianEquality(print, p.matrix(1)), "setEqualityConstraints"),
        (
            lambda p: (
                p.constrain("Equality", sphere, sphere_jacobian),
                p.tao.setGradientNorm(p.matrix(4)),
            ),
            "setGradientNorm",
        ),
    ],
)
def test_bad_input(program, spoil, message):
    spoil(program)
    error = raised_by(program)
    assert isinstance(error, ptr.InputError)
    assert message in str(error)
    assert program.tao.getConvergedReason() < 0


def test_an_exception_on_one_rank_reaches_all(program):
    program.f = lambda x: 1 / PETSc.COMM_WORLD.rank
    assert isinstance(raised_by(program), ZeroDivisionError)


@pytest.mark.parametrize("sizes", [None, [1e9, 1, 1, 1]], ids=["estimated", "given"])
def test_default_tolerances_are_not_fooled_by_a_large_unit(program, sizes):
    """At the start the gradient is below TAO's `gatol`, and the objective is 0.49."""
    units = np.array([1e9, 1, 1, 1])
    program.f, program.g = (
        lambda x: ((x / units - 1) ** 2).sum(),
        lambda x: 2 * (x / units - 1) / units,
    )
    put(np.array([3e8, 1, 1, 1]), program.x)
    if sizes:
        program.tao.compose("ptr_x_scale", program.vector(sizes))
    program.tao.solve(program.x)
    assert program.tao.getConvergedReason() > 0
    assert gather(program.x) == pytest.approx(units, rel=1e-5)
