"""What every kind of `Factors` must do, against NumPy on the dense KKT matrix."""

from contextlib import contextmanager

import numpy as np
import pytest
from scipy import sparse

from ptr.linalg.backends.chain.factors import ChainFactors
from ptr.linalg.backends.chain.gathered import GatheredFactors, Gathering
from ptr.linalg.backends.chain.structure import Stages
from ptr.linalg.backends.factors import Diagonals, Factors, Inertia
from ptr.linalg.backends.full_space.factors import FullSpace
from ptr.linalg.backends.full_space.preconditioner import Preconditioner
from ptr.linalg.backends.full_space.selection import full_space
from ptr.linalg.backends.general import GeneralFactors
from ptr.linalg.growth import growth
from support.petsc_objects import database, gather
from support.whole_problems import HAS_MUMPS, WORLD, bench, make_matrix, quadratic

pytestmark = pytest.mark.mpi

NODES = 40


def by_stages(run, hessian, jacobian):
    stages = Stages(hessian, jacobian)
    return ChainFactors(run, stages, stages.order()[0])


def gathered(nlp, hessian, jacobian):
    parts = Gathering(hessian, jacobian)
    return GatheredFactors(parts, by_stages(nlp.run, parts.hessian, parts.jacobian))


MAKERS = {
    GeneralFactors: lambda nlp, *_: GeneralFactors(nlp, definite=False, essential=False),
    ChainFactors: lambda nlp, *matrices: by_stages(nlp.run, *matrices),
    GatheredFactors: gathered,
    FullSpace: lambda nlp, *matrices: full_space(nlp, *matrices, growth(*matrices)),
}


def each(*kinds):
    """Without MUMPS the general factors have no inertia, and one rank has nothing to gather."""
    usable = {GeneralFactors: HAS_MUMPS, GatheredFactors: WORLD.size > 1}
    kinds = [kind for kind in kinds if usable.get(kind, True)]
    return pytest.mark.parametrize("kind", kinds, ids=lambda kind: kind.__name__)


DIRECT = [kind for kind in MAKERS if not kind.iterative]


def control(seen=1.0, cost=0.1, reaction=0.2):
    """W and J of a controlled ODE, which is a chain and a PDE at once. Each node has y, then u."""
    operator = sparse.diags([-1.0, 2 + reaction, -1.0], [-1, 0, 1], (NODES, NODES))
    jacobian = sparse.kron(operator, [[1, 0]]) - sparse.kron(sparse.identity(NODES), [[0, 0.5]])
    return np.diag(np.tile([seen, cost], NODES)), jacobian.toarray()


class Trial:
    """One kind of factors, beside the dense matrix that they stand for."""

    def __init__(self, made, kind, hessian, jacobian):
        self.made, self.factors = made, None
        self.load(hessian, jacobian, kind)

    def load(self, hessian, jacobian, kind=None):
        made, nlp = self.made, self.made.nlp
        self.hessian, self.jacobian = hessian, jacobian
        rows = made.keep(make_matrix(sparse.csr_matrix(jacobian), nlp.rows, nlp.variables))
        matrices = made.matrix(sparse.csr_matrix(hessian)), rows
        self.factors = self.factors or made.keep(MAKERS[kind](nlp, *matrices))
        self.factors.load(*matrices)

    def factor(self, shift=0.0, delta=0.0, free=None, active=None):
        """The inertia that they report, and the true one."""
        (m, n), made = self.jacobian.shape, self.made
        masks = [np.ones(k, bool) if mask is None else mask for mask, k in ((free, n), (active, m))]
        self.kept, shifts = np.concatenate(masks), np.broadcast_to(shift, n)
        top = np.c_[self.hessian + np.diag(shifts), self.jacobian.T]
        self.whole = np.r_[top, np.c_[self.jacobian, -delta * np.eye(m)]][self.kept][:, self.kept]
        values = np.linalg.eigvalsh(self.whole)
        true = Inertia.of(np.sum(values < -1e-11), np.sum(abs(values) <= 1e-11), masks[1].sum())
        columns, rows = (slice(*v.getOwnershipRange()) for v in (made.x(), made.y()))
        own = [None if mask is None else mask[at] for mask, at in ((free, columns), (active, rows))]
        shift = shifts[columns].copy() if np.ndim(shift) else shift
        return self.factors.factor(Diagonals(shift, delta, *own)), true

    def solve(self, right):
        """The solution, or None if they say that there is none."""
        made, n = self.made, self.jacobian.shape[1]
        d, y = made.x(), made.y()
        solved = self.factors.solve(made.x(right[:n]), made.y(right[n:]), d, y)
        return np.r_[gather(d), gather(y)] if solved else None

    def error(self):
        right, exact = np.sin(np.arange(len(self.kept)) ** 2) * self.kept, 0.0 * self.kept
        exact[self.kept] = np.linalg.solve(self.whole, right[self.kept])
        return np.linalg.norm(self.solve(right) - exact) / np.linalg.norm(exact)

    def assert_right(self, **diagonals):
        assert self.factor(**diagonals) == (Inertia.RIGHT, Inertia.RIGHT)
        assert self.error() < (1e-4 if self.factors.iterative else 1e-6)  # before any refinement


@contextmanager
def trial(kind, hessian, jacobian, *, lopsided=False):
    stated = quadratic(sparse.csr_matrix(hessian), 0 * hessian[0], sparse.csr_matrix(jacobian))
    with bench(stated, kkt="full-space", lopsided=lopsided) as made:
        yield Trial(made, kind, hessian, jacobian)


def kinds_of(base):
    return {kind for child in base.__subclasses__() for kind in {child} | kinds_of(child)}


def test_every_kind_is_tested():
    assert kinds_of(Factors) == set(MAKERS)


@each(*MAKERS)
@pytest.mark.parametrize("lopsided", [False, True])
def test_solutions_follow_the_diagonals_and_the_point(kind, lopsided):
    with trial(kind, *control(), lopsided=lopsided) as it:
        it.assert_right()
        it.assert_right(shift=3.0)
        it.assert_right(shift=np.logspace(-3, 3, 2 * NODES), delta=1e-6)
        it.load(*control(seen=5.0, cost=1e-3, reaction=1.0))
        it.assert_right()
        assert it.factors.describe()


@each(*MAKERS)
def test_negative_curvature_that_the_constraints_exclude_is_right(kind):
    with trial(kind, *control(seen=-0.01, cost=1.0, reaction=1.0)) as it:
        it.assert_right()


@each(*MAKERS)
def test_an_indefinite_matrix_is_noticed_and_a_shift_mends_it(kind):
    """A Krylov method presumes the inertia, and must refute that by a step that curves down."""
    with trial(kind, *control(seen=-3.0)) as it:
        reported, true = it.factor()
        assert true is Inertia.INDEFINITE
        if kind.iterative:
            assert it.solve(np.r_[np.tile([1.0, 0], NODES), np.zeros(NODES)]) is None
            assert it.factors.refuted
        else:
            assert reported is true
        it.assert_right(shift=4.0)
        assert not it.factors.refuted


@each(*MAKERS)
def test_a_repeated_row_gives_no_wrong_solution_and_regularisation_mends_it(kind):
    hessian, jacobian = control()
    with trial(kind, hessian, np.insert(jacobian, 9, jacobian[9], axis=0)) as it:
        reported, true = it.factor()
        assert true is Inertia.SINGULAR
        if kind.iterative:
            right = it.whole @ np.cos(np.arange(len(it.whole)))
            found = it.solve(right)
            left = 0.0 if found is None else np.linalg.norm(it.whole @ found - right)
            assert left < 1e-3 * np.linalg.norm(right)
        else:
            assert reported is true
        it.assert_right(delta=1e-3)


@each(*DIRECT)
def test_a_direction_without_curvature_is_singular(kind):
    hessian, jacobian = control()
    hessian[41, 41] = jacobian[20, 41] = 0.0
    with trial(kind, hessian, jacobian) as it:
        assert it.factor() == (Inertia.SINGULAR, Inertia.SINGULAR)
        it.assert_right(shift=0.1)


@each(*DIRECT)
def test_masks_drop_variables_and_rows(kind):
    with trial(kind, *control()) as it:
        it.assert_right(free=np.arange(2 * NODES) % 6 != 1, active=np.arange(NODES) % 7 != 3)
        it.assert_right()


@each(*MAKERS)
def test_tightening_ends_and_keeps_the_solutions(kind):
    with trial(kind, *control()) as it:
        it.assert_right()
        for _ in range(10):
            if not it.factors.tighten():
                return
            it.assert_right()
        pytest.fail("it can be tightened for ever")


def test_a_residual_that_the_preconditioner_hides_is_found(monkeypatch):
    """GMRES sees only the preconditioned residual, which here all but ignores the controls."""
    apply = Preconditioner.apply

    def deaf(self, top, bottom, *out):
        first = it.made.x().getOwnershipRange()[0]
        apply(self, top * 1e-7 ** ((first + np.arange(len(top))) % 2), bottom, *out)

    monkeypatch.setattr(Preconditioner, "apply", deaf)
    with trial(FullSpace, *control()) as it:
        it.factor()
        checked = it.error()
        monkeypatch.setattr(FullSpace, "_is_misled", lambda *_: False)
        assert checked < 1e-2 and it.error() > 0.1


def test_a_weak_solver_for_the_states_gets_more_cycles_and_iterations_fall():
    weak = {"ptr_state_pc_type": "jacobi", "ptr_state_ksp_type": "preonly"}
    with database(**weak), trial(FullSpace, *control(cost=1e3, reaction=0.05)) as it:
        counts = []
        for _ in range(3):
            it.factor()
            assert it.error() < 1e-3
            counts.append(it.factors.solvers()[0].getIterationNumber())
        assert counts[2] < 0.8 * counts[0]
