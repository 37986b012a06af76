"""`auto` on the large problems of Lalee, Nocedal and Plantenga, at the sizes of their Table 5.1."""

import pytest

import ptr
from ptr import problems

# Ipopt's values on the S2MPJ versions. GENHS28's is from its KKT system. Equations have 0.
KNOWN = [
    ("GENHS28", 300, 33.148148),
    ("HAGER2", 5000, 0.43208225),
    ("HAGER3", 4000, 0.14096125),
    ("ORTHREGA", 5, 5661.4327),
    ("ORTHREGC", 500, 18.790649),
    ("ORTHREGD", 100, 30.507909),
    ("ORTHRDM2", 2000, 155.53282),
    ("OPTCTRL3", 40, 1348.0556),
    ("OPTCTRL6", 40, 2048.0165),
    ("DTOC1ND", 500, 23.770314),
    ("DTOC2", 500, 0.49722261),
    ("DTOC3", 5000, 235.26248),
    ("DTOC4", 5000, 2.8685382),
    ("DTOC5", 5000, 1.5351115),
    ("DTOC6", 1001, 17176.451),
    ("EIGENA2", 10, 0.0),
    ("EIGENC2", 10, 0.0),
    ("ARTIF", 1000, 0.0),
    ("BROYDNBD", 5000, 0.0),
]


def solved(name, size):
    result = ptr.solve(problems.build(name, size), max_it=500)
    assert result.success, result.message
    assert result.constraint_violation < 1e-5
    return result


@pytest.mark.parametrize(("name", "size", "objective"), KNOWN)
def test_auto_reaches_the_known_value(name, size, objective):
    assert problems.PROBLEMS[name].default_size == size
    with solved(name, size) as result:
        assert result.objective == pytest.approx(objective, rel=1e-6, abs=1e-8)


def test_auto_finds_the_root_of_bratu3d():
    with solved("BRATU3D", 30) as result:
        assert result.x.max()[1] == pytest.approx(0.560432, abs=1e-6)


def test_auto_finds_one_of_the_local_solutions_of_orthrds2():
    with solved("ORTHRDS2", 100) as result:
        assert result.objective < 40.375  # the paper's is 40.37


def test_artif_is_not_thrown_into_another_basin():
    """Unguarded Newton steps from its start lead to local minima of the violation."""
    with ptr.solve(problems.build("ARTIF", 1000), "sqp") as result:
        assert result.success
        assert result.function_evaluations <= 10  # the paper's count in Table 5.8
