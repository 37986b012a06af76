"""The PDE problems at their default sizes, against Ipopt's objectives."""

import pytest

import ptr
from ptr import problems
from studies.benchmarks import cases

NAMES = [*cases.STATIONARY, *cases.EVOLVING]


def check(name, **options):
    expected = cases.ANSWERS[name, problems.PROBLEMS[name].default_size]
    with ptr.solve(problems.build(name), **options) as result:
        assert result.success, result.message
        assert result.objective == pytest.approx(expected, rel=1e-5)
        return result


@pytest.mark.parametrize("hidden", ["", "mumps,hypre"])
@pytest.mark.parametrize("name", NAMES)
def test_the_defaults_reach_ipopts_objective(name, hidden):
    check(name, hide_packages=hidden)


@pytest.mark.mpi
@pytest.mark.parametrize("name", sorted(set(NAMES) - {"INVERSION", "MESH", "UNDECLARED"}))
def test_so_does_the_path_of_large_problems(name):
    assert "full-space" in check(name, method="interior", kkt="full-space").backend


@pytest.mark.parametrize("method", ["sqp", "interior"])
def test_an_inversion_does_not_run_away(method):
    result = check("INVERSION", method=method)
    assert max(row.objective for row in result.history) < 1 and result.iterations < 33
