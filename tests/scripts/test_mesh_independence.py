"""The mesh independence study, under mpiexec."""

from launcher import ROOT


def test_mesh_independence_prints_its_table(launch):
    done = launch(2, ROOT / "scripts/studies/mesh_independence.py", 6)
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in done.stdout.splitlines()]
    assert [row[:4] for row in rows[2:]] == [["6²", "50", k, "converged"] for k in ("mass", "none")]
