"""Ranks that were given different things all hear of it."""

from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

from ptr import InputError
from ptr.runtime import agreement
from ptr.runtime.agreement import require_same

pytestmark = pytest.mark.mpi
COMM = MPI.COMM_WORLD
LAST = COMM.size > 1 and COMM.rank == COMM.size - 1
TABLE = np.sin(np.arange(12.0)).reshape(3, 4)
several = pytest.mark.skipif(COMM.size == 1, reason="one rank agrees with itself")


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    monkeypatch.setattr(agreement, "_CHUNK", 5)


def message(values, **keywords):
    try:
        require_same(COMM, values, **keywords)
    except InputError as error:
        text = str(error)
    else:
        text = None
    assert COMM.allgather(text) == [text] * COMM.size
    return text


def test_the_form_of_equal_values_does_not_count():
    pairs = [
        (1, 1.0),
        (0.0, -0.0),
        (np.nan, -np.nan),
        (10**400, 10**400),
        ("a/b", Path("a/b")),
        (TABLE, np.asfortranarray(TABLE)),
        (np.arange(9), np.arange(9, dtype=np.int32)),
        (sparse.csr_matrix(TABLE), sparse.coo_array(TABLE)),
        ({"a": 1, "b": [2, None]}, {"b": (2, None), "a": 1}),
        (print, lambda: 0),
    ]
    values = [(f"item {k}", pair[LAST]) for k, pair in enumerate(pairs)]
    assert message(dict(values[::-1] if LAST else values)) is None


@several
@pytest.mark.parametrize(
    "pair",
    [
        (1.0, np.nextafter(1, 2)),
        (1.0, np.nan),
        (1j, 2j),
        ("sqp", "interior"),
        (None, print),
        (TABLE, TABLE[::-1]),
        (TABLE, TABLE.reshape(4, 3)),
        (np.arange(9), np.arange(9) % 8),
        (sparse.eye(3), sparse.eye(3, k=1)),
        (sparse.eye(3), 2 * sparse.eye(3)),
        ([[1], 2], [1, [2]]),
    ],
)
def test_a_difference_is_named_with_its_rank(pair):
    text = message({"same": TABLE, "odd": pair[LAST]})
    assert f"odd differs between rank 0 and rank {COMM.size - 1}" in text and "same d" not in text


@several
def test_a_label_may_be_missing_on_either_side():
    assert "missing on rank 0" in message({"odd": 1} if LAST else {})
    assert "missing there" in message({} if LAST else {"odd": 1})
    assert "odd differs" in message({} if LAST else {"odd": np.full(7, COMM.rank + 0.5)})


@several
def test_rounding_error_may_be_allowed():
    noisy = np.r_[TABLE.ravel() * (1 + 1e-14 * COMM.rank), 1e-16 * COMM.rank, np.inf, 1e20]
    assert message({"data": (noisy, 3 + 1e-15 * COMM.rank)}, rounding=True) is None
    noisy[11] = 0.25 + 1e-9 * LAST
    assert "0.250000001 in place of 0.25" in message({"data": noisy}, rounding=True)
    assert message({"data": (1e9, 1e-9 * COMM.rank)}, rounding=True)


@several
def test_a_message_stays_short():
    text = message({f"item {k}": COMM.rank for k in range(100)})
    assert "item 3" in text and "item 4" not in text and "and more" in text
    assert agreement._listed([1, 2, 4, 5, 6, 9]) == "ranks 1, 2, 4 to 6, 9"
    assert agreement._listed(list(range(1, 999, 2))) == "ranks 1, 3, 5, 7 and others"
