"""The trajectory problems at their default sizes, against Ipopt's objectives."""

import pytest

import ptr
from ptr import problems
from studies.benchmarks import cases
from support.compiled_models import compiled, names

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("name", cases.TRAJECTORIES)
def test_the_default_size_reaches_ipopts_objective(name):
    expected = cases.ANSWERS[name, problems.PROBLEMS[name].default_size]
    with ptr.solve(problems.build(name)) as result:
        assert result.success, result.message
        assert result.objective == pytest.approx(expected, rel=1e-5)


def test_variables_have_names():
    with compiled(problems.build("rocket", 3)) as problem:
        found = {name.partition("[")[0] for name in names(problem.variable_name, problem.start)}
    assert found == {"height", "speed", "mass", "thrust", "duration"}
