"""Determinants, inverses and solves for stacks of small matrices, written out entry by entry.

Each entry here is an expression over the whole stack. Pivots are chosen at each evaluation by
`where`, and since the result is the same for any choice, that makes no kink.
"""

from functools import reduce
from operator import add, mul
from typing import Any, NamedTuple

import numpy as np

from ptr.modelling.calculus.rules import Step
from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import BOOL, Constant, apply, as_expression
from ptr.modelling.language.pieces import where
from ptr.modelling.language.products import matmul
from ptr.modelling.language.protocol import implements
from ptr.modelling.language.subscripts import common_shape
from ptr.modelling.language.ufuncs import astype
from ptr.runtime.errors import InputError

_LARGEST = 10  # rows: the work of an element's Hessian grows with their fifth power
_LARGEST_EXPANDED = 3  # rows: cofactors need no pivots, but beyond this they lose too many digits
# Before NumPy 2, a right side with one axis fewer than the matrices is a stack of vectors.
_STACKED_VECTORS = np.lib.NumpyVersion(np.__version__) < "2.0.0"

Rows = list[list[Any]]


class SlogdetResult(NamedTuple):
    sign: Expression
    logabsdet: Expression


@Step
def _outweighs(*entries: Any) -> Any:
    """Whether the first half of the entries has a larger one than the second."""
    half = len(entries) // 2
    first, second = (
        reduce(np.maximum, map(abs, some)) for some in (entries[:half], entries[half:])
    )
    return first > second


@Step
def _vanishes(entry: Any) -> Any:
    return entry == 0


def _whether(test: Step, *entries: Any) -> Expression:
    condition = apply(test, *entries)
    condition.dtype = BOOL
    return condition


def _rows(name: str, a: Expression, spare_axes: int = 0) -> Rows:
    if a.ndim < 2 or not a.shape[-2] == a.shape[-1] > 0:
        raise InputError(f"numpy.linalg.{name} needs square matrices: got the shape {a.shape}")
    if (size := a.shape[-1]) > _LARGEST:
        raise InputError(
            f"numpy.linalg.{name} takes an expression of up to {_LARGEST} rows, and got {size}. Add"
            " a variable z and the constraint A @ z == b, or variables for the factors of A"
        )
    a, spare = astype(a, float), (None,) * spare_axes
    return [[a[(..., i, j, *spare)] for j in range(size)] for i in range(size)]


def _pivoted(rows: Rows, weighed: slice) -> tuple[Rows, list[Expression]]:
    """Brings first the row with the largest entry in some columns. Gives each swap's test too."""
    top, rest, swaps = rows[0], [], []
    for row in rows[1:]:
        swaps.append(swap := _whether(_outweighs, *row[weighed], *top[weighed]))
        rest.append([where(swap, old, new) for old, new in zip(top, row, strict=True)])
        top = [where(swap, new, old) for old, new in zip(top, row, strict=True)]
    return [top, *rest], swaps


def _eliminated(rows: Rows, pivot: Expression) -> Rows:
    """The Schur complement of the first entry."""
    ratios = [entry / pivot for entry in rows[0][1:]]
    return [[a - row[0] * b for a, b in zip(row[1:], ratios, strict=True)] for row in rows[1:]]


def _cofactor(rows: Rows, i: int, j: int) -> Any:
    minor = _expanded([row[:j] + row[j + 1 :] for row in rows[:i] + rows[i + 1 :]])
    return -minor if (i + j) % 2 else minor


def _expanded(rows: Rows) -> Any:
    """Laplace's expansion of the determinant."""
    if len(rows) <= 1:
        return rows[0][0] if rows else 1.0
    return reduce(add, (entry * _cofactor(rows, 0, j) for j, entry in enumerate(rows[0])))


@implements("linalg.det")
def det(a: Any) -> Expression:
    """Complete pivoting leaves the zeros of a singular matrix to the block that is expanded.

    So its derivatives are right too. If a pivot is zero all the same, they vanish.
    """
    rows, factors = _rows("det", as_expression(a)), []
    while len(rows) > _LARGEST_EXPANDED:
        rows, down = _pivoted(rows, slice(None))
        rows, across = _pivoted(list(map(list, zip(*rows, strict=True))), slice(1))
        factors += [*(where(swap, -1.0, 1.0) for swap in down + across), pivot := rows[0][0]]
        rows = _eliminated(rows, where(_whether(_vanishes, pivot), 1.0, pivot))
    return reduce(mul, factors, _expanded(rows))


@implements("linalg.slogdet")
def slogdet(a: Any) -> SlogdetResult:
    value: Any = det(a)
    return SlogdetResult(np.sign(value), np.log(abs(value)))


@implements("linalg.inv")
def inv(a: Any) -> Expression:
    a = as_expression(a)
    return _solved(rows := _rows("inv", a, 2), as_expression(np.eye(len(rows))))


@implements("linalg.solve")
def solve(a: Any, b: Any) -> Expression:
    a, b = as_expression(a), as_expression(b)
    vectors = b.ndim == 1 or (b.ndim == a.ndim - 1 and _STACKED_VECTORS)
    columns = b[..., None] if vectors else b
    if min(a.ndim, columns.ndim) < 2 or a.shape[-1] != columns.shape[-2]:
        raise InputError(f"numpy.linalg.solve has the shapes {a.shape} and {b.shape}")
    common_shape("the stacks of numpy.linalg.solve", a.shape[:-2], columns.shape[:-2])
    if isinstance(a, Constant):
        found = matmul(np.linalg.inv(np.broadcast_to(a.values, a.shape)), columns)
    else:
        found = _solved(_rows("solve", a, 2), columns)
    return found[..., 0] if vectors else found


def _solved(rows: Rows, columns: Expression) -> Expression:
    """Masks put the unknowns in their rows, so that all of them come from one element function."""
    size = len(rows)
    sides = [columns[..., i, None, :] for i in range(size)]
    unknowns = (
        _by_cofactors(rows, sides) if size <= _LARGEST_EXPANDED else _by_elimination(rows, sides)
    )
    return reduce(add, map(mul, unknowns, np.eye(size)[:, :, None]))


def _by_cofactors(rows: Rows, sides: list[Expression]) -> list[Expression]:
    """Cramer's rule."""
    whole, places = _expanded(rows), range(len(rows))
    return [reduce(add, (sides[i] * _cofactor(rows, i, j) for i in places)) / whole for j in places]


def _by_elimination(rows: Rows, sides: list[Expression]) -> list[Expression]:
    """Gauss's, with partial pivoting."""
    rows, upper = [[*row, side] for row, side in zip(rows, sides, strict=True)], []
    while rows:
        rows, _ = _pivoted(rows, slice(1))
        upper.append(rows[0])
        rows = _eliminated(rows, rows[0][0])
    unknowns: list[Expression] = []
    for pivot, *entries, side in upper[::-1]:
        for entry, unknown in zip(entries, unknowns, strict=True):
            side = side - entry * unknown
        unknowns.insert(0, side / pivot)
    return unknowns
