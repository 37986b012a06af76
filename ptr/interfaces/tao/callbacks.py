"""A TAO program's callbacks, whether it is written in Python or in C."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

from ptr.interfaces.tao import native
from ptr.runtime.errors import InputError

# petsc4py's name for a callback, and the function that sets it in C.
SETTERS = {
    "equality_constraints": "TaoSetEqualityConstraintsRoutine",
    "inequality_constraints": "TaoSetInequalityConstraintsRoutine",
    "jacobian_equality": "TaoSetJacobianEqualityRoutine",
    "jacobian_inequality": "TaoSetJacobianInequalityRoutine",
    "constraints": "TaoSetConstraintsRoutine",
    "jacobian": "TaoSetJacobianRoutine",
    "jacobian_state": "TaoSetJacobianStateRoutine",
    "jacobian_design": "TaoSetJacobianDesignRoutine",
    "residual": "TaoSetResidualRoutine",
    "jacobian_residual": "TaoSetJacobianResidualRoutine",
    "converged": "TaoSetConvergenceTest",
    "update": "TaoSetUpdate",
}
_AS_OBJECTIVE = "State the sum of squares as an objective, with its gradient"
_UNREAD = {
    "jacobian": "It states a complementarity problem, and ptr only minimises",
    **dict.fromkeys(("residual", "jacobian_residual"), _AS_OBJECTIVE),
}


def callback_of(tao: PETSc.TAO, name: str) -> Callable[..., Any] | None:
    """One of the program's callbacks, with the TAO and its extra arguments filled in.

    A Python callback is called directly. Called through PETSc, its exception would hold references
    on the failing rank alone, and the ranks would then free those objects at different times.
    The objective, gradient and Hessian of a C program are None here: `tao.compute...` calls them.
    """
    stored = tao.getAttr(f"__{name}__")
    if stored is None:
        return native.routine(tao, SETTERS[name]) if name in SETTERS else None
    function, extra, keywords = stored
    if function is None:
        return None
    return lambda *arguments: function(tao, *arguments, *extra, **keywords)


def setter_names(name: str) -> str:
    """How a message calls the setter of a callback, for readers of either language."""
    return f"set{name.title().replace('_', '')} ({SETTERS[name]})"


def refuse_unread(tao: PETSc.TAO) -> None:
    """Raises if part of the problem is in a form that ptr would otherwise leave out."""
    for name, advice in _UNREAD.items():
        if callback_of(tao, name):
            raise InputError(f"ptr.Tao does not read {setter_names(name)}. {advice}")
