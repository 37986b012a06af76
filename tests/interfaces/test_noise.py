"""Differences of values that have few digits, or noise."""

import numpy as np
import pytest

import ptr
from ptr.interfaces.scipy.roughness import measure_noise


def jitter(x):
    """Between -1 and 1, and unrelated from one point to the next."""
    return np.sin(1e15 * np.sum(x) % 1e3)


@pytest.mark.parametrize("level", [1e-10, 1e-4])
def test_noise_is_measured_to_its_order(level):
    def function(x):
        return np.array([x @ x + level * jitter(x), x @ x])

    x, everywhere = np.array([1.0, 2.0]), np.full(2, np.inf)
    noise, _ = measure_noise(function, x, function(x), -everywhere, everywhere)
    assert level / 10 < noise[0] < 10 * level and noise[1] < 1e-14


@pytest.mark.parametrize("start", [0.0, 7.0])
@pytest.mark.parametrize("constant", [0.0, 300.0])
def test_single_precision(constant, start):
    result = ptr.minimize(lambda x: np.float32(constant + np.sum((x - [2, 3]) ** 2)), [start, 1])
    assert result.success and result.x == pytest.approx([2, 3], abs=3e-2)


def test_slight_noise_does_not_hide_the_answer():
    result = ptr.minimize(lambda x: 1 + np.sum((x - 2) ** 2) + 1e-9 * jitter(x), [0.5, 1])
    assert result.success and result.x == pytest.approx([2, 2], abs=1e-3)


def test_noise_that_hides_the_answer_is_named():
    result = ptr.minimize(lambda x: 1 + 1e-3 * np.sum((x - 2) ** 2) + 0.1 * jitter(x), [0.5, 1])
    assert result.reason == "stalled" and any("noise" in note for note in result.notes)


@pytest.mark.parametrize("start", [[2, 3], [0.5, 4], [-1, 5]])
@pytest.mark.parametrize("factor", [3e-4, 7.0, 3e4])
def test_a_repeated_row_by_differences_fakes_no_multipliers(factor, start):
    rows = {"type": "eq", "fun": lambda x: np.array([1, factor]) * (x @ x - 25)}
    result = ptr.minimize(lambda x: 3 * x[0] - 4 * x[1], start, constraints=rows)
    assert result.success and result.fun == pytest.approx(-25, rel=1e-5)
