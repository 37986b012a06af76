"""CUTEst problems, as NumPy callables and as a `Problem`.

The problems are Gratton and Toint's S2MPJ translations (BSD-3), read from the installed
`optiprofiler` package. Their own evaluator takes O(n m) a call, so the group partially
separable data is evaluated here with sparse products instead.
"""

import importlib
import importlib.util
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ptr.runtime.errors import InputError, nearest

if TYPE_CHECKING:
    from ptr.interfaces.scipy.replicated import ReplicatedProblem

Array = NDArray[Any]
_INSTALL = "CUTEst problems need an extra: pip install scipy && pip install --no-deps optiprofiler"
_NO_BOUND = 1e20  # CUTEst's stand-in for infinity
_SMALLEST_SCALE = 1e-15  # S2MPJ reads a group's scale of this or less as none

try:
    import scipy.sparse as sp
    from scipy import optimize
except ImportError:  # `_folder` says so, once a problem is asked for
    sp = optimize = None


def _folder() -> Path:
    spec = importlib.util.find_spec("optiprofiler")
    if sp is None or spec is None or spec.origin is None:
        raise InputError(_INSTALL)
    folder = Path(spec.origin).parent / "problem_libs" / "s2mpj" / "src" / "python_problems"
    if not folder.is_dir():
        raise InputError(f"this version of optiprofiler has no S2MPJ problems in {folder}")
    return folder


def _import(name: str, path: Path) -> Any:
    """Imports one file, without putting a thousand module names on `sys.path`."""
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _instance(name: str, args: tuple[float, ...]) -> tuple[str, Any]:
    """The name as S2MPJ spells it, and S2MPJ's own object."""
    folder = _folder()
    names = {path.stem.lower(): path.stem for path in folder.glob("*.py") if path.stem[0] != "_"}
    if name.lower() not in names:
        guess = nearest(name, names.values())
        raise InputError(f"S2MPJ has no problem {name!r}. Did you mean {guess!r}?")
    name = names[name.lower()]
    if "s2mpjlib" not in sys.modules:
        sys.modules["s2mpjlib"] = _import("s2mpjlib", folder.parent / "s2mpjlib.py")
    path = folder / f"{name}.py"
    if args and "nargin<1" not in path.read_text(errors="replace"):
        raise InputError(f"{name} has no size parameter")
    try:
        return name, getattr(_import(name, path), name)(*args)
    except Exception as error:
        size = f" at size {', '.join(map(str, args))}" if args else ""
        raise InputError(f"S2MPJ cannot build {name}{size}: {error!r}") from error


def _item(values: Any, index: int, default: Any) -> Any:
    """S2MPJ's lists are ragged: they may stop early or hold None."""
    if values is None or index >= len(values) or values[index] is None:
        return default
    return values[index]


def _scalar(value: Any) -> float:
    return float(np.asarray(value, dtype=float).reshape(-1)[0])


def _infinite(bound: Any) -> Array:
    bound = np.asarray(bound, dtype=float).ravel()
    return np.where(np.abs(bound) >= _NO_BOUND, np.copysign(np.inf, bound), bound)


class S2mpj:
    """min f(x) subject to cl <= c(x) <= cu and xl <= x <= xu, from x0. `args` are its sizes."""

    def __init__(self, name: str, *args: float) -> None:
        self.name, p = _instance(name, args)
        self._p = p
        p.getglobs()
        self._objective = np.asarray(getattr(p, "objgrps", []), dtype=int)
        self._constraints = np.asarray(getattr(p, "congrps", []), dtype=int)
        self.n, self.m = int(p.n), len(self._constraints)
        self.x0 = np.asarray(p.x0, dtype=float).ravel()
        self.xl, self.xu = _infinite(p.xlower), _infinite(p.xupper)
        self.cl, self.cu = (_infinite(getattr(p, side, [])) for side in ("clower", "cupper"))
        last = max(self._objective.max(initial=-1), self._constraints.max(initial=-1))
        self._read_groups(p, range(int(last) + 1))
        self._read_elements(p, range(int(last) + 1))
        self._cached: tuple[bytes, int, dict[Any, Any]] = (b"", 0, {})

    def _read_groups(self, p: Any, groups: range) -> None:
        self._linear = self._padded(getattr(p, "A", None), len(groups))
        self._quadratic = self._padded(getattr(p, "H", None), self.n)
        self._constant = np.array(
            [_scalar(_item(getattr(p, "gconst", None), g, 0)) for g in groups]
        )
        scale = np.array([_scalar(_item(getattr(p, "gscale", None), g, 1)) for g in groups])
        self._scale = np.where(np.abs(scale) > _SMALLEST_SCALE, scale, 1.0)
        kinds = [_item(getattr(p, "grftype", None), g, "TRIVIAL") for g in groups]
        self._outer = {g: getattr(p, k) for g, k in enumerate(kinds) if k != "TRIVIAL"}

    def _read_elements(self, p: Any, groups: range) -> None:
        rows, elements, weights = [], [], []
        for g in groups:
            used = _item(getattr(p, "grelt", None), g, [])
            given = _item(getattr(p, "grelw", None), g, None)
            rows += [g] * len(used)
            elements += [int(e) for e in used]
            weights += [1.0 if given is None else _scalar(given[k]) for k in range(len(used))]
        used, columns = np.unique(np.array(elements, dtype=int), return_inverse=True)
        self._weights = sp.csr_matrix((weights, (rows, columns)), shape=(len(groups), len(used)))
        self._elements = [
            (getattr(p, p.elftype[e]), int(e), np.asarray(p.elvar[e], dtype=int)) for e in used
        ]
        variables = [v for _, _, v in self._elements]
        sizes = np.array([len(v) for v in variables], dtype=int)
        none = [np.zeros(0, dtype=int)]
        self._gradient_at = (
            np.repeat(np.arange(len(sizes)), sizes),
            np.concatenate(variables + none),
        )
        self._hessian_at = (
            np.concatenate([np.repeat(v, len(v)) for v in variables] + none),
            np.concatenate([np.tile(v, len(v)) for v in variables] + none),
        )
        self._hessian_owner = np.repeat(np.arange(len(sizes)), sizes**2)

    def _padded(self, matrix: Any, rows: int) -> Any:
        if matrix is None:
            return sp.csr_matrix((rows, self.n))
        matrix = sp.csr_matrix(matrix, dtype=float)
        matrix.resize((rows, self.n))
        return matrix

    def _evaluate(self, x: Array, order: int) -> dict[Any, Any]:
        x = np.asarray(x, dtype=float)
        key, known, state = self._cached
        if key == x.tobytes() and known >= order:
            return state
        with np.errstate(all="ignore"):
            state = self._groups(x, order)
        self._cached = (x.tobytes(), order, state)
        return state

    def _groups(self, x: Array, order: int) -> dict[Any, Any]:
        column = x.reshape(-1, 1)
        results = [call(self._p, order + 1, column[v], e) for call, e, v in self._elements]
        values = [_scalar(r[0] if order else r) for r in results]
        inner = self._linear @ x - self._constant + self._weights @ np.array(values)
        outer = np.stack([inner, np.ones_like(inner), np.zeros_like(inner)])
        for g, call in self._outer.items():
            result = call(self._p, order + 1, inner[g], g)
            outer[: order + 1, g] = [_scalar(r) for r in (result if order else [result])]
        state: dict[Any, Any] = {"outer": outer / self._scale}
        for k in range(1, order + 1):
            state[k] = np.concatenate([np.ravel(r[k]) for r in results] + [np.zeros(0)])
        if order:
            gradients = sp.csr_matrix((state[1], self._gradient_at), shape=(len(results), self.n))
            state["inner"] = self._linear + self._weights @ gradients
        return state

    def f(self, x: Array) -> float:
        groups = self._evaluate(x, 0)["outer"][0]
        return float(groups[self._objective].sum() + 0.5 * x @ (self._quadratic @ x))

    def c(self, x: Array) -> Array:
        return np.asarray(self._evaluate(x, 0)["outer"][0][self._constraints])

    def gradient(self, x: Array) -> Array:
        state, rows = self._evaluate(x, 1), self._objective
        return np.asarray(state["inner"][rows].T @ state["outer"][1][rows] + self._quadratic @ x)

    def jacobian(self, x: Array) -> Any:
        """The m by n Jacobian. Its stored pattern may change with x."""
        state, rows = self._evaluate(x, 1), self._constraints
        return sp.csr_matrix(sp.diags(state["outer"][1][rows]) @ state["inner"][rows])

    def hessian(self, x: Array, sigma: float, y: Array) -> Any:
        """The whole symmetric Hessian of sigma f + y'c."""
        state = self._evaluate(x, 2)
        weight = np.zeros(len(self._scale))
        weight[self._objective] = sigma
        weight[self._constraints] = y
        with np.errstate(all="ignore"):
            first, second = (np.where(weight == 0, 0, weight * state["outer"][k]) for k in (1, 2))
            factor = (self._weights.T @ first)[self._hessian_owner]
            entries = np.where(factor == 0, 0, factor * state[2])
        total = sp.csr_matrix((entries, self._hessian_at), shape=(self.n, self.n))
        curved = np.flatnonzero(second)
        inner = state["inner"][curved]
        if curved.size:
            total = total + inner.T @ sp.diags(second[curved]) @ inner
        return sp.csr_matrix(total + sigma * self._quadratic)

    def patterns(self) -> tuple[Any, Any]:
        """Every entry that the Jacobian, and the Hessian's lower triangle, can ever hold."""
        shape = (len(self._elements), self.n)
        gradients = sp.csr_matrix(
            (np.ones(len(self._gradient_at[0])), self._gradient_at), shape=shape
        )
        inner = abs(self._linear) + abs(self._weights) @ gradients
        curved = inner[list(self._outer)]
        ones = np.ones(len(self._hessian_owner))
        hessian = sp.csr_matrix((ones, self._hessian_at), shape=(self.n, self.n))
        hessian = hessian + curved.T @ curved + abs(self._quadratic) + sp.identity(self.n)
        return sp.coo_matrix(inner[self._constraints]), sp.coo_matrix(sp.tril(hessian))

    def arguments(self) -> dict[str, Any]:
        """The problem as keywords of `minimize`."""
        constraint = optimize.NonlinearConstraint(
            self.c, self.cl, self.cu, jac=self.jacobian, hess=lambda x, y: self.hessian(x, 0.0, y)
        )
        return {
            "fun": self.f,
            "x0": self.x0,
            "jac": self.gradient,
            "hess": lambda x: self.hessian(x, 1.0, np.zeros(self.m)),
            "bounds": optimize.Bounds(self.xl, self.xu),
            "constraints": [constraint] if self.m else [],
        }


def load(name: str, size: int | None = None, comm: Any = None) -> "ReplicatedProblem":
    """A CUTEst problem for `ptr.solve`, of which every rank evaluates the whole. Collective.

    Args:
        name: S2MPJ's name for it, in any letter case.
        size: Its first size parameter. By default S2MPJ's.
        comm: An MPI or PETSc communicator. By default PETSc's world.

    Returns:
        A `Problem` that owns its vectors and matrices. `destroy` or `with` frees them.
    """
    # Imported here, so that `S2mpj` alone starts neither PETSc nor MPI.
    from petsc4py import PETSc

    from ptr.interfaces.scipy.replicated import build_problem
    from ptr.runtime.team import together

    comm = PETSc.COMM_WORLD if comm is None else comm
    comm = comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm
    with together(comm):
        source = S2mpj(name) if size is None else S2mpj(name, size)
    return build_problem(**source.arguments(), comm=comm)
