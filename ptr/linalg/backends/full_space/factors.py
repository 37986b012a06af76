"""The Krylov method, in the place of a factorisation, and what it may spend."""

import math
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.factors import Diagonals, Factors, Inertia
from ptr.linalg.backends.full_space.preconditioner import Preconditioner
from ptr.linalg.backends.krylov import Krylov
from ptr.linalg.backends.mumps import MumpsFailure
from ptr.model.nlp import Nlp
from ptr.runtime.matrices import Product, shell
from ptr.runtime.vectors import Array, dots, plain, sums

# Relative errors, in the energy norm: of a predictor, and of a step.
_ROUGH, _ACCURATE = 1e-2, 1e-5
_USABLE = 1e-1  # a step with this error still gains a digit
_HIDDEN = 3e-3  # of the right-hand side: a PDE's true residual stays below this
_SMOOTHINGS, _CONTRACTION = 3, 0.5  # the most cycles, and what each must gain
# So many iterations that keep so much of a residual, below this share of the largest, met rounding.
_PLATEAU, _STAGNANT, _ROUNDED = 4, 0.95, 1e-12
_REFINEMENTS = 1  # a fresh start from such a solution gains as many digits again
# GMRES keeps as many vectors as fit into 400 MB on a rank, since a restart forgets the outliers.
_SHORTEST_RESTART, _LONGEST_RESTART, _BASIS_ENTRIES = 30, 200, 5e7
_PATIENCE = 40  # iterations without a digit: with negative curvature, GMRES stagnates
_SLOW = 25  # iterations: exact solves with the operator would have needed fewer
_FIRST_TURN = 32  # iterations: a preconditioner that suits the problem needs fewer
_FEWEST, _MOST = 100, 600  # iterations that one solve may take, however the costs compare
_ANALYSIS = 2  # factorisations: what MUMPS's ordering costs, which turning to it must repay
_RENAMED = (3, 26)  # this PETSc warns of the older name of an option
_ORTHOGONALISER = "orthogonalization" if PETSc.Sys.getVersion() >= _RENAMED else "gmres"
_REASONS = PETSc.KSP.ConvergedReason
_INDEFINITE = (_REASONS.DIVERGED_INDEFINITE_MAT, _REASONS.DIVERGED_INDEFINITE_PC)


class FullSpace(Factors):
    """GMRES on the preconditioned system, or CG if there are no rows.

    The preconditioned residual is nearly the error, so it is measured in the energy norm. That
    holds each variable to an accuracy in proportion to its distance from its bounds.
    """

    iterative = True

    def __init__(self, nlp: Nlp, preconditioner: Preconditioner, worth: float) -> None:
        """A factorisation is `worth` that many iterations, or infinitely many if there is none."""
        self._run, self._preconditioner, self._worth = nlp.run, self.keep(preconditioner), worth
        self._n, self._definite = nlp.variables.getLocalSize(), not nlp.m
        self._top, self._d = self.new_vector(nlp.variables), self.new_vector(nlp.variables)
        self._bottom, self._y = self.new_vector(nlp.rows), self.new_vector(nlp.rows)
        self._b = self.keep(plain((self._n + nlp.rows.getLocalSize(), None), nlp.run.comm))
        self._x, self._guess, self._work = (self.new_vector(self._b) for _ in range(3))
        self._debt, self._spent, self._longest = 0.0, 0, 0
        self._largest, self._recent = 0.0, [math.inf]  # residuals, since the last `factor`
        self._most = int(min(max(_ANALYSIS * worth, _FEWEST), _MOST))
        self._turn = _FIRST_TURN if preconditioner.operator else self._most
        settings: dict[str, Any] = {"ksp_max_it": self._most}
        product: Product = self._preconditioned_product
        inverse, self._size = None, 0.0
        if self._definite:
            product, inverse = self._product, self._precondition
            settings |= {"ksp_type": "cg", "ksp_norm_type": "natural"}
        else:
            fitting = _BASIS_ENTRIES * nlp.run.comm.size / (nlp.n + nlp.m)
            restart = int(np.clip(fitting, _SHORTEST_RESTART, _LONGEST_RESTART))
            settings |= {"ksp_type": "gmres", "ksp_gmres_restart": restart, "pc_type": "none"}
            # Active bounds give eigenvalues up to 1e8, at which one pass loses orthogonality.
            settings[f"ksp_{_ORTHOGONALISER}_cgs_refinement_type"] = "refine_ifneeded"
        self._solver = self.keep(Krylov(nlp.run, "full_space_", settings, preconditioner=inverse))
        self._solver.set_up(self.keep(shell(self._b, self._b, product)))
        if not self._definite:
            self._solver.ksp.setConvergenceTest(self._test)

    def _test(self, ksp: PETSc.KSP, iteration: int, residual: float) -> int:
        """Relative to the solution, as a large eigenvalue inflates the right-hand side."""
        rtol, _, _, most = ksp.getTolerances()
        if not math.isfinite(residual):
            return int(_REASONS.DIVERGED_NANORINF)
        self._recent = [*self._recent[-_PLATEAU:], residual] if iteration else [math.inf]
        self._largest = max(self._largest, residual)
        doubtful = self._preconditioner.may_be_indefinite and iteration % _PATIENCE == 0
        if iteration and (doubtful or residual <= rtol * self._size):
            ksp.buildSolution(self._work).axpy(1.0, self._guess)
            self._size = self._work.norm()
        if residual <= rtol * self._size:
            return int(_REASONS.CONVERGED_RTOL)
        if _STAGNANT * self._recent[0] < residual < _ROUNDED * self._largest:
            return int(_REASONS.DIVERGED_BREAKDOWN)
        if iteration >= self._turn:
            return int(_REASONS.DIVERGED_MAX_IT)
        if iteration and doubtful and residual > _USABLE * self._size:
            return int(_REASONS.DIVERGED_INDEFINITE_MAT)  # the likely cause, and a shift cures both
        return int(_REASONS.DIVERGED_MAX_IT if iteration >= most else _REASONS.ITERATING)

    def load(self, hessian: PETSc.Mat | None, jacobian: PETSc.Mat) -> None:
        self._hessian, self._jacobian = hessian, jacobian
        self._preconditioner.load(hessian, jacobian)

    def factor(self, diagonals: Diagonals) -> Inertia:
        """It presumes the inertia to be right, until a solution has negative curvature."""
        self._diagonals, self.refuted, self._predicted = diagonals, False, False
        self._largest = 0.0
        if self._longest > _SLOW * math.sqrt(self._preconditioner.cycles):
            self._preconditioner.add_cycle()
        self._debt = max(self._debt + self._spent - self._worth, 0.0)
        self._spent = self._longest = 0
        if self._debt > _ANALYSIS * self._worth:
            return Inertia.UNKNOWN
        try:
            self._preconditioner.set_up(diagonals.shift, diagonals.regularisation)
        except MumpsFailure:
            return Inertia.UNKNOWN
        return Inertia.RIGHT

    def _product(self, d: PETSc.Vec, out: PETSc.Vec) -> None:
        """With W and its shift."""
        np.multiply(d.array_r, self._diagonals.shift, out=out.array)
        if self._hessian is not None:
            self._hessian.multAdd(d, out, out)

    def _precondition(self, b: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._preconditioner.controls.solve(b.array_r)

    def _correction(self, top: PETSc.Vec, bottom: PETSc.Vec, out: Array) -> None:
        self._preconditioner.apply(top.array_r, bottom.array_r, out[: self._n], out[self._n :])
        out *= self._preconditioner.weights

    def _unweigh(self, x: PETSc.Vec, d: PETSc.Vec, y: PETSc.Vec) -> None:
        for part, at in ((d, slice(self._n)), (y, slice(self._n, None))):
            np.divide(x.array_r[at], self._preconditioner.weights[at], out=part.array)

    def _whole_product(self, d: PETSc.Vec, y: PETSc.Vec) -> None:
        """Leaves it in `_top` and `_bottom`."""
        self._product(d, self._top)
        self._jacobian.multTransposeAdd(y, self._top, self._top)
        self._jacobian.mult(d, self._bottom)
        if self._diagonals.regularisation:
            self._bottom.axpy(-self._diagonals.regularisation, y)

    def _preconditioned_product(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._unweigh(x, self._d, self._y)
        self._whole_product(self._d, self._y)
        self._correction(self._top, self._bottom, out.array)

    def solve(
        self, top: PETSc.Vec, bottom: PETSc.Vec, d: PETSc.Vec, y: PETSc.Vec, *, rough: bool = False
    ) -> bool:
        solver, rtol, self.refuted = self._solver, _ROUGH if rough else _ACCURATE, False
        if self._definite:
            solved = self._iterate(top, d, rtol)
        else:
            for refinements in range(1 + _REFINEMENTS):
                solved = self._in_turns(top, bottom, rtol, warm=self._predicted or refinements > 0)
                if solver.reason != _REASONS.DIVERGED_BREAKDOWN:
                    break
            if solved and not rough and self._is_misled(top, bottom):
                self._gmres(top, bottom, rtol**2, warm=True)
            self._predicted = solved and rough
            self._unweigh(self._guess, d, y)
            if solved and not rough:
                self._smooth(bottom, d, y)
            self.refuted = solved and self._curves_down(bottom, d, y)
        self.refuted |= solver.reason in _INDEFINITE
        return solved and not self.refuted

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float) -> bool:
        solved = self._solver.solve(b, x, rtol)
        iterations = self._solver.ksp.getIterationNumber()
        self._spent += iterations * self._preconditioner.cycles
        self._longest = max(self._longest, iterations)
        return solved

    def _in_turns(self, top: PETSc.Vec, bottom: PETSc.Vec, rtol: float, *, warm: bool) -> bool:
        """The preconditioner's two forms take turns, which double until one is enough.

        That one stays, so finding it costs no more than a few of its solves.
        """
        while True:
            solved = self._gmres(top, bottom, rtol, warm=warm)
            if self._solver.reason != _REASONS.DIVERGED_MAX_IT or self._turn >= self._most:
                return solved
            self._preconditioner.change_form()
            if self._preconditioner.matched:
                self._turn *= 2
            self._preconditioner.set_up(self._diagonals.shift, self._diagonals.regularisation)
            self._longest, warm = 0, False

    def _gmres(self, top: PETSc.Vec, bottom: PETSc.Vec, rtol: float, *, warm: bool) -> bool:
        """Leaves the solution in `_guess`, from which a corrector or a refinement starts."""
        if warm:
            top, bottom = self._residuals(top, bottom)
        else:
            self._guess.zeroEntries()
        self._correction(top, bottom, self._b.array)
        self._size = self._guess.norm() + self._b.norm()
        solved = self._iterate(self._b, self._x, rtol)
        self._guess.axpy(1.0, self._x)
        usable = self._solver.ksp.getResidualNorm() < _USABLE * self._guess.norm()
        rounded = self._solver.reason == _REASONS.DIVERGED_BREAKDOWN
        return solved or (usable and (rounded or math.isinf(self._worth)))

    def _residuals(self, top: PETSc.Vec, bottom: PETSc.Vec) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Of `_guess`."""
        self._unweigh(self._guess, self._d, self._y)
        self._whole_product(self._d, self._y)
        self._top.aypx(-1.0, top)
        self._bottom.aypx(-1.0, bottom)
        return self._top, self._bottom

    def _is_misled(self, top: PETSc.Vec, bottom: PETSc.Vec) -> bool:
        """Whether a preconditioner that does not suit the problem has hidden a large residual."""
        if self._solver.reason != _REASONS.CONVERGED_RTOL:
            return False
        weights = self._preconditioner.weights[: self._n]  # they excuse a variable at its bound
        sides = [side.array_r / weights for side in (self._residuals(top, bottom)[0], top)]
        sides.append(bottom.array_r / self._preconditioner.weights[self._n :])
        left, *given = sums(self._run.comm, [side @ side for side in sides])
        return bool(left > _HIDDEN**2 * sum(given))

    def _smooth(self, bottom: PETSc.Vec, d: PETSc.Vec, y: PETSc.Vec) -> None:
        """The PDE's operator magnifies a rough error, which a few cycles on the states remove."""
        before = math.inf
        for _ in range(_SMOOTHINGS * (self._preconditioner.operator is not None)):
            self._jacobian.mult(d, self._bottom)
            self._bottom.aypx(-1.0, bottom)
            self._bottom.axpy(self._diagonals.regularisation, y)
            if not (left := self._bottom.norm()) < _CONTRACTION * before:
                break
            d.array[:] += self._preconditioner.state_correction(self._bottom.array_r)
            before = left

    def _curves_down(self, bottom: PETSc.Vec, d: PETSc.Vec, y: PETSc.Vec) -> bool:
        """The test of Chiang and Zavala (2016), which stands in for the inertia."""
        self._product(d, self._top)
        curvature, gain = dots((d, self._top), (y, bottom))
        return bool(curvature + max(gain, 0.0) < 0)

    def tighten(self) -> bool:
        """Where factoring the whole costs little, that is the surer cure."""
        operator = self._preconditioner.operator
        if not self._preconditioner.matched:  # that form meets rounding error sooner
            self._preconditioner.change_form()
            self._turn = self._most
            return True
        if self.refuted or operator is None or self._worth < _FEWEST:
            return False
        self._spent = 0
        return operator.factor_instead()

    def describe(self) -> str:
        operator, controls = self._preconditioner.operator, self._preconditioner.controls.solver
        parts = [f"full-space {self._solver.ksp.getType()}"]
        if operator is not None and operator.solver is not None:
            parts.append(f"states {operator.solver.describe()}")
        if controls is not None:
            parts.append(f"Hessian multigrid by {controls.describe()}")
        return ", ".join(parts)

    def solvers(self) -> list[PETSc.KSP]:
        operator, controls = self._preconditioner.operator, self._preconditioner.controls.solver
        inner = (operator.solvers() if operator else []) + ([controls.ksp] if controls else [])
        return [self._solver.ksp, *inner]
