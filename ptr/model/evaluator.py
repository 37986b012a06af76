"""The user's problem as an `Nlp`. Every callback is counted, timed and guarded here."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.model import checks
from ptr.model.hints import Hints
from ptr.model.nlp import Box, HessianSource, Nlp, Point
from ptr.model.noise import Noise
from ptr.model.problem import Problem
from ptr.runtime.conversion import Reader, is_stored
from ptr.runtime.errors import InputError
from ptr.runtime.matrices import Copy, Pattern, has_entries, is_assembled, shell
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run
from ptr.runtime.shared_rows import shared_rows
from ptr.runtime.vectors import Array, anywhere, length, maxima, plain, sums

_SAME_VALUE = 1e-10  # ranks may add up one objective in different orders


class Evaluator(Nlp):
    """Attributes:
    exact: Whether the problem has second derivatives.
    x_scale, constraint_scale, linear, fields: The problem's, checked, or None if no rank has any.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        self.problem, self.run = problem, run
        with run.team.together():
            checks.check_parts(problem)
        problem._heed(run.limits.check)
        self.variables, self.rows = problem.start, self._make_rows()
        self.metric, self.preconditioner = problem.inner_product, problem.state_preconditioner
        if self.metric is not None and is_stored(self.metric):
            self.metric = self.keep(Reader()).read(self.metric)
        self._readers = {name: self.keep(Reader()) for name in ("jacobian", "hessian")}
        self.constant_objective = problem.objective is None
        self.has_sums = problem._elimination is not None
        self._stand_ins: dict[str, PETSc.Mat] = {}
        self._read_structure()
        self._read_hints()
        self.exact = problem.hessian_matrix is not None or problem.hessian_product is not None
        # Differences of gradients overwrite the user's Jacobian, so then the methods get a copy.
        differences = not self.exact or run.options.hessian not in ("auto", "exact")
        self._private = self.keep(Copy()) if differences and self.m else None
        if problem.jacobian_matrix is None:
            sizes, none = (self.rows.getSizes(), self.variables.getSizes()), np.zeros(0, int)
            self.jacobian = self.keep(Pattern(run.comm, sizes, none, none)).matrix

    @property
    def assembled(self) -> bool:
        """Whether the Jacobian will have entries to read."""
        return self.problem.jacobian_matrix is None or is_stored(self.problem.jacobian_matrix)

    @property
    def keeps_jacobian(self) -> bool:
        """Whether the solve does without exact Hessians, so that `jacobian` is a copy."""
        return self._private is not None

    def _make_rows(self) -> PETSc.Vec:
        problem = self.problem
        if problem.constraint_vector is not None:
            return problem.constraint_vector
        matrix = problem.jacobian_matrix
        sizes = (0, 0) if matrix is None else matrix.getSizes()[0]
        return self.keep(plain(sizes, self.run.comm))

    def _read_structure(self) -> None:
        problem = self.problem
        bounds = limits = None
        sides = (problem.constraint_lower, problem.constraint_upper)
        given = [
            any(side is not None for side in pair)
            for pair in (sides, (problem.lower, problem.upper))
        ]
        limited, bounded = sums(self.run.comm, given)  # a rank may leave out what others give
        with self.run.team.together():
            if bounded:
                name = problem.variable_name
                bounds = checks.read_box(problem.lower, problem.upper, self.variables, name)
            if limited:
                sides = sides if given[0] else (0.0, 0.0)
                limits = checks.read_box(*sides, self.rows, problem.constraint_name)
        self.bounds = self._unless_all(bounds, -np.inf, np.inf)
        self.limits = self._unless_all(limits, 0.0, 0.0)

    def _read_hints(self) -> None:
        problem, x, rows = self.problem, self.variables, self.rows
        with self.run.team.together():
            x_scale = checks.read_scales("`x_scale`", problem.x_scale, x, problem.variable_name)
            given, name = problem.constraint_scale, problem.constraint_name
            constraint_scale = checks.read_scales("`constraint_scale`", given, rows, name)
            linear = checks.read_entries("`linear`", problem.linear, rows) != 0
            fields = checks.read_fields(problem.fields, x)
        linear = np.broadcast_to(linear | (problem.jacobian is None), rows.getLocalSize())
        self._read_states(fields)
        if self.n <= self.run.thresholds.discrete_problem:
            fields[:] = -1
        if self.hints.states is not None or self.preconditioner is not None:
            # A preconditioner knows the state block up to one factor, so its columns share one.
            number = maxima(self.run.comm, [fields.max(initial=-1)])[0] + 1
            fields[slice(None) if self.hints.states is None else self.hints.states] = number
        hints = (x_scale, constraint_scale, linear, fields)
        used = sums(self.run.comm, [np.any(part) for part in (*hints[:-1], fields >= 0)])
        self.x_scale, self.constraint_scale, self.linear, self.fields = (
            hint if on else None for hint, on in zip(hints, used, strict=True)
        )

    def _read_states(self, fields: Array) -> None:
        problem, comm, height = self.problem, self.run.comm, self.rows.getLocalSize()
        states = rows = pairs = None
        with self.run.team.together():
            if problem.states is not None:
                states = checks.read_indices("states", problem.states, self.variables, "variable")
            if problem.state_rows is not None:
                rows = checks.read_indices(
                    "state_rows", problem.state_rows, self.rows, "constraint"
                )
        if states is not None:
            own = np.arange(height) if rows is None else rows
            pairs = None if anywhere(comm, len(own) != len(states)) else (own, states)
        self.states = None
        if pairs is not None and not anywhere(comm, len(pairs[0]) != height):
            self.states = pairs[1][np.argsort(pairs[0])] if rows is not None else pairs[1]
        if self.preconditioner is not None and states is not None and pairs is None:
            self.run.note("the preconditioner is not used, as the states do not match their rows")
            self.preconditioner = None
        self.hints = Hints(
            _mask(states, self.variables),
            _mask(rows, self.rows),
            pairs,
            self.preconditioner,
            fields=fields.copy() if anywhere(comm, fields >= 0) else None,
        )

    def noise(self) -> Noise | None:
        return self.problem._noise()

    @property
    def jacobian_error(self) -> float:
        noise = self.noise()
        return self.problem.derivative_error if noise is None else noise.jacobian

    def value_noise(self) -> tuple[float, float]:
        noise = self.noise()
        return (0.0, 0.0) if noise is None else (noise.objective, noise.constraints)

    def _unless_all(self, box: Box | None, lower: float, upper: float) -> Box | None:
        differs = box is not None and ((box.lower != lower) | (box.upper != upper))
        return box if anywhere(self.run.comm, differs) else None

    def distances(self, point: Point) -> tuple[Array, Array]:
        """Each constraint's violation, and its distance from its nearer limit."""
        c, limits = point.c.array_r, self.limits
        if limits is None:
            return np.abs(c), np.abs(c)
        nearer = np.minimum(np.abs(c - limits.lower), np.abs(limits.upper - c))
        return np.abs(c - limits.clip(c)), np.where(np.isfinite(nearer), nearer, 0.0)

    def new_point(self, owner: Owner) -> Point:
        return Point(
            owner.new_vector(self.variables),
            owner.new_vector(self.rows),
            owner.new_vector(self.variables),
        )

    def call(self, activity: str, callback: Callable[..., Any] | None, *arguments: Any) -> Any:
        """Runs the user's code, and assembles the `Vec` that it may have written."""
        if callback is None:
            return None
        with self.run.timing(activity):
            with self.run.team.together():
                returned = callback(*arguments)
            if len(arguments) > 1 and isinstance(arguments[-1], PETSc.Vec):
                arguments[-1].assemble()
        return returned

    def evaluate(self, point: Point) -> bool:
        self.run.count("functions")
        objective = self._objective if self.problem.objective else None
        f = self.call("functions", objective, point.x) or 0.0
        self.call("functions", self.problem.constraints, point.x, point.c)
        highest, negated = maxima(self.run.comm, [f, -f]).tolist()
        point.f, point.violation = highest, length(point.c)
        if not math.isfinite(highest + negated):
            point.f = self.run.comm.allreduce(f)
            return False
        if highest + negated > _SAME_VALUE * max(abs(highest), abs(negated)):
            raise InputError(
                f"the objective is {-negated:g} on one rank and {highest:g} on another:"
                " it must return the global value on every rank"
            )
        return math.isfinite(point.violation)

    def eliminate(self, point: Point) -> None:
        if self.problem._elimination is not None:
            with self.run.timing("functions"):
                self.problem._elimination.variables(point.x)

    def _objective(self, x: PETSc.Vec) -> float:
        assert self.problem.objective is not None
        value = self.problem.objective(x)
        try:
            return float(value)
        except (TypeError, ValueError):
            raise InputError(f"the objective must return a number, not {value!r}") from None

    def differentiate(self, point: Point) -> bool:
        jacobian = self.first_derivatives(point.x, point.g)
        private = self._private is not None and has_entries(jacobian)
        self.jacobian = self._private.of(jacobian) if self._private and private else jacobian
        return math.isfinite(length(point.g)) and _is_finite(jacobian)

    def gradient(self, x: PETSc.Vec, g: PETSc.Vec) -> None:
        """The objective's alone, which leaves the Jacobian as it is."""
        self.run.count("gradients")
        self.call("derivatives", self.problem.gradient, x, g)

    def first_derivatives(self, x: PETSc.Vec, g: PETSc.Vec) -> PETSc.Mat:
        """Sets g and returns the Jacobian. An assembled `self.jacobian` need not follow."""
        self.gradient(x, g)
        if self.problem.jacobian_matrix is None:
            return self.jacobian
        return self._matrix("jacobian", self.problem.jacobian, self.rows, x)

    def hessian(
        self, point: Point, sigma: float, y: PETSc.Vec, source: HessianSource
    ) -> PETSc.Mat | None:
        matrix = source(point, sigma, y)
        return matrix if _is_finite(matrix) else None

    def exact_hessian(self, point: Point, sigma: float, y: PETSc.Vec) -> PETSc.Mat:
        self.run.count("hessians")
        problem = self.problem
        if problem.hessian_matrix is not None:
            return self._matrix("hessian", problem.hessian, self.variables, point.x, sigma, y)

        def product(v: PETSc.Vec, out: PETSc.Vec) -> None:
            self.call("derivatives", problem.hessian_product, point.x, sigma, y, v, out)

        return self.stand_in("hessian", shell(self.variables, self.variables, product))

    def eliminated_hessian(self, point: Point, sigma: float, y: PETSc.Vec) -> PETSc.Mat:
        """For a method that calls `eliminate`: the sums' multipliers follow from the others."""
        if self.problem._elimination is None:
            return self.exact_hessian(point, sigma, y)
        with Owner() as owner, self.run.timing("derivatives"):
            self.problem._elimination.multipliers(point.x, y := y.copy(owner.new_vector(y)), sigma)
            return self.exact_hessian(point, sigma, y)

    def _matrix(
        self, name: str, callback: Callable[..., Any] | None, left: PETSc.Vec, *arguments: Any
    ) -> PETSc.Mat:
        """Fills one of the user's matrices, and returns it with entries or as a guarded shell."""
        matrix = getattr(self.problem, f"{name}_matrix")
        returned = self.call("derivatives", callback, *arguments, matrix)
        if isinstance(returned, PETSc.Mat) and returned is not matrix:
            matrix = returned
            with self.run.team.together():
                checks.check_matrix(name, matrix, left, self.variables)
        if shared_rows(matrix):
            return matrix
        if is_stored(matrix):
            with self.run.timing("derivatives"):
                return self._readers[name].read(matrix)

        def guarded(product: Callable[..., Any]) -> Callable[..., Any]:
            return lambda v, out: self.call("derivatives", product, v, out)

        backward = guarded(matrix.multTranspose) if name == "jacobian" else None
        return self.stand_in(name, shell(left, self.variables, guarded(matrix.mult), backward))

    def stand_in(self, name: str, matrix: PETSc.Mat) -> PETSc.Mat:
        """Keeps a matrix made for one point. A shell Jacobian's first wrapper serves all points."""
        if name == "jacobian" and name in self._stand_ins and not is_assembled(matrix):
            self._stand_ins[name].setPythonContext(matrix.getPythonContext())
            matrix.destroy()
        else:
            self.release(self._stand_ins.get(name))
            self._stand_ins[name] = self.keep(matrix)
        return self._stand_ins[name]


def _mask(chosen: Array | None, like: PETSc.Vec) -> Array | None:
    return None if chosen is None else np.bincount(chosen, minlength=like.getLocalSize()) > 0


def _is_finite(matrix: PETSc.Mat) -> bool:
    if not has_entries(matrix):
        return True
    norm = matrix.norm(PETSc.NormType.FROBENIUS)  # it shows NaN, but its squares may overflow
    return math.isfinite(matrix.norm(PETSc.NormType.INFINITY) if math.isinf(norm) else norm)
