"""Choosing a back end by the problem's structure, and the next one when it breaks down."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from petsc4py import PETSc

from ptr.linalg.backends.augmented import Augmented
from ptr.linalg.backends.base import Backend, Breakdown
from ptr.linalg.backends.basis import Basis
from ptr.linalg.backends.dense import Dense
from ptr.linalg.backends.metric import Metric
from ptr.linalg.backends.mumps import MumpsFailure
from ptr.linalg.backends.normal import Cholesky, ConjugateGradients
from ptr.linalg.structure import Structure
from ptr.model.nlp import Nlp
from ptr.runtime.archive import Archive
from ptr.runtime.conversion import WholeRows
from ptr.runtime.errors import InputError
from ptr.runtime.matrices import has_entries
from ptr.runtime.vectors import EPSILON

LARGEST_DENSE = 25_000_000  # entries: 200 MB on every rank, and three times that for the SVD

BACKENDS: dict[str, Callable[[Nlp], Backend]] = {
    "cholesky": Cholesky,
    "cg": ConjugateGradients,
    "augmented": Augmented,
    "dense": Dense,
    "multigrid": partial(Basis, iterative=True),
    "lu": partial(Basis, iterative=False),
}

_Rules = list[tuple[Callable[[Structure], bool], list[str]]]

# In both tables the first row that fits is taken. A row without names leaves it to the last resort.
_RULES: _Rules = [
    (lambda s: s.separate_basis and s.plain and s.m <= s.n and not s.dense_columns, ["cholesky"]),
    (lambda s: s.separate_basis and s.plain, []),
    (lambda s: s.pde and s.assembled, ["multigrid", "lu"]),
    (lambda s: s.pde, ["multigrid"]),
    (lambda s: s.assembled and not s.small and s.square and s.elliptic, ["multigrid", "lu"]),
    (lambda s: s.plain and s.small, ["dense"]),
    (lambda s: s.plain and s.nlp.jacobian_error > EPSILON, []),
    (lambda s: s.plain and s.m < s.n and not s.bordered, ["cholesky"]),
    (lambda s: True, []),
]
_LAST_RESORTS: _Rules = [
    (lambda s: s.plain and s.too_large_to_factor, ["cg"]),
    (lambda s: s.factorable, ["augmented"]),
    (lambda s: s.euclidean, ["cg"]),
    (lambda s: True, []),
]


class Unconstrained(Backend):
    """With no constraints, the null space is everything."""

    name = "none"

    def __init__(self, nlp: Nlp) -> None:
        super().__init__(nlp)
        self._metric = self.keep(Metric(nlp))

    def prepare(self, jacobian: PETSc.Mat) -> None:
        """There is nothing to factor."""

    def newton(self, c: PETSc.Vec, step: PETSc.Vec, rtol: float) -> None:
        step.zeroEntries()

    def multipliers(self, residual: PETSc.Vec, y: PETSc.Vec, rtol: float) -> None:
        """There are none."""

    def reduce(self, residual: PETSc.Vec, rtol: float, y: PETSc.Vec | None = None) -> PETSc.Vec:
        return self._metric.solve(residual)


def candidates(nlp: Nlp, wanted: str) -> list[str]:
    """Back ends in the order in which to try them. Collective."""
    structure = Structure(nlp)
    if wanted == "auto":
        first = next(names for fits, names in _RULES if fits(structure))
    else:
        _check(structure, wanted)
        first = [wanted]
    if first == ["dense"]:  # it cannot break down
        return ["dense"]
    last = next(names for fits, names in _LAST_RESORTS if fits(structure))
    if not first + last:
        raise InputError("an inner product needs assembled matrices, or the problem's states")
    return list(dict.fromkeys(first + last))


def _check(structure: Structure, name: str) -> None:
    nlp = structure.nlp
    if structure.separate_basis and name in ("multigrid", "lu") and nlp.m < nlp.n:
        raise InputError(f"back end '{name}' has its own basis: use it with null_space 'backend'")
    if not structure.assembled and name not in ("cg", "multigrid"):
        raise InputError(f"back end '{name}' needs an assembled Jacobian: use 'cg' or 'multigrid'")
    if name == "multigrid" and not (structure.pde or structure.square):
        raise InputError("back end 'multigrid' needs the problem's states, or a square Jacobian")
    if name == "dense" and nlp.n * nlp.m > LARGEST_DENSE:
        raise InputError(f"back end 'dense' takes Jacobians of up to {LARGEST_DENSE} entries")
    if nlp.metric is not None and name in ("cholesky", "cg", "dense"):
        raise InputError(f"back end '{name}' takes no inner product: use 'augmented'")


def null_space_basis(nlp: Nlp, projection: Backend) -> Basis | None:
    """The basis that the option `null_space` asks for, if any. The caller owns it. Collective."""
    if nlp.run.options.null_space == "backend" or not 0 < nlp.m < nlp.n:
        return None
    if not has_entries(nlp.jacobian):
        raise InputError("a null-space basis needs an assembled Jacobian: use method 'sqp'")
    return Basis(nlp, iterative=False, projection=projection)


@dataclass
class _Reached:
    choice: str


class Fallbacks(Backend):
    """Passes each call to the first back end that has not broken down."""

    def __init__(self, nlp: Nlp, *, automatic: bool = False) -> None:
        """`automatic` ignores the user's choice, which was not made for this Jacobian."""
        super().__init__(nlp)
        wanted = "auto" if automatic else nlp.run.options.backend
        self._waiting = candidates(nlp, wanted) if nlp.m and nlp.n else []
        exact_normal_step = nlp.run.options.normal_step == "levenberg" and not automatic
        if exact_normal_step and self._waiting not in ([], ["dense"]):
            raise InputError("the 'levenberg' normal step needs the 'dense' back end")
        self.choice = "none"
        self._tried: set[str] = set()
        self._whole = self.keep(WholeRows())
        self.current = self._next() if self._waiting else self.keep(Unconstrained(nlp))

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.current.name

    def _next(self) -> Backend:
        self.choice = self._waiting.pop(0)
        self._tried.add(self.choice)
        backend = self.keep(BACKENDS[self.choice](self.nlp))
        if not self._waiting:
            backend.make_last_resort()
        return backend

    def persist(self, archive: Archive) -> None:
        """A restart returns to the back end that the run had reached."""
        reached = _Reached(self.choice)
        archive.fields("backend", reached)
        while reached.choice in self._waiting:
            self.release(self.current)
            self.current = self._next()

    def _call(self, operation: str | None, *arguments: Any) -> Any:
        """Without an operation, it prepares."""
        prepared = operation is not None
        while True:
            try:
                if not prepared:
                    whole = self.choice != "augmented"
                    self.current.prepare(
                        self._whole.of(self._jacobian) if whole else self._jacobian
                    )
                return operation and getattr(self.current, operation)(*arguments)
            except (Breakdown, MumpsFailure) as reason:
                if isinstance(reason, MumpsFailure):
                    self._turn_to_cg()
                if not self._waiting:
                    raise
                self.run.note(f"back end {self.choice} gave way to {self._waiting[0]}: {reason}")
                self.release(self.current)
                self.current = self._next()
                prepared = False

    def _turn_to_cg(self) -> None:
        """Where one factorisation did not fit, the next would hardly do so. CG needs none."""
        if self.nlp.metric is None and "cg" not in self._tried:
            self._waiting = list(dict.fromkeys(["cg", *self._waiting]))

    def prepare(self, jacobian: PETSc.Mat) -> None:
        self._jacobian = jacobian
        self._call(None)

    def newton(self, c: PETSc.Vec, step: PETSc.Vec, rtol: float) -> None:
        self._call("newton", c, step, rtol)

    def multipliers(self, residual: PETSc.Vec, y: PETSc.Vec, rtol: float) -> None:
        self._call("multipliers", residual, y, rtol)

    def reduce(self, residual: PETSc.Vec, rtol: float, y: PETSc.Vec | None = None) -> PETSc.Vec:
        return self._call("reduce", residual, rtol, y)

    def expand(self, reduced: PETSc.Vec, rtol: float) -> None:
        self._call("expand", reduced, rtol)

    def damped(self, c: PETSc.Vec, step: PETSc.Vec, radius: float) -> bool:
        return self.current.damped(c, step, radius)

    def precondition(self, diagonal: PETSc.Vec | None) -> None:
        self.current.precondition(diagonal)

    def solvers(self) -> list[PETSc.KSP]:
        return self.current.solvers()
