import errno
import json
import math
import resource
from contextlib import contextmanager

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

from ptr import InputError
from ptr.runtime import checkpoint, storage
from ptr.runtime.resources import Owner

pytestmark = pytest.mark.mpi

WORLD = MPI.COMM_WORLD
IDENTITY = {"n": 1000, "start": [0.1, math.inf], "name": "chain"}
NUMBERS = np.concatenate([[np.nan, -np.inf, -0.0, 5e-324], np.sin(np.arange(996))])


@pytest.fixture
def folder(shared_path):
    return shared_path


@pytest.fixture
def owner():
    with Owner() as kept:
        yield kept


def on_first_rank(action):
    WORLD.Barrier()
    if WORLD.rank == 0:
        action()
    WORLD.Barrier()


def vector(owner, whole, comm=WORLD, local=None):
    made = owner.keep(PETSc.Vec().createMPI((local, len(whole)), comm=comm))
    made.array[:] = whole[slice(*made.getOwnershipRange())]
    return made


def save(folder, owner, **values):
    checkpoint.write(folder, WORLD, IDENTITY, values, {"x": vector(owner, NUMBERS)})


def test_values_come_back_exactly(folder):
    values = {
        "f": [0.1 + 0.2, -math.inf, math.nan, -0.0, 1.0],
        "a": {"b": [None, True, 2**70, "é"]},
    }
    checkpoint.write(folder, WORLD, IDENTITY, {**values, "numpy": np.int64(3)}, {})
    saved = checkpoint.read(folder, WORLD, IDENTITY)
    assert repr(saved.values) == repr({**values, "numpy": 3})
    assert saved.names == []


@pytest.mark.parametrize("name", ["plain", "run 12:30 é", "a" * 250, "${HOME}.gz"])
def test_vectors_load_into_any_layout(folder, owner, name):
    on_last = vector(owner, NUMBERS, local=1000 * (WORLD.rank == WORLD.size - 1))
    vectors = {"empty": vector(owner, NUMBERS[:0]), "x": on_last, "one": vector(owner, np.ones(1))}
    checkpoint.write(folder / name, WORLD, IDENTITY, {}, vectors)
    for comm in (WORLD, MPI.COMM_SELF):
        saved = checkpoint.read(folder / name, comm, IDENTITY)
        assert saved.names == ["empty", "x", "one"]
        x = vector(owner, np.zeros(1000), comm)
        saved.load("x", x)
        saved.load("empty", vector(owner, np.zeros(0), comm))
        assert x.array_r.tobytes() == NUMBERS[slice(*x.getOwnershipRange())].tobytes()
        with pytest.raises(InputError, match="has 1 entries, not 1000"):
            saved.load("one", x)


def test_petsc_reads_a_grid_vector_in_natural_order(folder, owner):
    grid = owner.keep(PETSc.DMDA().create((6, 2), dof=2, proc_sizes=(WORLD.size, 1), comm=WORLD))
    x = owner.keep(grid.createGlobalVec())
    whole = np.arange(24.0).reshape(2, 6, 2)
    x.array[:] = whole[:, slice(*grid.getRanges()[0])].ravel()
    checkpoint.write(folder, WORLD, {}, {}, {"x": owner.keep(x.copy())})
    name = str(next(folder.glob("*.vectors")))
    viewer = owner.keep(PETSc.Viewer().createBinary(name, "r", comm=MPI.COMM_SELF))
    assert owner.keep(PETSc.Vec().load(viewer)).array_r.tolist() == list(range(24))
    back = owner.new_vector(x)
    checkpoint.read(folder, WORLD, {}).load("x", back)
    assert back.equal(x)


def test_only_its_own_old_files_are_removed(folder, owner):
    others = ["notes.txt", "ptr-checkpoint-mine.vectors"]
    on_first_rank(lambda: [(folder / name).touch() for name in others])
    on_first_rank((folder / "ptr-checkpoint-0123456789abcdef.draft").touch)
    for generation in range(3):
        save(folder, owner, generation=generation)
    current = json.loads((folder / checkpoint.MANIFEST).read_text())["file"]
    assert {path.name for path in folder.iterdir()} == {*others, current, checkpoint.MANIFEST}
    assert checkpoint.read(folder, WORLD, IDENTITY).values == {"generation": 2}


@contextmanager
def file_size_limit(size, rank):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    if WORLD.rank == rank:
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    ("limit", "rank"), [(5000, 0), (5000, WORLD.size - 1), (9000, 0)], ids=["first", "last", "text"]
)
def test_a_full_disk_keeps_the_previous_checkpoint(folder, owner, limit, rank):
    save(folder, owner, good=True)
    with pytest.raises(OSError) as caught, file_size_limit(limit, rank):
        save(folder, owner, padding="x" * 10000)
    assert caught.value.errno == errno.EFBIG
    assert checkpoint.read(folder, WORLD, IDENTITY).values == {"good": True}
    assert len(list(folder.iterdir())) == 2


def test_a_disk_that_fills_during_the_write(folder, owner, monkeypatch):
    save(folder, owner, good=True)
    monkeypatch.setattr(storage, "_check_room", lambda path, *_: path.touch())
    with pytest.raises(OSError), file_size_limit(5000, WORLD.rank):
        save(folder, owner, good=False)
    assert checkpoint.read(folder, WORLD, IDENTITY).values == {"good": True}


def rewrite(pattern, change):
    def damage(folder):
        path = next(folder.glob(pattern))
        path.write_bytes(change(path.read_bytes()))

    return damage


def forge(**changes):
    def change(raw):
        manifest = {**json.loads(raw), **changes}
        del manifest["checksum"]
        return json.dumps({**manifest, "checksum": checkpoint._digest(manifest)}).encode()

    return rewrite("*.json", change)


DAMAGE = {
    "holds no checkpoint": lambda folder: (folder / checkpoint.MANIFEST).unlink(),
    "vectors is missing": lambda folder: next(folder.glob("*.vectors")).unlink(),
    "vectors is truncated": rewrite("*.vectors", lambda raw: raw[:-1]),
    "'x' fails its checksum": rewrite("*.vectors", lambda raw: raw[:-1] + bytes([raw[-1] ^ 1])),
    "vectors is corrupt": rewrite("*.vectors", lambda raw: raw[:-16] + raw[-8:] + raw[-16:-8]),
    "json is truncated": rewrite("*.json", lambda raw: raw[:100]),
    "json is corrupt or was edited": rewrite("*.json", lambda raw: raw.replace(b"0.25", b"0.35")),
    "ptr did not write it": rewrite("*.json", lambda raw: b"[1]"),
    "newer ptr wrote it, in format version 3": forge(version=3),
    "not a file of this checkpoint": forge(file="../ptr-checkpoint-0123456789abcdef.vectors"),
    "field is missing or invalid": forge(vectors={"x": {"size": -1, "offset": 8, "checksum": ""}}),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_damage_is_refused_with_its_cause(folder, owner, cause):
    save(folder, owner, radius=0.25)
    on_first_rank(lambda: DAMAGE[cause](folder))
    with pytest.raises(InputError, match=cause):
        checkpoint.read(folder, WORLD, IDENTITY)


def test_a_manifest_saved_on_windows_still_loads(folder, owner):
    save(folder, owner, radius=0.25)
    windows = rewrite("*.json", lambda raw: raw.decode().replace("\n", "\r\n").encode("utf-16"))
    on_first_rank(lambda: windows(folder))
    assert checkpoint.read(folder, WORLD, IDENTITY).values == {"radius": 0.25}


def test_identity_allows_rounding_only(folder, owner):
    save(folder, owner)
    assert checkpoint.read(folder, WORLD, {**IDENTITY, "start": (0.1 + 1e-12, math.inf)}).names
    with pytest.raises(InputError, match="another problem: start"):
        checkpoint.read(folder, WORLD, {**IDENTITY, "start": [0.1 + 1e-8, math.inf]})
    with pytest.raises(InputError, match="n is 1000 in the checkpoint and 7 here"):
        checkpoint.read(folder, WORLD, {**IDENTITY, "n": 7})


def test_folders_are_made_or_refused(folder):
    checkpoint.claim(folder / "a" / "b", WORLD).destroy()
    on_first_rank((folder / "file").touch)
    assert list((folder / "a" / "b").iterdir()) == []
    for bad in ("file", "file/below"):
        with pytest.raises(InputError, match="cannot write checkpoints"):
            checkpoint.claim(folder / bad, WORLD)
    with pytest.raises(InputError, match="no such folder"):
        checkpoint.read(folder / "absent", WORLD, {})
