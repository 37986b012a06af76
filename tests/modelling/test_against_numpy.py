"""Every function, method and operator gives what NumPy gives, or is refused.

The calls are drawn at random from NumPy's own signatures, with a pool of values for each name of
an argument. So a function that is newly registered is tested without a line here, or fails.
"""

import inspect
import operator
import os
import warnings
import zlib
from functools import reduce

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

import ptr
from ptr.modelling.language import protocol
from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import Comparison
from ptr.modelling.language.values import values_at
from ptr.modelling.maps import Map
from support.compiled_models import compiled, evaluate, row_positions

ROUNDS = int(os.environ.get("PTR_TEST_ROUNDS", "1"))  # more of them make a deeper search
AGREEMENTS, MOST_DRAWS, COMPILED = 25 * ROUNDS, 1500 * ROUNDS, 4 * ROUNDS
# Equal lengths hide a wrong axis from NumPy's checks, and unequal ones from ours.
SHAPES = [(), (1,), (2,), (3,), (3,), (4,), (5,), (3, 3), (3, 3), (2, 2), (2, 3), (3, 2), (3, 1)]
SHAPES += [(1, 3), (3, 3, 3), (2, 3, 3), (3, 2, 4), (4, 4), (2, 5, 5), (0,), (2, 0)]
ARRAY, ARRAYS, NESTED = object(), object(), object()
AXES = [None, 0, 0, 1, -1, -1, -2, 2, np.int64(0), (0,), (1, 0), (0, -1), (), (-1, 0, 1)]
POSITIONS = [0, 1, -1, 2, 7, [0, 2], [2, 0, -1], [2, 1], [[0, 1], [1, 0]], [True, False, True]]
SWITCH, SMALL = [False, True], [0, 1, 2, -1, 3]
POOLS = {
    "a A ary arr array b condition f m p start stop v val values x x1 x2 y a_min a_max fill_value"
    " fp weights prepend append": [ARRAY] * 9 + [2, 0.5],
    "min max to_end to_begin mean left right period default": [None, 0.5, ARRAY],
    "initial": [None, 0.5],
    "arrays tup condlist choicelist": [ARRAYS],
    "axis source destination": AXES,
    "axis1 axis2 axisa axisb axisc k n offset ddof correction edge_order decimals": SMALL,
    "axes": [None, 0, 1, 2, (1, 0), (0, 1), (2, 0, 1), (-1, 0), ([0], [1]), ([1, 0], [0, 1])],
    "shape newshape new_shape reps": [-1, 3, (3, 3), (2, -1), (3, 2), (1, -1, 1), (2, 3, 3), ()],
    "funclist": [[np.sin], [0.5, np.square], [np.negative, 2, 3.5], [1, 2, 3, np.exp]],
    "repeats take.indices": POSITIONS,
    "indices obj indices_or_sections shift": [*POSITIONS, np.array([[1], [0]]), ARRAY],
    "keepdims endpoint retstep returned subok copy sparse optimize where": SWITCH,
    "order": ["C", "F", "f", "c", "A", "K", None, "?"],
    "dtype": [None, float, np.float64, int, bool],
    "out": [None, None, np.zeros(3)],
    "device": [None],
    "casting": ["same_kind", "unsafe"],
    "num": [0, 1, 2, 5, -1],
    "dx": [0.5, 2, ARRAY],
    "xp": [[0.0, 1, 3], [-1.0, 0.5], [-2, 0, 1, 4]],
    "ord": [None, 2, 4, 1, 3, 0, -2, np.inf, "fro", "nuc"],
    "indexing": ["xy", "ij", "?"],
    "pad_width": [0, 1, 5, (1, 2), ((1, 0), (2, 1)), ((1,), (2,)), -1, {0: 1}],
    "constant_values": [0.5, (1, 2.5), ((1, 2), (3, 4)), ((1,), (2,))],
    "reflect_type": ["even", "odd"],
    "subscripts": [
        "ii",
        "ii->i",
        "ji",
        "ij->j",
        "...",
        "i...->...",
        "...i->i",
        "i,i",
        "ij,jk",
        "bA,Ac",
        "ij,ij->i",
        "...j,j",
        "i,j->ii",
        "i...,i...",
        "ij...,j->...i",
        "ijk,j->ki",
        ",i",
    ],
    "pad.mode": ["constant", "edge", "wrap", "reflect", "symmetric", "mean"],
    "take.mode": ["raise", "wrap", "clip"],
    "convolve.mode": ["full", "same", "valid"],
    "rollaxis.start": SMALL,
    "block.arrays": [NESTED],
}
POOLS = {name: pool for names, pool in POOLS.items() for name in names.split()}
# Where NumPy 1 has no signature, or hides arguments behind *args and **kwargs.
SIGNATURES = {
    "piecewise": lambda x, condlist, funclist: 0,
    "where": lambda condition, x, y, /: 0,
    "concatenate": lambda arrays, /, axis=0, out=None, *, dtype=None, casting=None: 0,
    "dot": lambda a, b, /, out=None: 0,
    "inner": lambda a, b, /: 0,
    "vdot": lambda a, b, /: 0,
    "vecdot": lambda a, b, /, *, axis=-1, keepdims=False, dtype=None: 0,
    "einsum": lambda subscripts, a, /, *b, optimize=False, dtype=None, order=None: 0,
    "pad": lambda array, pad_width, mode=None, *, constant_values=0, reflect_type=None: 0,
    "ufunc.reduce": lambda a, /, axis=0, dtype=None, out=None, keepdims=False, initial=0: 0,
    "ufunc.accumulate": lambda a, /, axis=0, dtype=None: 0,
    1: lambda a, /, *, dtype=None, where=True: 0,
    2: lambda a, b, /, *, dtype=None, where=True: 0,
}
OPERATORS = [
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "matmul",
    "lshift",
    "rshift",
    "and",
    "or",
    "xor",
]
OPERATORS += ["lt", "le", "eq", "ne", "ge", "gt", "neg", "pos", "abs", "invert"]
OURS = {
    "ufunc",
    "ufunc.outer",
    "star",
    "double_star",
    "subscript",
    "between",
}  # no names of NumPy's
UFUNCS = {f.__name__ for f in vars(np).values() if isinstance(f, np.ufunc)}
FUNCTIONS = sorted((protocol._FUNCTIONS.keys() | UFUNCS) - OURS)
METHODS = [k for k in vars(Expression) if k[0] != "_" and callable(getattr(np.ndarray, k, None))]
OWN_TYPES = {"power", "__pow__", "einsum"}  # an integer may have a negative power, and dtype= holds
REFUSED = {"divmod", "frexp", "modf", "isnat", "round"}


class Draw:
    """Makes each value twice: as ptr gets it, and as NumPy does."""

    def __init__(self, name):
        self.name, self.random = name, np.random.default_rng(zlib.crc32(name.encode()))
        self.restart()

    def restart(self):
        self.model, self.points, self.shape = ptr.Model(MPI.COMM_SELF), {}, self.pick(SHAPES)

    def pick(self, pool):
        return pool[self.random.integers(len(pool))]

    def array(self, kinds="vvvctfiibbpn"):
        shape = self.shape if self.random.random() < 0.6 else self.pick(SHAPES)
        if self.name in (
            "linalg.inv",
            "linalg.solve",
            "linalg.slogdet",
        ):  # integers may be singular
            kinds = "vtf"
        if self.name == "linalg.multi_dot":  # of truth values, it depends on the order of its work
            kinds = "vtfi"
        kind, values = self.pick(kinds), np.array(self.random.uniform(-1, 3, shape))
        if kind == "c" and values.size:  # a condition on variables
            self.points[x := self.model.variables(shape)] = values
            return self.pick([x >= 1, x > 1]), values > 1
        if kind in "vt" and values.size:
            stored = values.T.copy() if kind == "t" else values
            self.points[x := self.model.variables(stored.shape)] = stored
            return (x.T, stored.T) if kind == "t" else (x, stored)
        kind, plain = (self.pick("fib"), True) if kind == "n" else (kind, False)
        values = np.array({"i": (2 * values).astype(int), "b": values > 1}.get(kind, values))
        made = self.model.parameter if kind == "p" else self.model.data
        return values.copy() if plain else made(values), values

    def value(self, name):
        value = self.pick(POOLS.get(f"{self.name.lstrip('.')}.{name}") or POOLS[name])
        if value is ARRAY:
            return self.array()
        if value is ARRAYS or value is NESTED:
            rows = [
                self.arrays(["cb"] if name == "condlist" else []) for _ in range(self.pick([1, 2]))
            ]
            return rows[0] if value is ARRAYS else tuple(map(list, zip(*rows, strict=True)))
        return (value.copy(), value.copy()) if isinstance(value, np.ndarray) else (value, value)

    def arrays(self, kinds):
        return tuple(
            map(list, zip(*(self.array(*kinds) for _ in range(self.pick([1, 2, 3]))), strict=True))
        )

    def arguments(self, signature):
        """Optional ones come by position or by name, or are left out."""
        placed, named, by_position = [], {}, True
        for name, one in signature.parameters.items():
            needed = one.default is one.empty
            if one.kind is one.VAR_POSITIONAL:
                placed += [self.value("dx") for _ in range(self.pick([0, 1, 1, 2]))]
            elif one.kind is one.VAR_KEYWORD or not (needed or self.random.random() < 0.4):
                by_position = False
            elif one.kind is one.POSITIONAL_ONLY or (
                one.kind is not one.KEYWORD_ONLY and by_position and self.random.random() < 0.8
            ):
                placed.append(self.value(name))
            else:
                named[name], by_position = self.value(name), False
        return [
            ([one[k] for one in placed], {n: one[k] for n, one in named.items()}) for k in (0, 1)
        ]

    def values(self, found):
        if not isinstance(found, Expression):
            return np.asarray(found)
        return np.broadcast_to(
            values_at(found, Map.identity(found.shape), self.points.get), found.shape
        )

    def compiled_values(self, found):
        """By the element functions that a solve runs."""
        handle = self.model.subject_to(found == 0)
        np.concatenate([values.ravel() for values in self.points.values()])
        for variable, values in self.points.items():
            self.model.start(variable, values)
        with compiled(self.model) as problem:
            c = problem.constraint_vector
            problem.constraints(problem.start, c)
            seen = problem._exported(c, rows=True)
            values = problem._lookup(handle, None, seen, None, dual=True)
            seen.destroy()
        return values


def search(draw, attempt, refused=False):
    """`attempt()` draws two calls without arguments, ptr's and NumPy's, and their description."""
    agreed = built = 0
    for _ in range(MOST_DRAWS // (20 if refused else 1)):
        draw.restart()
        ours, theirs, text = attempt()
        if "<ptr" not in text:
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                wanted = theirs()
            except Exception:
                wanted = None
            try:
                found = ours()
            except ptr.InputError:
                continue
            except Exception as error:
                if wanted is None:
                    continue
                raise AssertionError(text) from error
            if wanted is None:
                continue
            found = found.condition if isinstance(found, Comparison) else found
            several = isinstance(wanted, list | tuple)
            pairs = list(zip(found, wanted, strict=True)) if several else [(found, wanted)]
            for one, right in pairs:
                if differs_on_purpose(draw, one, right):
                    continue
                compare(draw.values(one), right, text)
                if isinstance(one, Expression):
                    assert kind(one) == kind(right) or draw.name in OWN_TYPES, text
                    if one.model is not None and one.size and (built := built + 1) <= COMPILED:
                        compare(draw.compiled_values(one), right, text)
        if (agreed := agreed + any(isinstance(one, Expression) for one, _ in pairs)) == AGREEMENTS:
            return
    assert agreed == 0 if refused else agreed >= 3, "too few calls were valid: extend the pools"


def differs_on_purpose(draw, found, wanted):
    """Variables are never rounded, their `interp` is a spline, and nothing has half precision."""
    if np.asarray(wanted).dtype == np.float16:
        return True
    if getattr(found, "model", None) is None:
        return False
    if draw.name in ("insert", "pad", "piecewise"):
        return kind(found) == "f" != kind(wanted)
    return draw.name == "interp" and hasattr(vars(found).get("function"), "grid")


def kind(array):
    return np.dtype(getattr(array, "dtype", type(array))).kind.replace("u", "i")


def compare(found, wanted, text):
    wanted = np.asarray(wanted)
    assert found.shape == wanted.shape, text
    # What is undefined may be a NaN or an infinity. For integers, NumPy warns and gives 0.
    undefined = 0 if wanted.dtype.kind == "i" else np.nan
    found, wanted = (np.where(np.isfinite(one), one, undefined) for one in (found, wanted))
    np.testing.assert_allclose(found, wanted, 1e-10, 1e-12, err_msg=text)


def search_calls(name, function, signature, refused=False):
    draw = Draw(name)

    def attempt():
        ours, theirs = draw.arguments(signature)
        text = f"{name}{ours}, which is {theirs}"
        return (
            (lambda: function(*ours[0], **ours[1])),
            (lambda: function(*theirs[0], **theirs[1])),
            text,
        )

    search(draw, attempt, refused)


def signature_of(name, function):
    key = name if name in SIGNATURES else getattr(function, "nin", None)
    return inspect.signature(SIGNATURES.get(key, function))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function(name):
    try:
        function = reduce(getattr, name.split("."), np)
    except AttributeError:
        pytest.skip(f"NumPy {np.__version__} has no {name}")
    if name in ("shape", "ndim", "size", "iscomplexobj"):
        call = function

        def function(a, *more, **keywords):
            return np.sum(a) * 0 + np.array(call(a, *more, **keywords))

        return search_calls(name, function, signature_of(name, call))
    return search_calls(name, function, signature_of(name, function), name in REFUSED)


@pytest.mark.parametrize("name", METHODS)
def test_a_method(name):
    like = {"flatten": "ravel"}.get(name, name)
    signature = (
        inspect.signature(lambda a, dtype: 0)
        if name == "astype"
        else signature_of(like, getattr(np, like))
    )
    first, *rest = signature.parameters.values()
    signature = signature.replace(parameters=[first.replace(kind=first.POSITIONAL_ONLY), *rest])

    def method(a, /, *arguments, **keywords):
        if not isinstance(a, Expression) and "<ptr" in repr((arguments, keywords)):
            raise ptr.InputError("an array's method never asks the expression")
        return getattr(a, name)(*arguments, **keywords)

    search_calls(f".{name}", method, signature, name in REFUSED)


@pytest.mark.parametrize("name", ["add", "multiply", "subtract", "maximum", "logical_or", "hypot"])
@pytest.mark.parametrize("way", ["reduce", "accumulate", "outer"])
def test_a_method_of_a_ufunc(name, way):
    signature = inspect.signature(SIGNATURES.get(f"ufunc.{way}", SIGNATURES[2]))
    refused = way != "outer" and name in ("subtract", "hypot")
    refused |= way == "accumulate" and name in ("maximum", "logical_or")
    search_calls(f"{name}.{way}", getattr(getattr(np, name), way), signature, refused)


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator(name):
    unary = name in ("neg", "pos", "abs", "invert")
    signature = inspect.signature((lambda a, /: 0) if unary else (lambda a, b, /: 0))
    search_calls(f"__{name}__", getattr(operator, f"__{name}__"), signature)


def test_every_operator_is_among_those():
    special = {name.strip("_") for name in vars(Expression) if hasattr(operator, name)}
    special &= {name.strip("_") for name in operator.__all__}
    assert special - set(OPERATORS) <= {"getitem", "setitem"}


@pytest.mark.parametrize("round_", range(4))
def test_subscripts(round_):
    draw = Draw(f"subscript {round_}")
    items = [*POSITIONS, None, ..., True, np.eye(3, dtype=bool), [], np.int8(1)]
    items += [slice(None), slice(1, None), slice(None, None, -2), slice(5, 0, -1), slice(2, 2)] * 2

    def attempt():
        (ours, theirs), key = draw.array(), tuple(draw.pick(items) for _ in range(round_ + 1))
        return (lambda: ours[key]), (lambda: theirs[key]), f"{ours!r}[{key}]"

    search(draw, attempt)


SQUARE = sparse.csr_matrix([[1.0, 2], [3, 4]])
GAPPED = sparse.csr_matrix(([2.0, 3], ([1, 3], [1, 2])), (4, 4))


@pytest.mark.mpi
@pytest.mark.spread
@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize(
    "text",
    """
x * (i & 1); x * (i | 1); x * ~i; x * (1 << i); x * (7 // (i + 1)); x * ((i > 0) + (i > 2))
x * ((i > 0) ^ (i > 2)); x * ~np.roll((i > 0) & (i < 3), 1); x * np.diff(i % 3 == 0, prepend=False)
x * sum([i > 0, i > 2]); x * ((i > 0).astype(float) + (i > 2)); x + np.full_like(i, 0.5)
x * ~np.where(i > 1, i > 2, True); x * ~np.isnan(1.0 * i); x * (i**2 & 5); x * np.gcd(i, 6)
M * x[:2, None]; x[:2] * M; x[None, :2] * M * x[2:, None]; (M * m).T * m; (M + m) * m; 2 * M * x[0]
np.multiply(M, m); (M @ m)[:, :1] * m[:1]; (M - m).var(); np.linalg.norm(M * m); SQUARE * m
m.ravel("f"); m.T.flatten("F"); np.average(m, np.int64(0), [1, 3]); np.atleast_2d(x, x)[1]
np.triu(1 / (x[:, None] - x) ** 2, 1); np.diag(np.log(x - 0.4)); GAPPED @ np.log(x - 0.7)
np.linalg.solve(np.array([M, M.T]), m); np.split(x, [3, 1])[2]
""".strip()
    .replace("\n", "; ")
    .split("; "),
)
def test_a_combination(text):
    def form(x, i):
        return eval(text, globals(), {"x": x, "i": i, "m": x.reshape(2, 2), "M": SQUARE.todense()})

    model, point = ptr.Model(), np.array([0.5, 1, 2, 4])
    handle = model.subject_to(form(model.variables(4), model.index(4)) == 0)
    with np.errstate(all="ignore"):
        wanted = np.asarray(form(point, np.arange(4)))
    assert handle.shape == wanted.shape
    with compiled(model) as problem:
        rows = row_positions(problem, [handle])
        *_, c, jacobian, hessian = evaluate(problem, point, 1.0, np.ones(wanted.size))
    np.testing.assert_allclose(c, wanted.ravel()[rows], atol=1e-13)
    assert np.isfinite(jacobian).all() and np.isfinite(hessian).all()
