"""NumPy's products, and those with SciPy's sparse matrices."""

from collections import Counter
from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import (
    LONGEST_UNROLLED,
    Operation,
    ScatterAdd,
    View,
    as_expression,
    is_sparse,
    like_matrix,
)
from ptr.modelling.language.protocol import call, implements
from ptr.modelling.language.shaping import ravel, reshape, stack
from ptr.modelling.language.subscripts import checked_axis
from ptr.modelling.language.ufuncs import astype
from ptr.modelling.maps import Line, Map
from ptr.runtime.errors import InputError

_MOST_PADDING = 3  # times the entries: a sparse matrix's rows are filled up to one length below it
Labels = Sequence[Hashable]


def _mismatch(left: Any, right: Any) -> InputError:
    return InputError(f"the operands of @ have shapes {left.shape} and {right.shape}")


def _summed(products: Expression, axis: Any) -> Expression:
    """In NumPy's products, a sum of truth values says whether any holds."""
    return astype(products.sum(axis), products.dtype)


@implements("matmul", "linalg.matmul")
def matmul(left: Any, right: Any) -> Expression:
    if is_sparse(left):
        return _sparse_product(left, as_expression(right))
    if is_sparse(right):
        return _sparse_product(right.T, as_expression(left).T).T
    given = left, right
    left, right = map(as_expression, given)
    if not (left.ndim and right.ndim and left.shape[-1] == right.shape[-min(right.ndim, 2)]):
        raise _mismatch(left, right)
    if right.ndim == 1:
        return _summed(left * right, -1)
    stacked = right.ndim > 2 and left.ndim > 1
    products = left[..., None] * (right[..., None, :, :] if stacked else right)
    return like_matrix(_summed(products, -2), given)


def _sparse_product(matrix: Any, x: Expression) -> Expression:
    """Short rows become a sum along an axis, which nonlinear functions can take as it is."""
    if matrix.ndim == 1:
        return matmul(matrix.toarray(), x)
    if x.ndim not in (1, 2) or matrix.shape[1] != len(x):
        raise _mismatch(matrix, x)
    csr, height, more = matrix.tocsr(), matrix.shape[0], (None,) * (x.ndim - 1)
    lengths = np.diff(csr.indptr)
    width = max(int(lengths.max(initial=0)), 1)
    rows = np.repeat(np.arange(height), lengths)
    if width <= LONGEST_UNROLLED and width * height <= _MOST_PADDING * max(csr.nnz, height):
        own = np.minimum(np.arange(height), len(x) - 1)
        own[rows] = csr.indices  # the padding reads an entry that its row reads anyway
        columns, weights = np.repeat(own[:, None], width, 1), np.zeros((height, width), csr.dtype)
        slots = rows, np.arange(csr.nnz) - csr.indptr[rows]
        columns[slots], weights[slots] = csr.indices, csr.data
        entries = x[columns]
        if not lengths.all() and isinstance(x, Operation) and not x.longest_sum:
            # An empty row reads an entry that it does not use, and that may be undefined.
            entries = np.where((lengths > 0)[(..., None, *more)], entries, 0)  # type: ignore[assignment]
        return (weights[(..., *more)] * entries).sum(1)
    count = x.size // len(x)
    index = rows[:, None] * count + np.arange(count) if more else rows
    total = ScatterAdd(height * count, index, csr.data[(..., *more)] * x[csr.indices])
    return reshape(total, (height, *x.shape[1:]))


def _contract(operands: Sequence[Any], labels: Sequence[Labels], kept: Labels) -> Expression:
    """The product of operands whose axes have these labels, summed over those that are not kept."""
    factors = [as_expression(operand) for operand in operands]
    lengths: dict[Hashable, int] = dict.fromkeys(kept, 1)
    for factor, own in zip(factors, labels, strict=True):
        for label, length in zip(own, factor.shape, strict=True):
            if length != 1 and lengths.get(label, 1) not in (1, length):
                shapes = " and ".join(str(factor.shape) for factor in factors)
                raise InputError(f"the operands of a product have shapes {shapes}")
            lengths[label] = lengths.get(label, 1) if length == 1 else length
    axes, box, aligned = list(lengths), tuple(lengths.values()), []
    for factor, own in zip(factors, labels, strict=True):
        lines = tuple(Line(0, 1, axes.index(label)) for label in own)
        aligned.append(View(factor, Map(box, lines).broadcast(factor.shape)))
    return _summed(reduce(Expression.__mul__, aligned), tuple(range(len(kept), len(box))))


@implements()
def einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Expression:
    inputs, arrow, output = str(subscripts).replace(" ", "").partition("->")
    factors, texts = [as_expression(operand) for operand in operands], inputs.split(",")
    if not isinstance(subscripts, str) or len(texts) != len(factors):
        raise InputError(
            "numpy.einsum on an expression takes a string, and an operand for each part"
        )

    def spelt(text: str, spare: int) -> list[Hashable]:
        before, dots, after = text.partition("...")
        return [*before, *range(-spare * bool(dots), 0), *after]

    spares = [one.ndim - len(text.replace("...", "")) for one, text in zip(factors, texts)]  # noqa: B905
    labels, counts = list(map(spelt, texts, spares)), Counter(inputs)
    once = "".join(sorted(key for key, count in counts.items() if count == 1 and key.isalpha()))
    kept = spelt(output if arrow else f"...{once}", max(spares))
    fitting = all(len(own) == one.ndim for own, one in zip(labels, factors, strict=True))
    every = {label for own in labels for label in own}
    dotted = {label for label in every if not (isinstance(label, str) and label.isalpha())}
    if not fitting or not dotted <= set(kept) <= every or len(set(kept)) < len(kept):
        raise InputError(f"the subscripts {subscripts!r} of numpy.einsum do not fit its operands")
    return _contract(factors, labels, kept)


@implements("tensordot", "linalg.tensordot")
def tensordot(a: Any, b: Any, axes: Any = 2) -> Expression:
    a, b = as_expression(a), as_expression(b)
    sides = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    left, right = (
        [checked_axis(k, one.shape) for k in np.ravel(side).astype(int)]
        for one, side in zip((a, b), sides, strict=True)
    )
    if [a.shape[k] for k in left] != [b.shape[k] for k in right]:
        raise InputError(f"the operands of a product have shapes {a.shape} and {b.shape}")
    second = [left[right.index(k)] if k in right else a.ndim + k for k in range(b.ndim)]
    kept = [label for label in (*range(a.ndim), *second) if label not in left]
    return _contract((a, b), (range(a.ndim), second), kept)


@implements()
def dot(a: Any, b: Any) -> Expression:
    if is_sparse(a) or is_sparse(b):
        return matmul(a, b)
    a, b = as_expression(a), as_expression(b)
    return tensordot(a, b, (-1, -min(b.ndim, 2))) if a.ndim and b.ndim else a * b


@implements()
def inner(a: Any, b: Any) -> Expression:
    a, b = as_expression(a), as_expression(b)
    return tensordot(a, b, (-1, -1)) if a.ndim and b.ndim else a * b


implements("vdot")(lambda a, b: matmul(ravel(a), ravel(b)))
implements("outer", "linalg.outer")(lambda a, b: ravel(a)[:, None] * ravel(b))
implements("linalg.multi_dot")(lambda arrays: reduce(dot, arrays))
implements("linalg.trace")(lambda x, *, offset=0: x.trace(offset, -2, -1))
implements("matvec")(lambda a, b: matmul(a, as_expression(b)[..., None])[..., 0])
implements("vecmat")(lambda a, b: matmul(as_expression(a)[..., None, :], b)[..., 0, :])


@implements("vecdot", "linalg.vecdot")
def vecdot(x1: Any, x2: Any, *, axis: int = -1) -> Expression:
    a, b = (call("moveaxis", one, axis, -1) for one in (x1, x2))
    if a.shape[-1] != b.shape[-1]:
        raise InputError(f"numpy.vecdot has vectors of {a.shape[-1]} and {b.shape[-1]} entries")
    return _summed(a * b, -1)


@implements()
def trace(a: Expression, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Expression:
    return a.diagonal(offset, axis1, axis2).sum(-1)


@implements()
def kron(a: Any, b: Any) -> Expression:
    axes = max((a := as_expression(a)).ndim, (b := as_expression(b)).ndim)
    a, b = (one[(None,) * (axes - one.ndim)] for one in (a, b))
    both = _contract((a, b), (range(0, 2 * axes, 2), range(1, 2 * axes, 2)), range(2 * axes))
    return reshape(both, np.multiply(a.shape, b.shape, dtype=int))


@implements("cross", "linalg.cross")
def cross(a: Any, b: Any, *, axis: int | None = None) -> Expression:
    a, b, axis = as_expression(a), as_expression(b), -1 if axis is None else axis
    a, b = (np.moveaxis(one, axis, 0) for one in (a, b))
    if len(a) != len(b) or len(a) not in (2, 3):
        raise InputError("numpy.cross needs two vectors of three entries, or of two")
    pairs = [(0, 1)] if len(a) == 2 else [(1, 2), (2, 0), (0, 1)]
    parts = [a[i] * b[j] - a[j] * b[i] for i, j in pairs]
    return parts[0] if len(a) == 2 else stack(parts, axis)
