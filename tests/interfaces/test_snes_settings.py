"""What a code sets on its SNES is honoured, or refused by name.

The equation y + y³ = u + b holds point by point, so each answer minimises a scalar function.
"""

import ctypes
import re

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import optimize

import ptr
from ptr.runtime.library import INTEGER, call, get, has_function, library
from ptr.runtime.resources import Owner
from support.petsc_objects import database, gather

pytestmark = pytest.mark.mpi

POINTS, ALPHA = 6, 0.1


def optimum(b=0.0):
    """The state at each point."""
    return optimize.brentq(lambda y: y - 1 + ALPHA * (y + y**3 - b) * (1 + 3 * y**2), -2, 2)


class Code(Owner):
    def __init__(self, **options):
        self.y = self.keep(PETSc.Vec().createMPI(POINTS))
        self.u, self.snes = self.new_vector(self.y), self.keep(PETSc.SNES().create())
        self.matrix, self.forcing = self.diagonal(1.0), self.diagonal(-1.0)
        self.snes.setFunction(self.residual, self.new_vector(self.y))
        self.snes.setJacobian(self.jacobian, self.matrix)
        with database(**options):
            self.snes.setFromOptions()

    def diagonal(self, value):
        matrix = self.keep(PETSc.Mat().createAIJ((self.y.getSizes(),) * 2, nnz=1))
        matrix.assemble()
        matrix.shift(value)
        return matrix

    def constant(self, value):
        vector = self.new_vector(self.y)
        vector.set(value)
        return vector

    def residual(self, _, y, out):
        self.squares = y.array_r**2  # a SNES lets the Jacobian's callback rely on this
        out.array[:] = y.array_r + y.array_r**3 - self.u.array_r

    def jacobian(self, _, y, matrix, __, slope=3):
        with Owner() as owner:
            (entries := owner.new_vector(y)).array[:] = 1 + slope * self.squares
            matrix.setDiagonal(entries)

    def problem(self, **more):
        def objective(y, u):
            return (np.sum((gather(y) - 1) ** 2) + ALPHA * u.dot(u)) / 2

        def gradient(y, u, gy, gu):
            gy.array[:], gu.array[:] = y.array_r - 1, ALPHA * u.array_r

        parts = {"objective": objective, "gradient": gradient}
        parts["control_jacobian_matrix"] = self.forcing
        return ptr.SnesProblem(self.snes, self.y, self.u, **parts | more)

    def assert_solves(self, b=0.0, **more):
        with ptr.solve(self.problem(**more)) as result:
            assert result.success
            assert gather(self.y) == pytest.approx(np.full(POINTS, optimum(b)), abs=1e-5)
            return " ".join(result.notes)


@pytest.mark.parametrize(
    "options",
    [
        {"snes_lag_jacobian": 3},
        {"snes_lag_jacobian": -2},
        {"snes_lag_jacobian": 2, "snes_lag_jacobian_persists": True},
        {"snes_lag_preconditioner": -2},
        {"snes_ksp_ew": True},
        {"snes_fd": True},
        {"snes_type": "vinewtonrsls"},
        {"snes_max_it": 1, "snes_rtol": 0.5, "ksp_rtol": 0.9, "ksp_atol": 1},
        {"npc_snes_type": "nrichardson", "snes_npc_side": "right"},
        {"ksp_diagonal_scale": True},
    ],
    ids=str,
)
def test_shortcuts_of_the_codes_own_solve_do_not_move_the_optimum(options):
    with Code(**options) as code:

        def settings():
            lags = [
                get(f"SNESGetLag{of}", code.snes, INTEGER) for of in ("Jacobian", "Preconditioner")
            ]
            return lags, code.snes.getUseEW()

        code.u.set(0.01)
        code.snes.solve(None, code.y)
        before = settings()
        code.assert_solves()
        assert settings() == before


def test_the_right_side_is_the_given_one_or_else_that_of_the_last_solve():
    with Code() as code:
        assert "give that b as `rhs`" in code.assert_solves()
        assert "rhs" not in code.assert_solves(0.5, rhs=code.constant(0.5))
        code.snes.solve(code.constant(3.0), code.y)
        assert "the b of the SNES's last solve" in code.assert_solves(3.0)
        code.assert_solves(0.5, rhs=0.5)
        code.assert_solves(rhs=0)


@pytest.mark.parametrize("solved", [False, True])
def test_the_control_may_be_the_right_side(solved):
    with Code() as code:
        source = code.u

        def residual(snes, y, out):
            code.residual(snes, y, out)
            out.axpy(1.0, source)

        code.snes.setFunction(residual, code.new_vector(code.y))
        if solved:
            code.snes.solve(source, code.y)
        code.assert_solves(**{} if solved else {"rhs": source})


def test_a_point_outside_the_residuals_domain_is_not_accepted():
    with Code() as code:

        def residual(snes, y, out):
            code.residual(snes, y, out)
            if y.max()[1] > optimum() + 0.05:
                out.zeroEntries()
                call("SNESSetFunctionDomainError", snes)

        code.snes.setFunction(residual, code.new_vector(code.y))
        code.assert_solves()


def picard(code):
    code.unused = ctypes.CFUNCTYPE(ctypes.c_int)(lambda: 0)
    call("SNESSetPicard", code.snes, None, code.unused, code.matrix, code.matrix, code.unused, None)


def bounds_by_a_routine(code):
    @ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 3)
    def compute(_, lower, upper):
        for side, value in ((lower, -PETSc.INFINITY), (upper, 0.5)):
            library().VecSet(ctypes.c_void_p(side), ctypes.c_double(value))
        return 0

    code.routine = compute
    call("SNESVISetComputeVariableBounds", code.snes, compute)


def null_space(code):
    code.matrix.setNullSpace(code.keep(PETSc.NullSpace().create(constant=True)))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: c.snes.setVariableBounds(c.constant(0), c.constant(0.5)), "variable bounds"),
        (bounds_by_a_routine, "variable bounds"),
        (lambda c: (c.snes.setType("vinewtonssls"), bounds_by_a_routine(c)), "variable bounds"),
        (picard, "SNESSetPicard"),
        (lambda c: c.snes.setJacobian(c.jacobian, c.matrix, args=(1,)), "not its residual's"),
        (lambda c: c.snes.setUpdate(print), "SNESSetUpdate"),
        (lambda c: call("SNESSetGridSequence", c.snes, INTEGER(1)), "-snes_grid_sequence"),
        (lambda c: c.snes.setType("ksptransposeonly"), "ksptransposeonly"),
        (null_space, "MatSetNullSpace"),
        *[(lambda c: c.snes.setType("newtonal"), "newtonal")]
        * has_function("SNESNewtonALSetFunction"),
    ],
)
def test_another_equation_is_refused_by_name_and_nothing_is_lost(spoil, message):
    with Code(snes_lag_jacobian=3) as code:
        code.u.set(2.0)
        spoil(code)
        with pytest.raises(ptr.InputError, match=re.escape(message)):
            ptr.solve(code.problem())
        assert (gather(code.u).tolist(), code.y.norm()) == ([2] * POINTS, 0)
        assert get("SNESGetLagJacobian", code.snes, INTEGER) == [3]


def test_a_right_side_of_another_size_is_refused():
    with Code() as code, pytest.raises(ptr.InputError, match="`rhs` has shape"):
        ptr.solve(code.problem(rhs=np.zeros(100)))


def test_the_derivative_checker_reports_an_approximate_jacobian():
    with Code() as code:
        code.y.set(1.0)
        code.snes.setJacobian(code.jacobian, code.matrix, args=(1,))
        assert not ptr.check_derivatives(code.problem()).ok
