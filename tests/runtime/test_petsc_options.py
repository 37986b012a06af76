"""PETSc's own options, as the manual names them or as a host code may have set them."""

import re
from contextlib import contextmanager

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

import ptr
from launcher import ROOT
from ptr.runtime.database import read_options
from ptr.runtime.options import NESTED_PREFIXES, Options
from ptr.runtime.resources import Owner
from support.petsc_objects import database
from support.whole_problems import (
    assert_published,
    make_matrix,
    nearest,
    published,
    refusal,
    solved,
    spread,
)

pytestmark = pytest.mark.mpi

WORLD = MPI.COMM_WORLD
MANUAL = " ".join(page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")])
# Each with the word after it. `-ptr_name` stands for any option.
NAMED = sorted(
    set(re.findall(r"(?<![\w-])-(?:inner_)?ptr_(\w*[a-z0-9])\b(?: (\w[\w.+-]*))?", MANUAL))
)


def test_every_option_that_the_manual_names_is_accepted():
    assert len(NAMED) > 20
    for name, value in NAMED:
        default = getattr(Options(), name, "")
        if name != "name":
            with database(**{f"ptr_{name}": value if value.islower() else default}):
                read_options({"method": "sqp"})


def controlled(points=12, **bounds):
    model, inside = ptr.Model(), (slice(1, -1),) * 2
    y = model.variables((points, points), lower=0, upper=0, state=True)
    model.bound(y[inside], -np.inf, np.inf)
    u = model.variables((points - 2,) * 2, **bounds)
    neighbours = sum(np.roll(y, shift, axis)[inside] for axis in (0, 1) for shift in (1, -1))
    model.subject_to(4 * y[inside] - neighbours == u)
    model.minimize(ptr.sum((y[inside] - 1) ** 2) + ptr.sum(u**2))
    return model


def obstacle():
    model = ptr.Model()
    x = model.variables((12, 12), lower=0, upper=0.5)
    model.minimize(
        sum(ptr.sum(np.diff(x, axis=k) ** 2) for k in (0, 1)) + ptr.sum((x - np.eye(12)) ** 2)
    )
    return model


# For each prefix, a model and the options under which its solver runs.
USES = {
    "normal_": (controlled, {"method": "sqp", "backend": "cg"}),
    "state_": (controlled, {"method": "sqp", "backend": "multigrid"}),
    "basis_": (controlled, {"method": "sqp", "null_space": "basis"}),
    "kkt_": (controlled, {"method": "interior", "kkt": "general"}),
    "full_space_": (controlled, {"method": "interior", "kkt": "full-space"}),
    "control_": (obstacle, {"method": "interior", "kkt": "full-space"}),
    "box_": (controlled, {"method": "auglag", "subproblem": "cg"}),
}


@contextmanager
def problem_for(prefix):
    if prefix != "metric_":
        build, settings = USES[prefix]
        yield build(), settings
        return
    with spread(nearest(np.arange(4.0), np.ones((1, 4)))) as problem, Owner() as owner:
        problem.inner_product = owner.keep(make_matrix(np.eye(4) + 0.1, *[problem.start] * 2))
        yield problem, {"method": "sqp"}


@pytest.mark.parametrize("prefix", NESTED_PREFIXES)
def test_each_prefix_reaches_its_solver(prefix, shared_path):
    options = {"ksp_view": f"ascii:{shared_path / 'view'}", "ksp_type": "lgmres"}
    with (
        database(**{f"ptr_{prefix}{name}": value for name, value in options.items()}),
        problem_for(prefix) as (problem, settings),
    ):
        ptr.solve(problem, size_switches="lowered", max_it=2, **settings).destroy()
    WORLD.barrier()
    assert re.match(
        rf"KSP Object: \(ptr_{prefix}\).*\s+type: lgmres", (shared_path / "view").read_text()
    )


def test_the_meshs_partitioner_is_chosen(shared_path):
    nodes = np.random.default_rng(0).permutation(400).reshape(20, 20)
    edges = [
        np.r_[nodes[1:].ravel(), nodes[:, 1:].ravel()],
        np.r_[nodes[:-1].ravel(), nodes[:, :-1].ravel()],
    ]
    model = ptr.Model()
    x = model.variables(400)
    model.minimize(ptr.sum((x[edges[0]] - x[edges[1]]) ** 2) + ptr.sum((x - 1) ** 2))
    view = {"ptr_mesh_mat_partitioning_view": f"ascii:{shared_path / 'view'}::append"}
    with database(ptr_mesh_mat_partitioning_type="average", **view), ptr.solve(model) as result:
        assert result[x] == pytest.approx(1.0, abs=1e-5)
    WORLD.barrier()
    assert WORLD.size == 1 or "type: average" in (shared_path / "view").read_text()


def test_the_meshs_partitioner_takes_no_prefix():
    with (
        spread(published("hs71")) as problem,
        database(in_ptr_mesh_mat_partitioning_type="average"),
    ):
        assert "write -ptr_mesh_mat_partitioning_type" in refusal(problem, prefix="in_")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["seqaijperm", "seqaijsell", "seqaijcrl"])
def test_a_storage_format_for_all_matrices_changes_no_solve(kind):
    def solves():
        with ptr.solve(controlled(upper=0.05)) as result:
            plane = solved(nearest(np.zeros(3), np.ones((1, 3)), 1.0), "sqp")
            assert plane.x == pytest.approx(np.full(3, 1 / 3))
            assert_published(solved(published("hs71")), "hs71")
            return result.status, result.backend, result.iterations, plane.backend

    plain = solves()
    with database(mat_seqaij_type=kind):
        assert solves() == plain
        assert PETSc.Options().getString("mat_seqaij_type") == kind
