"""ptr as a guest in a PETSc program: communicators, options and signal handlers."""

import signal

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

import ptr
from ptr.runtime.options import METHODS
from support.petsc_objects import database, gather, nearest_on_sphere

pytestmark = pytest.mark.mpi

TARGET = np.array([1.0, 2.0, 2.0, 4.0])


@pytest.fixture
def half():
    """The even ranks, or the odd ones."""
    comm = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank % 2)
    yield comm
    PETSc.garbage_cleanup(comm)
    comm.Free()


@pytest.mark.parametrize("method", METHODS)
def test_two_solves_at_once(half, method):
    target = TARGET if MPI.COMM_WORLD.rank % 2 else np.arange(1.0, 8.0)
    with nearest_on_sphere(target, half) as problem, ptr.solve(problem, method) as result:
        assert result.x.comm.size == half.size
        assert gather(result.x) == pytest.approx(target / np.linalg.norm(target), abs=1e-4)


@pytest.mark.parametrize("backend", ["cholesky", "augmented", "multigrid", "lu"])
def test_the_other_ranks_need_not_take_part(half, backend, tmp_path):
    """A collective call on the world communicator would hang here."""
    if MPI.COMM_WORLD.rank % 2:
        return
    model = ptr.Model(half)
    y, u = model.variables(50, state=True), model.variables(50)
    model.minimize(ptr.sum((y - 1) ** 2 + u**2))
    model.subject_to(2 * y == u)
    folder = half.bcast(tmp_path / "saved")
    with ptr.solve(model, backend=backend, checkpoint=folder, view=True) as result:
        assert result[y] == pytest.approx(np.full(50, 0.2))
    with ptr.solve(model, backend=backend, restart=folder) as result:
        assert result[u] == pytest.approx(np.full(50, 0.4))


def test_an_error_stays_on_its_communicator(half):
    if MPI.COMM_WORLD.rank % 2:
        with nearest_on_sphere(TARGET, half) as problem, ptr.solve(problem) as result:
            assert gather(result.x) == pytest.approx(TARGET / 5, abs=1e-5)
        return
    failing = nearest_on_sphere(TARGET, half, objective=lambda x: 1 / half.rank)
    with failing as problem, pytest.raises(ZeroDivisionError):
        ptr.solve(problem)


def test_prefixes_keep_a_solver_and_one_inside_its_callback_apart():
    inner = []

    def solve_another(progress, x):
        with nearest_on_sphere(TARGET) as other, ptr.solve(other, prefix="inner_") as result:
            inner.append((result.method, result.iterations))

    chosen = database(outer_ptr_method="auglag", inner_ptr_max_it=1, ptr_method="vardi")
    with chosen, nearest_on_sphere(TARGET) as problem:
        result = ptr.solve(problem, prefix="outer_", callback=solve_another)
    with result:
        assert gather(result.x) == pytest.approx(TARGET / 5, abs=1e-5)
    assert (result.method, set(inner)) == ("auglag", {("sqp", 1)})


def surroundings():
    handlers = [signal.getsignal(s) for s in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)]
    return handlers, PETSc.Options().getAll(), np.geterr()


@pytest.fixture
def own_handler():
    previous = signal.signal(signal.SIGUSR1, print)
    yield
    signal.signal(signal.SIGUSR1, previous)


@pytest.mark.usefixtures("own_handler")
@pytest.mark.parametrize("backend", ["cholesky", "cg", "augmented", "lu"])
def test_a_solve_leaves_options_and_handlers_as_they_were(backend):
    with database(ptr_normal_ksp_max_it=77, pc_type="none"), nearest_on_sphere(TARGET) as problem:
        before, during = surroundings(), []
        options = {"backend": backend, "callback": lambda *_: during.append(surroundings()[:2])}
        ptr.solve(problem, **options).destroy()
        assert during[-1] == before[:2]
        ptr.solve(problem, signals="yes", **options).destroy()
        assert during[-1][0] != before[0]
        assert surroundings() == before
        with pytest.raises(ZeroDivisionError):
            ptr.solve(problem, signals="yes", callback=lambda p, x: p.iteration and 1 / 0)
        assert surroundings() == before


def test_a_solve_leaves_the_start_as_it_was():
    with nearest_on_sphere(TARGET) as problem, ptr.solve(problem) as result:
        assert result.success
        assert list(gather(problem.start)) == [0.5] * 4


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_other_scalars_are_refused(monkeypatch, scalar):
    model = ptr.Model()
    model.minimize(model.variables() ** 2)
    with nearest_on_sphere(TARGET) as problem:
        monkeypatch.setattr(PETSc, "ScalarType", scalar)
        for attempt in (
            lambda: ptr.solve(problem),
            lambda: ptr.solve(model),
            lambda: ptr.minimize(lambda x: x @ x, [1.0]),
            lambda: ptr.check_derivatives(problem),
        ):
            with pytest.raises(ptr.InputError, match=f"{scalar.__name__}.*real double precision"):
                attempt()
