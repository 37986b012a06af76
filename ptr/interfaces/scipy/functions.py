"""The objective and constraints in SciPy's forms, each evaluated once at a point."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ptr.interfaces.scipy.blocks import Entries, numbers, read_matrix
from ptr.interfaces.scipy.bounds import limits
from ptr.interfaces.scipy.differences import ERROR, STEP, Box, Differences
from ptr.runtime.errors import InputError
from ptr.runtime.vectors import EPSILON, Array

_SCHEMES = ("2-point", "3-point", "cs")
_POINTS_KEPT = 4  # the solver comes back to its iterate after a few trial points
Call = Callable[..., Any]


def scipy_optimize() -> Any:
    try:
        from scipy import optimize
    except ImportError:
        raise InputError("ptr.minimize needs SciPy: pip install scipy") from None
    return optimize


def remembered(function: Call, points: int = 1) -> Call:
    """Keeps the results for the last few arguments, which are arrays."""
    known: dict[tuple[bytes, ...], Any] = {}

    def recall(*arrays: Array) -> Any:
        key = tuple(array.tobytes() for array in arrays)
        known[key] = result = known.pop(key) if key in known else function(*arrays)
        if len(known) > points:
            del known[next(iter(known))]
        return result

    return recall


class Counted:
    """A user's function, which gets copies of its arrays and then its extra arguments.

    `precision` is the relative rounding error of the type that it last returned.
    """

    def __init__(self, function: Any, args: Any, label: str) -> None:
        if not callable(function):
            raise InputError(f"{label} must be callable, not {function!r:.80}")
        self._function, self.args, self.calls = function, args, 0
        self.precision = EPSILON
        self._terms: float | None = None

    def __call__(self, *arrays: Array) -> Any:
        self.calls += 1
        value = self._function(*(array.copy() for array in arrays), *self.args)
        kind = getattr(value, "dtype", None)
        if isinstance(kind, np.dtype) and kind.kind in "fc":
            self.precision = max(EPSILON, float(np.finfo(kind).eps) / 2)
        return value

    def real(self, value: Any, label: str) -> Array:
        """A value that it returned, as real numbers.

        If it computes in complex numbers, its first value tells the size of its terms, whose
        rounding error stays in the imaginary part when the real part vanishes.
        """
        array = numbers(value, f"the value of {label}", self._terms or 1.0)
        if self._terms is None:
            sizes = np.abs(array) if np.iscomplexobj(value) else np.zeros(0)
            self._terms = float(sizes.max(where=np.isfinite(sizes), initial=1.0))
        return array


class Function:
    """A function with `size` rows. Its matrices are `Entries`, or large operators.

    Attributes:
        label: How messages call it.
        value, jacobian: Functions of x.
        hessian: A function of x and the rows' weights (of x alone for the objective), or None.
        approximation: The value of the option `hessian` that the user's `hess` stands for.
        error: The relative error of the Jacobian, for values without noise.
        differences: What finds the Jacobian, if that takes real steps.
        fixed_columns: A function of x for the columns that differences leave out, or None.
    """

    linear = False
    differenced = False
    error = EPSILON
    differences: Differences | None = None
    approximation: str | None = None
    hessian: Call | None = None
    fixed_columns: Call | None = None
    label: str
    fun: Counted
    value: Call
    jacobian: Call
    lower: Array
    upper: Array
    size: int

    def form(self) -> dict[str, Any]:
        """What decides the solver's path, and so must be the same on all ranks."""
        return {
            f"the form of the first derivatives of {self.label}": (self.differenced, self.error),
            f"the form of the Hessian of {self.label}": (self.hessian, self.approximation),
        }

    def _rows(self, value: Any, x: Array, label: str) -> Array:
        array = np.asarray(value) if np.iscomplexobj(x) else self.fun.real(value, label)
        if array.size != self.size or array.squeeze().ndim > 1:
            wanted = "one number" if self.size == 1 else f"{self.size} numbers"
            raise InputError(f"{label} must return {wanted}, not an array of shape {array.shape}")
        return array.ravel()

    def _difference(self, differences: Differences, scheme: Any, label: str) -> None:
        if scheme is not None and scheme is not False and not _is_scheme(scheme):
            raise InputError(f"{label} must be callable or one of {_SCHEMES}, not {scheme!r:.80}")

        def jacobian(x: Array) -> Entries:
            exact = scheme == "cs"
            slopes = (
                differences.complex_step(x)
                if exact
                else differences.three_point(x, self.value(x), self.fun.precision)
            )
            kept = slopes != 0
            rows, columns = differences.rows[kept], differences.columns[kept]
            return Entries((self.size, len(x)), rows, columns, slopes[kept])

        def fixed_columns(x: Array) -> Entries:
            found = differences.across_bounds(x, self.value(x), self.fun.precision)
            return Entries((self.size, len(x)), *found)

        self.jacobian, self.differenced = remembered(jacobian, 2), True
        self.fixed_columns = fixed_columns
        if scheme != "cs":
            self.error, self.differences = ERROR, differences


def _is_scheme(value: Any) -> bool:
    return isinstance(value, str) and value in _SCHEMES


def _approximation(hess: Any, label: str) -> str | None:
    optimize = scipy_optimize()
    if _is_scheme(hess):
        return "differences"
    if isinstance(hess, optimize.SR1 | optimize.BFGS):
        return "sr1" if isinstance(hess, optimize.SR1) else "bfgs"
    if hess is None or callable(hess) or isinstance(hess, optimize.HessianUpdateStrategy):
        return None
    raise InputError(
        f"{label} must be callable, a HessianUpdateStrategy or one of {_SCHEMES}, not {hess!r:.80}"
    )


def _matrix_function(call: Call, shape: tuple[int, int], label: str, points: int = 1) -> Call:
    return remembered(lambda *at: read_matrix(call(*at), shape, f"the value of {label}"), points)


class _Product:
    """`hessp` at one point, as an operator."""

    def __init__(self, hessp: Call, x: Array) -> None:
        self._hessp, self._x, self.shape = hessp, x, (len(x), len(x))

    def matvec(self, v: Array) -> Array:
        product = numbers(self._hessp(self._x, v), "the value of hessp")
        if product.size != len(v):
            raise InputError(f"hessp must return {len(v)} numbers, not {product.size}")
        return product


class Objective(Function):
    """`fun` with its derivatives, and the counts that the result reports."""

    label, size = "fun", 1

    def __init__(self, fun: Any, args: Any, jac: Any, hess: Any, hessp: Any, box: Box) -> None:
        self.fun = Counted(fun, args, "fun")
        self.first: Counted | None = None
        self.second: Counted | None = None
        self._width = width = len(box.lower)
        if jac is True or jac is np.True_:
            self.first, both = self.fun, remembered(self._both, _POINTS_KEPT)
            self.value, self.jacobian = (lambda x: both(x)[0]), (lambda x: both(x)[1])
        elif callable(jac):
            self.first, self.value = (
                Counted(jac, args, "jac"),
                remembered(self._value, _POINTS_KEPT),
            )
            self.jacobian = _matrix_function(self.first, (1, width), "jac", 2)
        else:
            self.value = remembered(self._value, _POINTS_KEPT)
            self._difference(Differences(self._value, box, 1), jac, "jac")
        self.approximation = _approximation(hess, "hess")
        if callable(hess):
            self.second = Counted(hess, args, "hess")
            self.hessian = _matrix_function(self.second, (width, width), "hess")
        elif hess is None and hessp is not None:
            self.second = Counted(hessp, args, "hessp")
            self.hessian = _matrix_function(partial(_Product, self.second), (width, width), "hessp")

    def gradient(self, x: Array) -> Array:
        return np.asarray(self.jacobian(x).rmatvec(np.ones(1)), dtype=float).ravel()

    def _value(self, x: Array) -> Array:
        return self._rows(self.fun(x), x, "fun")

    def _both(self, x: Array) -> tuple[Array, Any]:
        pair = self.fun(x)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError("with jac=True, fun must return the value and the gradient")
        gradient = read_matrix(pair[1], (1, self._width), "the gradient from fun")
        return self._rows(pair[0], x, "fun"), gradient


class Linear(Function):
    """A `LinearConstraint`."""

    linear = True

    def __init__(self, given: Any, width: int, label: str) -> None:
        self.label, self.size = label, given.A.shape[0]
        matrix = read_matrix(given.A, (self.size, width), f"{label}.A")
        self.value, self.jacobian = matrix.matvec, lambda x: matrix
        self.lower, self.upper = limits(given.lb, given.ub, self.size, label)


class Nonlinear(Function):
    """A `NonlinearConstraint`."""

    def __init__(self, given: Any, args: Any, start: Array, box: Box, label: str) -> None:
        self.label, width, name = label, len(start), f"{label}.fun"
        self.fun = fun = Counted(given.fun, args, name)
        raw = remembered(lambda x: fun.real(fun(x), name), _POINTS_KEPT)
        # The solver may move the start, so a call there is wasted if the limits tell the size.
        self.size = max(np.size(given.lb), np.size(given.ub))
        if self.size == 1:
            self.size = raw(start).size
        self.lower, self.upper = limits(given.lb, given.ub, self.size, label)
        self.value = lambda x: self._rows(raw(x), x, name)
        if callable(given.jac):
            jac = Counted(given.jac, args, f"{label}.jac")
            self.jacobian = _matrix_function(jac, (self.size, width), f"{label}.jac")
        else:
            pattern = _pattern(given.finite_diff_jac_sparsity, (self.size, width), label)
            step = _relative_step(given.finite_diff_rel_step, width, label)
            differences = Differences(
                lambda x: self._rows(fun(x), x, name), box, self.size, pattern, step
            )
            self._difference(differences, given.jac, f"{label}.jac")
        if callable(given.hess):
            hess = Counted(given.hess, args, f"{label}.hess")
            self.hessian = _matrix_function(hess, (width, width), f"{label}.hess")
        elif (word := _approximation(given.hess, f"{label}.hess")) != "bfgs":  # SciPy's default
            self.approximation = word


def _pattern(sparsity: Any, shape: tuple[int, int], label: str) -> tuple[Array, Array] | None:
    if sparsity is None:
        return None
    entries = read_matrix(sparsity, shape, f"{label}.finite_diff_jac_sparsity")
    rows, columns = np.divmod(np.unique(entries.rows * shape[1] + entries.columns), shape[1])
    return rows, columns


def _relative_step(given: Any, width: int, label: str) -> Array | float:
    if given is None:
        return float(STEP)
    name = f"{label}.finite_diff_rel_step"
    step = np.abs(numbers(given, name)).ravel()
    if step.size not in (1, width) or not (np.isfinite(step) & (step > 0)).all():
        raise InputError(f"{name} must be one nonzero number, or {width} of them")
    return step


def read_constraints(constraints: Any, start: Array, box: Box) -> list[Function]:
    optimize = scipy_optimize()
    if constraints is None:
        return []
    if isinstance(constraints, Mapping | str) or not hasattr(constraints, "__iter__"):
        constraints = [constraints]
    functions: list[Function] = []
    for index, given in enumerate(constraints):
        label = f"constraints[{index}]"
        if isinstance(given, Mapping):
            functions.append(_from_dictionary(given, start, box, label))
        elif isinstance(given, optimize.LinearConstraint):
            functions.append(Linear(given, len(start), label))
        elif isinstance(given, optimize.NonlinearConstraint):
            functions.append(Nonlinear(given, (), start, box, label))
        else:
            raise InputError(
                f"{label} must be a dictionary, a LinearConstraint or a NonlinearConstraint,"
                f" not {given!r:.80}"
            )
        if np.any(getattr(given, "keep_feasible", False)):
            warnings.warn(f"ptr ignores {label}.keep_feasible: only bounds are kept", stacklevel=4)
    return functions


def _from_dictionary(given: Mapping[str, Any], start: Array, box: Box, label: str) -> Function:
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise InputError(f"{label}['type'] must be 'eq' or 'ineq', not {given.get('type')!r}")
    for key in given.keys() - {"type", "fun", "jac", "args"}:
        warnings.warn(f"ptr ignores {label}[{key!r}]", stacklevel=5)
    upper, args = 0.0 if kind == "eq" else np.inf, given.get("args", ())
    constraint = scipy_optimize().NonlinearConstraint(
        given.get("fun"), 0.0, upper, given.get("jac")
    )
    args = tuple(args) if isinstance(args, tuple | list | np.ndarray) else (args,)
    return Nonlinear(constraint, args, start, box, label)
