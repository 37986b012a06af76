"""Checks a problem's derivatives against differences, and names the wrong entries."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from petsc4py import PETSc

from ptr.interfaces.derivative_check.probes import Claim, Probe, bisect, restrict, uneven
from ptr.interfaces.derivative_check.report import Mismatch, Report
from ptr.interfaces.derivative_check.subject import Subject
from ptr.interfaces.scipy.blocks import numbers
from ptr.model.checks import check_petsc
from ptr.model.problem import Problem
from ptr.runtime.agreement import require_same
from ptr.runtime.database import plain_matrices
from ptr.runtime.errors import InputError
from ptr.runtime.matrices import is_assembled
from ptr.runtime.resources import Owner
from ptr.runtime.team import together
from ptr.runtime.vectors import Array, comm_of, dots, smallest, sums

_SIGMA = 0.75  # not 1, so that a Hessian that ignores sigma is caught
_EVERY_COLUMN_UP_TO = 100  # in a sum of columns, a large entry can hide a small one's error
_ERROR_MARGIN = 100  # times their stated error, for derivatives that are differences themselves
_TESTS_PER_LEVEL = 8  # for each wrong column: bisection needs 2, and false leads take more
_SUM_ROUNDING = 1e-12  # relative; the two products add the same terms in different orders
_MULTIPLIER_SEED, _LEFT_SEED, _RIGHT_SEED = 4, 5, 6  # unlike the probes', for independent vectors
_PARTS = (
    *("objective", "gradient", "constraints", "constraint_vector", "jacobian", "jacobian_matrix"),
    *("hessian", "hessian_matrix", "hessian_product", "derivative_error"),
)


@plain_matrices()
def check_derivatives(
    problem: Any, x: PETSc.Vec | Array | None = None, *, tol: float = 1e-6, limit: int = 10
) -> Report:
    """Compares the derivatives of a `Problem` or `Model` with differences. Collective.

    In a large problem a right derivative costs a few evaluations, and a wrong column O(log n).
    Nothing is called outside the bounds, so the columns of fixed variables go unchecked.

    Args:
        problem: The `Problem` or `Model`, on whose communicator the check runs.
        x: A `Vec` or this rank's entries. By default a point near the start, since the zeros and
            symmetries of a typical start hide errors.
        tol: The relative error that an entry may have, beyond that of the differences.
        limit: The most entries to name for each derivative.

    Returns:
        A `Report`, the same on every rank, which is true if the derivatives passed.
    """
    check_petsc()
    with Owner() as owner:
        if not isinstance(problem, Problem):
            if not hasattr(problem, "_compile"):
                raise InputError(f"expected a ptr.Problem or a ptr.Model, not {problem!r:.80}")
            problem = problem._compile()
            owner.keep(_Finisher(problem))
        x = _read_arguments(problem, x, tol, limit)
        if problem._reordered and x is not None:
            if not isinstance(x, PETSc.Vec):
                own = x.ravel()
                x = owner.keep(PETSc.Vec().createWithArray(own, comm=comm_of(problem.start)))
            x, _ = problem._imported(x, None, owner)
        subject = owner.keep(Subject(problem, x))
        tolerance = max(tol, _ERROR_MARGIN * problem.derivative_error)
        return owner.keep(_Checker(subject, tolerance, limit)).run()


def _read_arguments(problem: Problem, x: Any, tol: float, limit: int) -> PETSc.Vec | Array | None:
    """Gives x. Whatever chooses the next collective call must be the same on all ranks."""
    comm = comm_of(problem.start)
    with together(comm):
        if not 0 <= tol < 1 or not isinstance(limit, int | np.integer) or limit < 1:
            raise InputError("tol must lie in [0, 1), and limit must be a positive whole number")
        x = x if x is None or isinstance(x, PETSc.Vec) else numbers(x, "x")
    given = {"`tol`": tol, "`limit`": limit, "the type of `x`": type(x).__name__}
    given |= {f"the problem's `{name}`": getattr(problem, name) for name in _PARTS}
    require_same(comm, given)
    return x


class _Finisher:
    def __init__(self, compiled: Any) -> None:
        self.destroy = compiled._finish


class _Checker(Owner):
    def __init__(self, subject: Subject, tolerance: float, limit: int) -> None:
        self._subject, self._problem, self._comm = subject, subject.problem, subject.comm
        self._tolerance, self._limit = tolerance, limit
        self._x, self._report = subject.x, Report()
        self._width = self._x.getSize()
        self._budget = _TESTS_PER_LEVEL * (limit + 1) * self._width.bit_length()

    def run(self) -> Report:
        problem, subject, report = self._problem, self._subject, self._report
        if problem.objective and problem.gradient:
            self._check_gradient()
        if subject.rows is not None:
            self._check_jacobian(subject.rows)
        if problem.hessian_matrix is not None or problem.hessian_product:
            if report.ok:
                self._check_hessian()
            else:
                report.verdicts["hessian"] = "not checked, as it needs right first derivatives"
        return report

    def _check_gradient(self) -> None:
        subject, gradient = self._subject, self.new_vector(self._x)
        subject.gradient(self._x, gradient)
        if self._undefined("gradient", ~np.isfinite(gradient.array_r), self._x):
            return
        own = 1 if self._comm.rank == 0 else 0  # the objective is a row, which rank 0 holds
        claim = Claim(
            lambda x: np.array([subject.objective(x)])[:own], lambda v: dots((gradient, v))[:own]
        )
        self._check("gradient", claim, None, None)

    def _check_jacobian(self, rows: PETSc.Vec) -> None:
        subject = self._subject
        matrix = subject.jacobian(self._x)

        def product(v: PETSc.Vec) -> Array:
            # A shell may read state that the calls at other points have changed.
            current = matrix if is_assembled(matrix) else subject.jacobian(self._x)
            return subject.apply(current.mult, v, rows)

        passed = self._check("jacobian", Claim(subject.constraints, product), rows, matrix)
        if not is_assembled(matrix):
            if passed:
                self._record("transpose", self._wrong_in_transpose(rows))
            else:
                self._report.verdicts["transpose"] = "not checked, as it needs a right Jacobian"

    def _check_hessian(self) -> None:
        subject, x, out = self._subject, self._x, self.new_vector(self._x)
        y = self.keep(PETSc.Vec().createMPI((0, 0), comm=self._comm))
        if subject.rows is not None:
            y = self.new_vector(subject.rows)
            uneven(y, _MULTIPLIER_SEED)
        matrix = None if self._problem.hessian_matrix is None else subject.hessian(x, _SIGMA, y)

        def lagrangian_gradient(point: PETSc.Vec) -> Array:
            total = _SIGMA * subject.gradient(point, out)
            if subject.rows is None:
                return total
            return total + subject.apply(subject.jacobian(point).multTranspose, y, out)

        def product(v: PETSc.Vec) -> Array:
            if matrix is None:
                return subject.apply(self._problem.hessian_product, x, _SIGMA, y, v, out)
            current = matrix if is_assembled(matrix) else subject.hessian(x, _SIGMA, y)
            return subject.apply(current.mult, v, out)

        claim = Claim(lagrangian_gradient, product, self._problem.derivative_error)
        self._check("hessian", claim, x, matrix)

    def _check(
        self, derivative: str, claim: Claim, rows: PETSc.Vec | None, matrix: PETSc.Mat | None
    ) -> bool:
        subject = self._subject
        with Probe(claim, self._x, subject.lower, subject.upper, self._tolerance) as probe:
            if self._undefined(derivative, probe.undefined, rows):
                return False
            return self._record(derivative, self._wrong_entries(derivative, probe, rows, matrix))

    def _wrong_entries(
        self, derivative: str, probe: Probe, rows: PETSc.Vec | None, matrix: PETSc.Mat | None
    ) -> Iterator[Mismatch]:
        first = 0 if rows is None else rows.getOwnershipRange()[0]
        search = bisect(self._width, probe.suspect, self._budget)
        for column in range(self._width) if self._width <= _EVERY_COLUMN_UP_TO else search:
            found, step = probe.column(column), self._entry(self._x, probe.step, column)
            mine = [
                (
                    first + int(k),
                    found.given[k],
                    found.expected[k],
                    _lacks(matrix, first + k, column),
                )
                for k in np.flatnonzero(found.wrong)[: self._limit + 1]
            ]
            for part in self._comm.allgather(mine):
                for row, given, expected, missing in part:
                    names = self._name(rows, row), self._name(self._x, column)
                    values = float(given / step) + 0.0, float(expected / step) + 0.0
                    yield Mismatch(derivative, row, column, *names, *values, missing)

    def _wrong_in_transpose(self, rows: PETSc.Vec) -> Iterator[Mismatch]:
        """The two products must agree on w'Jv, for w and v cut to any ranges."""
        subject, matrix, height = self._subject, self._subject.jacobian(self._x), rows.getSize()
        w, v, pulled = self.new_vector(rows), self.new_vector(self._x), self.new_vector(self._x)
        left, right = uneven(w, _LEFT_SEED), uneven(v, _RIGHT_SEED)

        def sides(down: tuple[int, int], across: tuple[int, int]) -> tuple[float, float, bool]:
            back = subject.apply(matrix.multTranspose, restrict(w, left, *down), pulled)
            ahead = subject.apply(matrix.mult, restrict(v, right, *across), rows)
            terms = back * v.array_r, ahead * w.array_r
            given, expected, square = sums(self._comm, [*map(np.sum, terms), ahead @ ahead])
            allowed = self._tolerance * np.sqrt(square) + _SUM_ROUNDING * abs(given)
            return given, expected, not abs(given - expected) <= allowed

        for column in bisect(self._width, lambda *r: sides((0, height), r)[2], self._budget):
            across = (column, column + 1)
            for row in bisect(height, lambda *r, c=across: sides(r, c)[2], self._budget):
                given, expected, _ = sides((row, row + 1), across)
                weight = self._entry(w, left, row) * self._entry(v, right, column)
                names = self._name(rows, row), self._name(self._x, column)
                values = float(given / weight) + 0.0, float(expected / weight) + 0.0
                yield Mismatch("transpose", row, column, *names, *values, False)

    def _record(self, derivative: str, search: Iterator[Mismatch]) -> bool:
        found = list(islice(search, self._limit + 1))
        count = f"more than {self._limit}" if len(found) > self._limit else str(len(found))
        verdict = f"{count} wrong {'entry' if len(found) == 1 else 'entries'}"
        self._report.verdicts[derivative] = verdict if found else "ok"
        self._report.mismatches += found[: self._limit]
        self._report.ok &= not found
        return not found

    def _undefined(self, derivative: str, bad: Array, rows: PETSc.Vec | None) -> bool:
        first = 0 if rows is None else rows.getOwnershipRange()[0]
        row = smallest(self._comm, first + np.flatnonzero(bad).astype(float))
        if np.isfinite(row):
            name = self._name(rows, int(row))
            self._report.verdicts[derivative] = f"it or its function is not finite at {name}"
            self._report.ok = False
        return bool(np.isfinite(row))

    def _entry(self, layout: PETSc.Vec, values: Array, index: int) -> float:
        return float(self._from_owner(layout, index, lambda first: values[index - first]))

    def _name(self, layout: PETSc.Vec | None, index: int) -> str:
        if layout is None:
            return "objective"
        namer = self._problem.variable_name if layout is self._x else self._problem.constraint_name
        return str(self._from_owner(layout, index, lambda _: namer(index)))

    def _from_owner(self, layout: PETSc.Vec, index: int, read: Callable[[int], Any]) -> Any:
        starts = layout.getOwnershipRanges()
        root = int(np.searchsorted(starts, index, side="right")) - 1
        with self._subject.team.together():
            value = read(starts[root]) if root == self._comm.rank else None
        return self._comm.bcast(value, root)


def _lacks(matrix: PETSc.Mat | None, row: int, column: int) -> bool:
    return matrix is not None and is_assembled(matrix) and column not in matrix.getRow(row)[0]
