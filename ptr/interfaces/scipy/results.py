"""The `OptimizeResult` of a solve, and of one iteration."""

from dataclasses import asdict
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.interfaces.scipy.functions import scipy_optimize
from ptr.interfaces.scipy.replicated import ReplicatedProblem
from ptr.runtime.progress import Progress
from ptr.runtime.resources import Owner
from ptr.runtime.status import Status
from ptr.runtime.team import together
from ptr.runtime.vectors import Array, comm_of, gather
from ptr.solver.result import Result

# Scripts for trust-constr read 1 and 2 as success, and those are ptr's numbers for two failures.
_TRUST_CONSTR_STATUS = {Status.ITERATION_LIMIT: 0, Status.CONVERGED: 1, Status.INTERRUPTED: 3}
_TRUST_CONSTR_FAILURE = 4


class Reporter:
    """Every method is collective. What may cost an evaluation is given for trust-constr alone."""

    def __init__(self, problem: ReplicatedProblem, scipy_method: str, *, bounded: bool) -> None:
        self._problem, self._bounded = problem, bounded
        self._trust_constr = scipy_method == "trust-constr"

    def state(self, progress: Progress, x: PETSc.Vec) -> Any:
        """What a callback gets."""
        state = self._shared(progress, x, progress.iteration, progress.iteration + 1)
        state.update(asdict(progress), tr_radius=progress.radius)
        if self._trust_constr:
            state.update(grad=self._gradient(x), constr=self._values(x))
        return state

    def result(self, result: Result) -> Any:
        problem, y, z = self._problem, gather(result.multipliers), gather(result.bound_multipliers)
        gradient, notes = self._gradient(result.x), list(result.notes)
        residual = gradient + self._forces(result) + z if self._trust_constr else None
        # With nothing free, the caller only wants the point evaluated, and SciPy does no more.
        if result.success and (problem.box.lower < problem.box.upper).any():
            self._add_fixed(result.x, y, gradient, z, notes)
        found = self._shared(result, result.x, result.iterations, result.gradient_evaluations)
        found.update(
            jac=gradient,
            grad=gradient.copy(),
            success=result.success,
            status=list(Status).index(result.status),
            reason=str(result.status),
            message=result.message,
            notes=notes,
            last_x=problem.whole(result.last.x),
            tr_radius=result.history[-1].radius,
            v=[y[span] for span in problem.spans],
            bound_multipliers=z,
            multipliers=self._slsqp_multipliers(y),
        )
        if self._trust_constr:
            found.update(
                status=_TRUST_CONSTR_STATUS.get(result.status, _TRUST_CONSTR_FAILURE),
                v=found.v + [z.copy()] * self._bounded,
                constr=self._values(result.x),
                lagrangian_grad=residual,
            )
        return found

    def _add_fixed(self, x: PETSc.Vec, y: Array, g: Array, z: Array, notes: list[str]) -> None:
        """Completes g and z by the slopes in fixed variables, which the solve did without."""
        problem, point = self._problem, self._problem.whole(x)
        weighted = [(problem.cost, np.ones(1)), *((part, y[span]) for part, span in problem.parts)]
        unknown = np.zeros(len(point), dtype=bool)
        with together(comm_of(x)):
            for function, weights in weighted:
                if function.fixed_columns is not None and weights.any():
                    force = function.fixed_columns(point).rmatvec(weights)
                    unknown |= np.isnan(force)
                    z -= (force := np.nan_to_num(force))
                    g += force if function is problem.cost else 0.0
        if unknown.any():
            notes.append(
                f"a function fails beside the fixed x[{unknown.argmax()}], so its slope there"
                " counts as 0 in `jac` and `bound_multipliers`"
            )

    def _shared(self, at: Progress | Result, x: PETSc.Vec, iterations: int, gradients: int) -> Any:
        cost = self._problem.cost
        return scipy_optimize().OptimizeResult(
            x=self._problem.whole(x),
            fun=at.objective,
            method=at.method,
            nit=iterations,
            niter=iterations,
            nfev=cost.fun.calls,
            njev=cost.first.calls if cost.first else gradients,
            nhev=cost.second.calls if cost.second else 0,
            maxcv=at.constraint_violation,
            constr_violation=at.constraint_violation,
            optimality=at.optimality,
            cg_niter=at.cg_iterations,
            execution_time=at.seconds,
        )

    def _gradient(self, x: PETSc.Vec) -> Array:
        point = self._problem.whole(x)
        with together(comm_of(x)):
            return self._problem.cost.gradient(point)

    def _values(self, x: PETSc.Vec) -> list[Array]:
        """Of each constraint, and then of the bounds."""
        problem, values = self._problem, np.zeros(0)
        if problem.constraints is not None:
            with Owner() as owner:
                problem.constraints(x, rows := owner.new_vector(problem.constraint_lower))
                values = gather(rows)
        return [values[span] for span in problem.spans] + [problem.whole(x)] * self._bounded

    def _forces(self, result: Result) -> Array | float:
        """J'y."""
        problem = self._problem
        matrix: Any = problem.jacobian_matrix
        if problem.constraints is None:
            return 0.0
        if problem.jacobian is not None:
            matrix = problem.jacobian(result.x, matrix)
        with Owner() as owner:
            matrix.multTranspose(result.multipliers, product := owner.new_vector(result.x))
            return gather(product)

    def _slsqp_multipliers(self, y: Array) -> Array:
        """For f - m'c with c >= 0, in SciPy's order.

        Equalities come first. Each constraint then has its lower limits and its upper limits, and
        the constraints that also hold equalities come last.
        """
        problem = self._problem
        if problem.constraints is None:
            return y
        lower, upper = gather(problem.constraint_lower), gather(problem.constraint_upper)
        equal = lower == upper
        parts = [-y[equal]]
        for span in sorted(problem.spans, key=lambda span: bool(equal[span].any())):
            for sign, limit in ((-1, lower), (1, upper)):
                parts.append(np.maximum(sign * y[span], 0)[np.isfinite(limit[span]) & ~equal[span]])
        return np.concatenate(parts)
