"""Problems written on whole arrays, and spread over the ranks as `ptr.Problem`s."""

from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pytest
import sympy
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

import ptr
from ptr.model.evaluator import Evaluator
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.matrices import shell
from ptr.runtime.options import Options
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run
from support.petsc_objects import gather, put

WORLD, INF = MPI.COMM_WORLD, np.inf
GENERAL = ("auto", "interior", "interior-cg", "auglag", "filter-auglag")
EQUALITIES_ONLY = ("sqp", "etr", "vardi")
HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
needs_mumps = pytest.mark.skipif(not HAS_MUMPS, reason="this PETSc has no MUMPS")


@dataclass(frozen=True)
class Whole:
    """`h(x, sigma, y)` is the Lagrangian's Hessian. Matrices may be dense or sparse."""

    start: np.ndarray
    f: Callable
    g: Callable
    h: Callable
    c: Callable
    j: Callable
    m: int
    bounds: tuple = (-INF, INF)
    limits: tuple = (0.0, 0.0)

    def scaled(self, objective=1.0, rows=1.0):
        """For dense derivatives."""
        rows = np.broadcast_to(rows, self.m)
        return replace(
            self,
            f=lambda x: objective * self.f(x),
            g=lambda x: objective * self.g(x),
            h=lambda x, sigma, y: self.h(x, objective * sigma, rows * y),
            c=lambda x: rows * self.c(x),
            j=lambda x: rows[:, None] * self.j(x),
            limits=tuple(rows * side for side in self.limits),
        )


@cache
def formulas(objective, constraints, start, bounds=(-INF, INF), limits=(0.0, 0.0)):
    """The variables are x1, x2 and so on."""
    n, m = len(start), len(constraints)
    x, y, sigma = sympy.symbols(f"x1:{n + 1}"), sympy.symbols(f"y:{m}"), sympy.Symbol("sigma")
    f, c = sympy.sympify(objective), [sympy.sympify(row) for row in constraints]
    lagrangian = sigma * f + sum(a * b for a, b in zip(y, c, strict=True))

    def numeric(expressions, shape, arguments=(x,)):
        function = sympy.lambdify(arguments, expressions, [np])
        return lambda *values: np.array(function(*values), dtype=float).reshape(shape)

    return Whole(
        np.array(start, dtype=float),
        numeric(f, ()),
        numeric([f.diff(a) for a in x], n),
        numeric([lagrangian.diff(a).diff(b) for a in x for b in x], (n, n), (x, sigma, y)),
        numeric(c, m),
        numeric([row.diff(a) for row in c for a in x], (m, n)),
        *(m, bounds, limits),
    )


def quadratic(hessian, linear, jacobian=None, right=0.0, **rest):
    """min x'Hx / 2 + linear'x subject to J x = right, from zero."""
    jacobian = np.zeros((0, len(linear))) if jacobian is None else jacobian
    return Whole(
        np.zeros(len(linear)),
        lambda x: x @ (0.5 * (hessian @ x) + linear),
        lambda x: hessian @ x + linear,
        lambda x, sigma, y: sigma * hessian,
        lambda x: jacobian @ x - right,
        lambda x: jacobian,
        jacobian.shape[0],
        **rest,
    )


def nearest(target, jacobian=None, right=0.0, **rest):
    """The point nearest to the target with J x = right."""
    return quadratic(sparse.eye(len(target)).tocsr(), -target, jacobian, right, **rest)


def chain(m, n):
    """Each row ties a few neighbouring variables, and the rows are well conditioned."""
    rows = np.arange(m)
    first = rows * (n - 1) // m
    values = np.r_[2 + np.sin(rows) / 2, -np.ones(m)]
    return sparse.csr_matrix((values, (np.r_[rows, rows], np.r_[first, first + 1])), (m, n))


def own_rows(entries, first, last):
    """Zeros of a dense matrix stay in the pattern."""
    if sparse.issparse(entries):
        part = entries.tocsr()[first:last].sorted_indices()
        starts, columns, values = part.indptr, part.indices, part.data
    else:
        n = entries.shape[1]
        starts, columns = n * np.arange(last - first + 1), np.tile(np.arange(n), last - first)
        values = entries[first:last].ravel()
    return starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), values.astype(float)


def make_matrix(entries, left, right):
    csr = own_rows(entries, *left.getOwnershipRange())
    return PETSc.Mat().createAIJ((left.getSizes(), right.getSizes()), csr=csr, comm=left.comm)


def _refill(entries, matrix):
    matrix.zeroEntries()
    matrix.setValuesCSR(*own_rows(entries, *matrix.getOwnershipRange()))
    matrix.assemble()


def _side(value, like):
    return np.broadcast_to(value, like.getSize())[slice(*like.getOwnershipRange())]


@contextmanager
def spread(whole, comm=WORLD, *, lopsided=False, shells=False, **parts):
    """`lopsided` gives the first rank all rows and the last all variables.

    Every callback asserts that its point is within the bounds.
    """

    def at(x):
        point = gather(x)
        assert np.all((whole.bounds[0] <= point) & (point <= whole.bounds[1])), "out of bounds"
        return point

    def vector(size, holder):
        local = size * (comm.rank == holder) if lopsided else None
        return owner.keep(PETSc.Vec().createMPI((local, size), comm=comm))

    with Owner() as owner, np.errstate(all="ignore"):
        x, rows = put(whole.start, vector(len(whole.start), comm.size - 1)), vector(whole.m, 0)
        generic = np.random.default_rng(0).uniform(1, 2, len(whole.start))
        stated = {
            "objective": lambda x: whole.f(at(x)),
            "gradient": lambda x, g: put(whole.g(at(x)), g),
            "lower": _side(whole.bounds[0], x),
            "upper": _side(whole.bounds[1], x),
        }
        if shells:
            stated["hessian_product"] = lambda x, sigma, y, v, out: put(
                whole.h(at(x), sigma, gather(y)) @ gather(v), out
            )
        else:
            pattern = whole.h(generic, np.pi, np.ones(whole.m))
            stated["hessian_matrix"] = owner.keep(make_matrix(pattern, x, x))
            stated["hessian"] = lambda x, s, y, out: _refill(whole.h(at(x), s, gather(y)), out)
        if whole.m:
            stated["constraints"] = lambda x, c: put(whole.c(at(x)), c)
            stated["constraint_lower"] = _side(whole.limits[0], rows)
            stated["constraint_upper"] = _side(whole.limits[1], rows)
            stored = owner.keep(make_matrix(whole.j(generic), rows, x))
            stated["jacobian"] = lambda x, _: _refill(whole.j(at(x)), stored)
            stated["jacobian_matrix"] = (
                owner.keep(shell(rows, x, stored.mult, stored.multTranspose)) if shells else stored
            )
        yield ptr.Problem(x, **stated | parts)


@dataclass
class Outcome:
    """A result whose vectors are whole arrays."""

    result: ptr.Result
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    iterates: dict = field(repr=False)

    def __getattr__(self, name):
        return getattr(self.result, name)


def solved(whole, method=None, *, comm=WORLD, lopsided=False, shells=False, **options):
    iterates = {}

    def record(progress, x):
        iterates[progress.iteration] = gather(x)

    with (
        spread(whole, comm, lopsided=lopsided, shells=shells) as problem,
        ptr.solve(problem, method, **{"callback": record} | options) as result,
    ):
        vectors = (result.x, result.multipliers, result.bound_multipliers)
        return Outcome(result, *map(gather, vectors), iterates)


class Bench(Owner):
    """A problem as the methods see it, with `point` differentiated at its start."""

    def __init__(self, problem, run):
        self.user = self.keep(Evaluator(problem, run))
        first = self.user.new_point(self)
        problem.start.copy(first.x)
        assert self.user.evaluate(first) and self.user.differentiate(first)
        self.nlp = self.keep(StandardForm(self.user))
        self.point = self.nlp.adopt(first, self)

    def x(self, values=0.0):
        return put(np.broadcast_to(values, self.nlp.n), self.new_vector(self.nlp.variables))

    def y(self, values=0.0):
        return put(np.broadcast_to(values, self.nlp.m), self.new_vector(self.nlp.rows))

    def matrix(self, entries):
        return self.keep(make_matrix(entries, self.nlp.variables, self.nlp.variables))

    def entries(self, product):
        """The dense matrix of a product with the variables."""
        out, columns = self.x(), []
        for unit in np.eye(self.nlp.n):
            product(self.x(unit), out)
            columns.append(gather(out))
        return np.array(columns).T


@contextmanager
def bench(whole, *, lopsided=False, shells=False, **options):
    with (
        spread(whole, lopsided=lopsided, shells=shells) as problem,
        Run(WORLD, Options(**options)) as run,
        Bench(problem, run) as made,
    ):
        yield made


# Hock and Schittkowski (1981): each problem with its published least value.
_ROSENBROCK = "100*(x2 - x1**2)**2 + (1 - x1)**2"
_PUBLISHED = {
    "rosenbrock": (0.0, _ROSENBROCK, (), (-1.2, 1)),
    "hs5": (
        *(-(3**0.5) / 2 - np.pi / 3, "sin(x1 + x2) + (x1 - x2)**2 - 1.5*x1 + 2.5*x2 + 1", ()),
        *((0, 0), ((-1.5, -3), (4, 3))),
    ),
    "hs45": (1.0, "2 - x1*x2*x3*x4*x5/120", (), (2, 2, 2, 2, 2), (0, (1, 2, 3, 4, 5))),
    "hs7": (-(3**0.5), "log(1 + x1**2) - x2", ("(1 + x1**2)**2 + x2**2 - 4",), (2, 2)),
    "hs39": (-1.0, "-x1", ("x2 - x1**3 - x3**2", "x1**2 - x2 - x4**2"), (2, 2, 2, 2)),
    "hs77": (
        0.24150513,
        "(x1 - 1)**2 + (x1 - x2)**2 + (x3 - 1)**2 + (x4 - 1)**4 + (x5 - 1)**6",
        ("x1**2*x4 + sin(x4 - x5) - 2*sqrt(2)", "x2 + x3**4*x4**2 - 8 - sqrt(2)"),
        (2, 2, 2, 2, 2),
    ),
    "hs43": (
        -44.0,
        "x1**2 + x2**2 + 2*x3**2 + x4**2 - 5*x1 - 5*x2 - 21*x3 + 7*x4",
        (
            "x1**2 + x2**2 + x3**2 + x4**2 + x1 - x2 + x3 - x4",
            "x1**2 + 2*x2**2 + x3**2 + 2*x4**2 - x1 - x4",
            "2*x1**2 + x2**2 + x3**2 + 2*x1 - x2 - x4",
        ),
        *((0, 0, 0, 0), (-INF, INF), (-INF, (8, 10, 5))),
    ),
    "hs65": (
        *(0.9535288567, "(x1 - x2)**2 + (x1 + x2 - 10)**2/9 + (x3 - 5)**2"),
        *(("x1**2 + x2**2 + x3**2",), (-5, 5, 0), ((-4.5, -4.5, -5), (4.5, 4.5, 5)), (-INF, 48)),
    ),
    "hs71": (
        *(17.0140173, "x1*x4*(x1 + x2 + x3) + x3"),
        *(("x1*x2*x3*x4", "x1**2 + x2**2 + x3**2 + x4**2"), (1, 5, 5, 1), (1, 5)),
        ((25, 40), (INF, 40)),
    ),
}


def published(name):
    return formulas(*_PUBLISHED[name][1:])


def assert_published(outcome, name):
    assert outcome.status == "converged"
    assert outcome.objective == pytest.approx(_PUBLISHED[name][0], rel=2e-5, abs=1e-7)


def refusal(problem, **settings):
    """The message with which `ptr.solve` refuses, which must be the same on every rank."""
    with pytest.raises(ptr.InputError) as caught:
        ptr.solve(problem, **settings)
    assert len(set(WORLD.allgather(str(caught.value)))) == 1
    return str(caught.value)
