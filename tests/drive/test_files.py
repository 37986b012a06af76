"""Solutions in and out of files, on any number of ranks."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

import ptr
from ptr.drive import files, formats, plot, start
from ptr.drive.layout import Layout
from ptr.runtime.resources import Owner

pytestmark = pytest.mark.mpi

WORLD = MPI.COMM_WORLD
Y, U = np.sin(np.arange(60.0)).reshape(3, 4, 5), np.arange(1.0, 7).reshape(1, 2, 3)
WHOLE = np.concatenate([[7.0], Y.ravel(), U.ravel()])


@pytest.fixture
def owner():
    with Owner() as kept:
        yield kept


@pytest.fixture
def problem():
    model = ptr.Model()
    t = model.variables(start=7.0, name="t")
    y, u = model.variables(Y.shape, start=Y, name="y"), model.variables(U.shape, start=U, name="u")
    model.fix(y[0], Y[0])
    model.minimize(t**2 + ptr.sum(y**2) + ptr.sum(u**2))
    compiled = model._compile()
    yield compiled
    compiled._finish()


def write(problem, path):
    layout = Layout(problem)
    with layout.in_file_order(problem.start) as x, files.replacing(str(path), WORLD) as draft:
        formats.WRITERS[path.suffix](draft, x, layout.fields)
    return path


def read(problem, path, owner):
    layout, x = Layout(problem), owner.new_vector(problem.start)
    with layout.in_file_order(x, store=True) as ordered:
        start.read(str(path), ordered, layout.shape)
    return x


def prepared(path, save):
    if WORLD.rank == 0:
        save(path)
    WORLD.Barrier()
    return path


def read_vti(path):
    head, data = path.read_bytes().split(b'<AppendedData encoding="raw">\n_')
    image = ElementTree.fromstring(head + b"</VTKFile>")[0]
    shape = [int(end) + 1 for end in image.get("WholeExtent").split()[1::2]]
    arrays = {}
    for array in image.iter("DataArray"):
        at = int(array.get("offset"))
        count = int.from_bytes(data[at : at + 8], "little") // 8
        arrays[array.get("Name")] = np.frombuffer(data, "<f8", count, at + 8).reshape(shape[::-1]).T
    return arrays


def read_vtk(path):
    data = path.read_bytes()
    shape = [int(length) for length in re.search(rb"DIMENSIONS (.*)", data)[1].split()]
    return {
        found[1].decode(): np.frombuffer(data, ">f8", int(found[2]), found.end())
        .reshape(shape[::-1])
        .T
        for found in re.finditer(rb"\n(\w+) 1 (\d+) double\n", data)
    }


def test_numpy_and_petsc_read_the_declared_order(problem, shared_path, owner):
    assert np.load(write(problem, shared_path / "x.npy")).tolist() == WHOLE.tolist()
    name = str(write(problem, shared_path / "x.bin"))
    viewer = owner.keep(PETSc.Viewer().createBinary(name, "r", comm=MPI.COMM_SELF))
    assert owner.keep(PETSc.Vec().load(viewer)).array_r.tolist() == WHOLE.tolist()
    assert sorted(path.name for path in shared_path.iterdir()) == ["x.bin", "x.npy"]


@pytest.mark.parametrize(("suffix", "reader"), [(".vti", read_vti), (".vtk", read_vtk)])
def test_vtk_centres_a_smaller_field(problem, shared_path, suffix, reader):
    arrays = reader(write(problem, shared_path / f"x{suffix}"))
    assert list(arrays) == ["y", "u"]
    assert np.array_equal(arrays["y"], Y)
    assert np.array_equal(arrays["u"], np.pad(U, 1))


def test_a_dmda_goes_out_and_in_by_natural_order(shared_path, owner):
    grid = owner.keep(PETSc.DMDA().create((6, 3), dof=2, proc_sizes=(WORLD.size, 1)))
    grid.setFieldName(1, "heat flux")
    whole, x = np.arange(36.0).reshape(3, 6, 2), owner.keep(grid.createGlobalVec())
    x.array[:] = whole[:, slice(*grid.getRanges()[0])].ravel()
    problem = ptr.Problem(x)
    assert np.load(write(problem, shared_path / "x.npy")).tolist() == list(range(36))
    assert np.array_equal(
        read_vti(write(problem, shared_path / "x.vti"))["heat_flux"].T[0], whole[..., 1]
    )
    shaped = prepared(shared_path / "shaped.npy", lambda p: np.save(p, np.asfortranarray(whole)))
    assert read(problem, shaped, owner).equal(x)


def petsc_file(integer):
    return np.array([1211214, len(WHOLE)], integer).tobytes() + WHOLE.astype(">f8").tobytes()


SAVERS = {
    "column.npy": lambda path: np.save(path, WHOLE.astype(">f8")[:, None]),
    "x.txt": lambda path: np.savetxt(path, WHOLE, header="x"),
    "32.dat": lambda path: path.write_bytes(petsc_file(">i4")),
    "64.dat": lambda path: path.write_bytes(petsc_file(">i8")),
}


@pytest.mark.parametrize("name", SAVERS)
def test_a_start_is_read(problem, shared_path, owner, name):
    assert read(problem, prepared(shared_path / name, SAVERS[name]), owner).equal(problem.start)


BAD = {
    "66 numbers, but the problem has 67": lambda path: np.save(path, WHOLE[1:]),
    "entry 66 is nan": lambda path: np.save(path, np.append(WHOLE[1:], np.nan)),
    "complex128 values": lambda path: np.save(path, WHOLE + 0j),
    "not a .npy file of numbers": lambda path: np.save(path, WHOLE.astype(object)),
    "is truncated": lambda path: path.write_bytes(petsc_file(">i4")[:-3]),
    "No such file": lambda path: None,
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_start_is_refused(problem, shared_path, owner, cause):
    path = prepared(shared_path / ("x.bin" if "truncated" in cause else "x.npy"), BAD[cause])
    with pytest.raises(ptr.InputError, match=cause):
        read(problem, path, owner)


def test_a_failure_on_one_rank_keeps_the_old_file(shared_path):
    path = prepared(shared_path / "x.npy", lambda path: path.write_text("old"))
    with pytest.raises(OSError, match="full"), files.replacing(str(path), WORLD) as draft:
        draft.write_text("half")
        if WORLD.rank == WORLD.size - 1:
            raise OSError("full")
    WORLD.Barrier()
    assert [file.read_text() for file in shared_path.iterdir()] == ["old"]


def test_a_plot_samples_the_middle_slice(problem):
    layout = Layout(problem)
    with layout.in_file_order(problem.start) as x:
        samples = {drawn.field.name: drawn.values for drawn in plot.sample(x, layout.fields)}
    assert np.array_equal(samples["y"], Y[1:2])
    assert samples["t"].tolist() == [7.0]
