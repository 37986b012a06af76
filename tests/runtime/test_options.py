"""A bad option gets one clear message, on every rank."""

import numpy as np
import pytest

from support.petsc_objects import database
from support.whole_problems import published, refusal, spread

pytestmark = pytest.mark.mpi


@pytest.fixture
def problem():
    with spread(published("hs71")) as stated:
        yield stated


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_its": 3}, "Did you mean 'max_it'"),
        ({"method": "interoir"}, "Did you mean 'interior'"),
        ({"hessian": "lbgfs"}, "Did you mean 'lbfgs'"),
        ({"preset": "published"}, "needs one of these methods"),
        ({"tol": -1}, "tol must lie between"),
        ({"tol": np.nan}, "tol must lie between"),
        ({"tol": "small"}, "tol must be a number"),
        ({"max_it": 2.5}, "whole number"),
        ({"monitor": "loud"}, "true or false"),
        ({"checkpoint": 3}, "must be text"),
        ({"start": [1, 2, 3, 4]}, "must be a PETSc Vec"),
        ({"callback": 3}, "callback"),
    ],
)
def test_bad_options(problem, settings, message):
    assert message in refusal(problem, **settings)


@pytest.mark.parametrize(
    ("name", "meant"), [("ptr_tool", "-ptr_tol"), ("ptr_nromal_pc_type", "-ptr_normal_pc_type")]
)
def test_misspelt_options_in_the_database(problem, name, meant):
    with database(**{name: 1}):
        assert f"Did you mean {meant}?" in refusal(problem)
