"""SciPy's method names and options, in ptr's terms."""

import math
import numbers
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from ptr.interfaces.scipy.functions import scipy_optimize
from ptr.runtime.errors import InputError
from ptr.runtime.options import Options

_METHODS = (
    *("nelder-mead", "powell", "cg", "bfgs", "newton-cg", "l-bfgs-b", "tnc", "cobyla", "cobyqa"),
    *("slsqp", "trust-constr", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"),
)
_OWN = {option.name for option in fields(Options)}
_OWN |= {"comm", "prefix", "x_scale", "constraint_scale"}
_RENAMED = {
    "maxiter": "max_it",
    "maxcor": "lbfgs_pairs",
    "initial_barrier_parameter": "barrier",
    **dict.fromkeys(("initial_tr_radius", "initial_trust_radius", "rhobeg"), "radius"),
}
# These bound the gradient, as ptr's `tol` does, so they may loosen it.
_GRADIENT_TOLERANCES = ("gtol", "tol")
# A small step or change in f does not show a solution, so these can only tighten ptr's test.
_OTHER_TOLERANCES = (
    *("ftol", "xtol", "xrtol", "fatol", "xatol", "barrier_tol", "final_tr_radius", "catol"),
)
_LOOSEST = 1e-4  # the loosest default `gtol` in SciPy: beyond it, a success would mean little
_EVALUATION_LIMITS = ("maxfun", "maxfev")
_STEPS = ("eps", "finite_diff_rel_step")
_WITHOUT_MEANING = {
    *("accuracy", "adaptive", "c1", "c2", "direc", "eta", "f_target", "factorization_method"),
    *("hess_inv0", "inexact", "initial_barrier_tolerance", "initial_constr_penalty"),
    *("initial_simplex", "maxCGit", "max_trust_radius", "maxls", "mesg_num", "minfev", "norm"),
    *("offset", "rescale", "scale", "sparse_jacobian", "stepmx", "subproblem_maxiter", "workers"),
}
# These only add to what a rank prints or returns, so ranks may differ in them.
_PERSONAL = ("disp", "iprint", "verbose", "monitor", "converged_reason", "view", "return_all")
_SUMMARY, _ITERATIONS = 1, 2  # the levels of `verbose`, and of SLSQP's `iprint`


@dataclass
class Request:
    """What the arguments `method`, `tol` and `options` ask for.

    Attributes:
        settings: Keywords for `solve`, and `comm`.
        scipy_method: The method of SciPy's that was named, in lower case, or "".
        aim: A tolerance to try for once ptr's own is met, or None.
        most_calls: The limit on calls of `fun`.
        return_all: Whether the result lists the iterates.
        ignored: Options that have no meaning in ptr.
        steps: Options that set a difference step.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    scipy_method: str = ""
    aim: float | None = None
    most_calls: float = math.inf
    return_all: bool = False
    ignored: list[str] = field(default_factory=list)
    steps: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def warn(self, *, differenced: bool) -> None:
        """Warns `minimize`'s caller. Without differences, a step has no effect in SciPy either."""
        if names := self.ignored + (self.steps if differenced else []):
            message = f"Unknown solver options: {', '.join(names)}. ptr ignores them."
            warnings.warn(message, scipy_optimize().OptimizeWarning, stacklevel=3)


def read_request(method: Any, tol: Any, options: Mapping[str, Any] | None) -> Request:
    """As in SciPy, `options` wins over an argument. ptr's name for an option wins over SciPy's."""
    if not isinstance(options, Mapping | None):
        raise InputError(f"options must be a dictionary, not {options!r:.80}")
    given, request = dict(options or {}), Request()
    method = given.pop("method", method)
    if str(method).lower() in _METHODS:
        request.scipy_method = str(method).lower()
        request.notes.append(f"{method!r} is one of SciPy's methods, so ptr ran `auto`")
        method = "auto"
    request.settings = {"method": method, **_printing(given, request.scipy_method)}
    _read_tolerances(request, tol, given)
    for theirs, ours in _RENAMED.items():
        if (value := _take(given, theirs)) is not None and value != math.inf:
            request.settings[ours] = value
    limits = [_take(given, name) for name in _EVALUATION_LIMITS]
    request.most_calls = min((limit for limit in limits if limit is not None), default=math.inf)
    request.return_all = bool(given.pop("return_all", False))
    request.steps = [name for name in _STEPS if given.pop(name, None) is not None]
    for name, value in given.items():
        if name in _WITHOUT_MEANING or (request.scipy_method and name not in _OWN):
            request.ignored.append(str(name))
        elif name in ("start", "multipliers", "callback"):
            raise InputError(f"{name!r} is not an option of ptr.minimize")
        else:
            request.settings[name] = value  # `solve` refuses a misspelt one, with a suggestion
    return request


def common_arguments(method: Any, tol: Any, options: Mapping[str, Any] | None) -> dict[str, Any]:
    """What all ranks must be given alike, under the names by which messages call it."""
    shared = {name: value for name, value in (options or {}).items() if name not in _PERSONAL}
    named = {f"the option `{name}`": value for name, value in shared.items() if value is not None}
    return {"`method`": str(method or "auto").lower(), "`tol`": tol, **named}


def _take(given: dict[str, Any], name: str) -> Any:
    """Removes a number from the options. None stands for the default."""
    value = given.pop(name, None)
    if value is None or isinstance(value, numbers.Integral):
        return value
    try:
        if not math.isnan(number := float(value)):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a number, not {value!r:.80}")


def _printing(given: dict[str, Any], scipy_method: str) -> dict[str, bool | None]:
    shown, iprint = given.pop("disp", None), _take(given, "iprint")
    if iprint is None:
        level = _ITERATIONS if shown else 0
    elif scipy_method == "slsqp":
        level = iprint if shown else 0
    else:
        level = iprint + 1  # L-BFGS-B's prints a summary at 0
    level = _take(given, "verbose") or level
    return {"converged_reason": level >= _SUMMARY or None, "monitor": level >= _ITERATIONS or None}


def _read_tolerances(request: Request, tol: Any, given: dict[str, Any]) -> None:
    """Sets `aim`, or a looser `tol`. A `tol` that is meant for ptr stays as it is."""
    strict = not request.scipy_method and (
        given.get("tol") or request.settings["method"] not in (None, "auto")
    )
    if given.get("tol") is None:
        given["tol"] = tol
    found = {name: _take(given, name) for name in (*_GRADIENT_TOLERANCES, *_OTHER_TOLERANCES)}
    own = None if request.scipy_method else found["tol"]
    if own and (strict or not 0 < own < Options.tol):
        request.settings["tol"] = found.pop("tol")
    # TNC takes a negative tolerance for its default.
    asked = {name: value for name, value in found.items() if value is not None and value >= 0}
    tightest = min(asked.values(), default=math.inf)
    if tightest < Options.tol:
        request.aim = tightest
    elif asked.keys() & _GRADIENT_TOLERANCES and "tol" not in request.settings:
        request.settings |= {"tol": min(tightest, _LOOSEST), "feasibility_tol": Options.tol}
