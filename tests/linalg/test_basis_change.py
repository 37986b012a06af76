"""Heuristic I of Lalee, Nocedal and Plantenga."""

import pytest

from ptr.linalg.basis_change import BasisChange


@pytest.mark.parametrize(
    ("rule", "ratios", "freely", "expected"),
    [
        ("heuristic", (), False, False),
        ("heuristic", (0.1, 9.9), False, False),
        ("heuristic", (0.1, 1, 10.1), False, True),
        ("heuristic", (0.1, 10.1), True, False),
        ("never", (0.1, 1e9), False, False),
        ("always", (), True, True),
    ],
)
def test_a_basis_changes_when_its_condition_estimate_passes_100(rule, ratios, freely, expected):
    change = BasisChange(rule)
    for ratio in ratios:
        change.record_solve(ratio)
    change.record_step(freely=freely)
    assert change.due == expected
    change.reset()
    assert change.due == (rule == "always")
