"""A user's matrices: patterns that move, and every type that has entries."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse

import ptr
from ptr.model.evaluator import Evaluator
from ptr.runtime import sparsity
from ptr.runtime.conversion import Reader, is_stored
from ptr.runtime.matrices import Copy, is_assembled, shell
from ptr.runtime.options import Options
from ptr.runtime.resources import Owner
from ptr.runtime.run import Run
from ptr.runtime.sparsity import column_lengths, pattern_key, row_lengths
from support.petsc_objects import gather, put
from support.whole_problems import WORLD, chain, make_matrix, nearest, own_rows, quadratic, spread

pytestmark = pytest.mark.mpi

N = 12
BAND = sparse.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (N, N)).tocsr()


@pytest.fixture
def owner():
    with Owner() as made:
        yield made


def aij(entries, owner):
    left, right = (owner.keep(PETSc.Vec().createMPI(size)) for size in entries.shape)
    return owner.keep(make_matrix(entries, left, right))


def dense(matrix):
    starts, columns, values = matrix.getValuesCSR()
    mine = sparse.csr_matrix((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))
    return np.vstack(WORLD.allgather(mine.toarray()))


def with_entry(column):
    """Only the first rank's pattern depends on the column."""
    return BAND + sparse.csr_matrix(([5.0], ([0], [column])), (N, N))


def preallocate(entries, matrix, owner):
    matrix.setPreallocationCSR(own_rows(entries, *matrix.getOwnershipRange()))


def zero_and_refill(entries, matrix, owner):
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.zeroRows(np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType), 0.0)
    matrix.setValuesCSR(*own_rows(entries, *matrix.getOwnershipRange()))
    matrix.assemble()


REBUILDS = pytest.mark.parametrize("rebuild", [preallocate, zero_and_refill])


@REBUILDS
@pytest.mark.parametrize("columns", [(2, 3), (N - 2, N - 1)], ids=["near", "far"])
def test_entries_that_move_are_a_new_pattern(rebuild, columns, owner):
    before, after = map(with_entry, columns)
    matrix, copy = aij(before, owner), owner.keep(Copy())
    key = pattern_key(matrix)
    copy.of(matrix)
    rebuild(after, matrix, owner)
    assert pattern_key(matrix) != key
    assert (dense(copy.of(matrix)) == after).all()


def test_new_values_are_no_new_pattern(owner):
    matrix, reader, keys = aij(BAND, owner), owner.keep(Reader()), set()
    for scale in (1.0, 0.0, 2.0):
        matrix.setValuesCSR(*own_rows(scale * BAND, *matrix.getOwnershipRange()))
        assert reader.read(matrix) is matrix
        keys.add(pattern_key(matrix))
    assert len(keys) == 1


@REBUILDS
def test_a_pattern_that_is_built_anew_settles(rebuild, owner):
    matrix, reader, keys = aij(BAND, owner), owner.keep(Reader()), []
    for scale in (1.0, 2.0, 3.0, 4.0):
        rebuild(scale * BAND, matrix, owner)
        read = reader.read(matrix)
        keys.append(pattern_key(read))
        assert (dense(read) == scale * BAND).all()
    assert len(set(keys[1:])) == 1


def test_a_pattern_is_read_once_for_each_change_and_ours_only_once(owner, monkeypatch):
    matrix, copy, blocks, reads = aij(BAND, owner), owner.keep(Copy()), sparsity._blocks, []
    monkeypatch.setattr(sparsity, "_blocks", lambda m: reads.append(m is matrix) or blocks(m))
    for _ in range(3):
        matrix.scale(2.0)
        pattern_key(matrix)
        pattern_key(copy.of(matrix))
    assert (reads.count(True), reads.count(False)) == (3, 1)


def test_a_models_matrices_are_neither_new_nor_copied():
    model = ptr.Model()
    x = model.variables(N, start=1.0)
    model.minimize((x**4).sum())
    model.subject_to(x[1:] * x[:-1] == 2)
    problem, keys = model._compile(), set()
    with Run(WORLD, Options()) as run, Evaluator(problem, run) as user:
        point = user.new_point(user)
        for value in (1.0, 2.0, 3.0):
            point.x.set(value)
            assert user.evaluate(point) and user.differentiate(point)
            hessian = user.exact_hessian(point, 1.0, point.c)
            assert user.jacobian is problem.jacobian_matrix and hessian is problem.hessian_matrix
            keys.add((pattern_key(user.jacobian), pattern_key(hessian)))
    problem._finish()
    assert len(keys) == 1


@pytest.mark.parametrize("backend", ["dense", "cholesky", "cg", "augmented", "lu"])
@pytest.mark.parametrize("scaling", [False, True])
def test_a_solve_follows_a_moving_pattern(backend, scaling):
    def partner(x):
        return 1 if x[0] > 0 else 2

    def jacobian(vector, matrix):
        x = gather(vector)
        values = [1 + 0.4 * x[0] * x[partner(x)], 0.2 * x[0] ** 2]
        preallocate(sparse.csr_matrix((values, ([0, 0], [0, partner(x)])), (1, 3)), matrix, None)

    def constraints(vector, c):
        x = gather(vector)
        put(np.array([x[0] + 0.2 * x[0] ** 2 * x[partner(x)] - 2]), c)

    whole = nearest(np.array([3.0, 1, 1]), chain(1, 3))
    with spread(whole, jacobian=jacobian, constraints=constraints) as problem:
        put(np.array([-0.5, 1, 1]), problem.start)
        with ptr.solve(problem, "sqp", backend=backend, scaling=scaling, hessian="bfgs") as result:
            assert result.success and result.objective + 5.5 == pytest.approx(0.9563745088)


@pytest.mark.parametrize("shape", [(N, N), (1, N), (N, 1)])
def test_lengths_count_the_entries_of_all_ranks(shape, owner):
    entries = sparse.random(*shape, density=0.4, format="csr", random_state=0)
    matrix = aij(entries, owner)
    for lengths, axis in ((row_lengths, 1), (column_lengths, 0)):
        assert (np.concatenate(WORLD.allgather(lengths(matrix))) == entries.getnnz(axis)).all()


def of_type(kind, entries, owner):
    """`nest:sell` is a nest with one block of that type."""
    matrix = aij(entries, owner)
    if kind.startswith("nest"):
        return owner.keep(PETSc.Mat().createNest([[of_type(kind[5:] or "aij", entries, owner)]]))
    if kind == "shell":
        right, left = map(owner.keep, matrix.createVecs())
        return owner.keep(shell(left, right, matrix.mult, matrix.multTranspose))
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, kind == "sbaij")
    return owner.keep(matrix.convert(kind, PETSc.Mat()))


KINDS = ["aijperm", "aijsell", "aijcrl", "sell", "baij", "sbaij", "dense", "is", "nest"]
# PETSc empties a parallel `sell` matrix when it is put into a nest.
KINDS += [
    "nest:aijperm",
    "nest:sell" if WORLD.size == 1 else "nest:baij",
    "nest:sbaij",
    "nest:dense",
    "nest:nest",
]


@pytest.mark.parametrize("kind", KINDS)
def test_every_stored_type_is_read_as_one_lasting_aij(kind, owner):
    matrix, reader, keys = of_type(kind, BAND, owner), owner.keep(Reader()), set()
    assert is_stored(matrix)
    for power in (1, 2):
        matrix.scale(2.0)
        read = reader.read(matrix)
        keys.add(pattern_key(read))
        assert is_assembled(read) and (dense(read) == 2**power * BAND).all()
    assert len(keys) == 1


def test_a_nest_with_gaps_is_read(owner):
    block = aij(BAND, owner)
    nest = owner.keep(PETSc.Mat().createNest([[block, None], [block, block]]))
    read = owner.keep(Reader()).read(nest)
    x, expected, found = (owner.keep(nest.createVecRight()) for _ in range(3))
    nest.mult(put(np.arange(2.0 * N), x), expected)
    read.mult(x, found)
    assert gather(found) == pytest.approx(gather(expected))


@pytest.mark.parametrize("kind", ["shell", "nest:shell"])
def test_a_matrix_without_entries_stays_a_shell(kind, owner):
    assert not is_stored(of_type(kind, BAND, owner))


@pytest.mark.parametrize("name", ["seqaijcusparse", "mpiaijkokkos", "mpisellcuda", "seqdensehip"])
def test_gpu_types_count_as_stored(name):
    assert is_stored(type("Named", (), {"getType": lambda _: name})())


@pytest.mark.parametrize("kind", ["aijperm", "sell", "is", "nest"])
def test_other_types_are_factored_in_every_role(kind, owner):
    jacobian, linear = sparse.csr_matrix(chain(6, N).toarray() + 0.1), np.cos(np.arange(N))
    parts = {
        "jacobian_matrix": of_type(kind, jacobian, owner),
        "jacobian": None,
        "hessian_matrix": of_type(kind, BAND, owner),
        "hessian": lambda *_: None,
        "inner_product": of_type(kind, BAND, owner),
    }
    kkt = sparse.bmat([[BAND, jacobian.T], [jacobian, None]]).toarray()
    expected = np.linalg.solve(kkt, np.r_[-linear, np.ones(6)])[:N]
    with spread(quadratic(BAND, linear, jacobian, 1.0), **parts) as problem:
        result = owner.keep(ptr.solve(problem, "sqp", scaling=False))
    assert result.success and result.backend.startswith("augmented")
    assert gather(result.x) == pytest.approx(expected, abs=1e-5)
