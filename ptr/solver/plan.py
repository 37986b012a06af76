"""Which methods to run on a problem, and with which Hessians."""

from dataclasses import dataclass

import numpy as np

from ptr.linalg.backends.full_space.selection import has_coefficients, may_iterate
from ptr.linalg.backends.full_space.solvers import is_chosen
from ptr.linalg.growth import growth, is_banded
from ptr.linalg.structure import is_small
from ptr.model.evaluator import Evaluator
from ptr.model.nlp import Point
from ptr.runtime.conversion import is_stored
from ptr.runtime.errors import InputError
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import anywhere, scramble

_EQUALITIES_ONLY = ("sqp", "etr", "vardi")


@dataclass(frozen=True)
class Attempt:
    """`sized` says whether the variables are scaled by their typical sizes, and `perturbed`
    whether an interior method's constraints have an offset."""

    method: str
    hessian: str
    sized: bool = True
    perturbed: bool = False


def has_inequalities(user: Evaluator) -> bool:
    """Whether any bound or constraint leaves room on one side. Collective."""
    bounds, limits, found = user.bounds, user.limits, False
    if bounds is not None:
        found = bool(
            (~bounds.pinned & (np.isfinite(bounds.lower) | np.isfinite(bounds.upper))).any()
        )
    return anywhere(user.run.comm, found or (limits is not None and not limits.pinned.all()))


def _is_reducible(user: Evaluator) -> bool:
    """Whether the constraints only determine the states, which are free. Collective."""
    if user.states is None:
        return False
    bounds, limits = user.bounds, user.limits
    held = bounds is not None and np.isfinite([bounds.lower, bounds.upper])[:, user.states].any()
    return not anywhere(user.run.comm, held or (limits is not None and not limits.pinned.all()))


def suits_full_space(user: Evaluator, point: Point) -> bool:
    """Whether `auto` should take Newton steps on a PDE problem, from its first point. Collective.

    A solver that the user chose for the states works best in the reduced space. So does an
    inversion for coefficients, whose Hessian is indefinite until the last steps.
    """
    run, matrix = user.run, user.problem.hessian_matrix
    explicit = user.assembled and matrix is not None and is_stored(matrix)
    defaults = (run.options.method, run.options.backend) == ("auto", "auto")
    if not (explicit and defaults and _hessian(user, "auto") == "exact" and user.m < user.n):
        return False
    if not may_iterate(run, user.n, user.m) or user.constant_objective:
        return False
    states, inequalities = user.hints.states, has_inequalities(user)
    if states is None and (inequalities or (user.m and is_banded(user.jacobian))):
        return False
    if states is not None and not _is_reducible(user):
        return True
    if states is not None and (user.preconditioner is not None or is_chosen(run)):
        return False
    with Owner() as owner:
        y = owner.new_vector(user.rows)
        scramble(y)
        hessian = user.exact_hessian(point, 1.0, y)
        if states is None:
            return growth(hessian, user.jacobian).is_grid
        return inequalities or not has_coefficients(hessian, user.jacobian, states)


def plan(user: Evaluator, *, full_space: bool = False) -> list[Attempt]:
    """The attempts in order, each from the user's start. Only `auto` makes more than one."""
    options, inequalities = user.run.options, has_inequalities(user)
    method, assembled = options.method, user.assembled
    if method in _EQUALITIES_ONLY and inequalities:
        raise InputError(
            f"method '{method}' takes equality constraints only, and this problem has bounds or"
            " inequalities: use 'interior'"
        )
    if method in ("vardi", "etr") and not assembled:
        raise InputError(f"method '{method}' needs an assembled Jacobian: use 'sqp'")
    hessian = _hessian(user, method)
    if method == "vardi" and hessian in ("exact", "differences"):
        _check_vardi(user, hessian)
    if method != "auto":
        return [Attempt(method, hessian)]
    iterative = "interior-cg" if inequalities else "sqp"
    direct = full_space or (inequalities and assembled and not _is_reducible(user))
    first = "interior" if direct else iterative
    attempts = [Attempt(first, hessian)]
    if options.hessian == "auto" and not user.exact and is_small(user):
        hessian = "lbfgs" if hessian == "differences" else "differences"
        attempts.append(Attempt(first, hessian))
    others: list[str] = []
    if user.states is not None:
        others = [iterative, "interior" if assembled else "auglag"]
    elif user.n + user.m <= user.run.thresholds.retries:
        others = [iterative, "filter-auglag" if inequalities else "interior", "auglag"]
    elif user.hints.states is not None:
        others = ["auglag"]  # it factors nothing
    if user.n <= user.run.thresholds.discrete_problem and options.scaling and user.x_scale is None:
        # Sizes are estimates, and the user's own units may be the better ones.
        attempts.append(Attempt(first, hessian, sized=False))
    return attempts + [Attempt(other, hessian) for other in others if other != first]


def _hessian(user: Evaluator, method: str) -> str:
    options, small = user.run.options, user.n <= user.run.thresholds.dense_secant
    if options.hessian != "auto":
        return options.hessian
    if method == "vardi":
        return "bfgs" if small else "lbfgs"
    etr = method == "etr" or (method, options.preset) == ("sqp", "published")
    if not (user.exact or etr) and _is_reducible(user):
        return "differences"  # either takes two PDE solves a product, and this needs far fewer
    return "exact" if user.exact else "bfgs" if small and not etr else "lbfgs"


def _check_vardi(user: Evaluator, hessian: str) -> None:
    matrix = user.problem.hessian_matrix
    assembled = matrix is not None and is_stored(matrix)
    if hessian == "differences" or not assembled or not user.run.has("mumps"):
        raise InputError(
            "method 'vardi' needs a quasi-Newton Hessian, or an assembled one and MUMPS: use 'sqp'"
        )
