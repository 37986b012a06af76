"""Trust-region methods for very large constrained optimisation problems, SPMD over MPI.

Names load on first use, so that importing ptr starts neither PETSc nor MPI and the caller can
still call ``petsc4py.init``.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_FUNCTIONS = "sum exp log sqrt sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh"
_HOMES = {
    "InputError": "runtime.errors",
    "Status": "runtime.status",
    "Progress": "runtime.progress",
    "Problem": "model.problem",
    "Model": "modelling",
    "SnesProblem": "interfaces.control.snes",
    "UflProblem": "interfaces.control.fenicsx",
    "Table": "modelling",
    "Elementwise": "modelling",
    "Result": "solver.result",
    "solve": "solver.solve",
    "check_derivatives": "interfaces.derivative_check.checker",
    "minimize": "interfaces.scipy.minimize",
    "scipy_method": "interfaces.scipy.minimize",
    "read_nl": "interfaces.ampl.model",
    "NlModel": "interfaces.ampl.model",
    "Tao": "interfaces.tao.solver",
    **dict.fromkeys(_FUNCTIONS.split(), "modelling"),
}
__all__ = sorted(_HOMES)  # noqa: PLE0605


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ptr' has no attribute {name!r}")
    return getattr(import_module(f"ptr.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
