"""Making a start usable: a point near it at which all is finite, and multipliers for it."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from ptr.linalg.backends.mumps import MumpsFailure
from ptr.linalg.selection import Fallbacks
from ptr.model import checks
from ptr.model.evaluator import Evaluator
from ptr.model.nlp import Box, Point
from ptr.model.reformulations.frozen import Frozen
from ptr.model.reformulations.scaling import Scaling
from ptr.model.reformulations.standard import StandardForm
from ptr.model.sizes import TypicalSizes
from ptr.runtime.errors import InputError
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, anywhere, scramble

_NUDGE = 1e-2  # of a variable's size: far enough from a singularity to tame the derivatives
_RETREAT, _RETREATS = 1e-2, 4  # a move that leaves the functions' domain is cut short
_FIT_ACCURACY = 1e-10  # far below what the stopping test asks of the residual


class UnusableStart(InputError):
    """The functions are not finite where a phase should begin."""


def locate(user: Evaluator, origin: PETSc.Vec, sizes: Array, point: Point) -> None:
    """Differentiates `point` at the origin, or else as near to it as that is possible. Collective.

    It leaves a bound on which a function is undefined, and a point such as the tip of a cone, at
    which only a derivative is.
    """
    x = np.array(origin.array_r if user.bounds is None else user.bounds.clip(origin.array_r))
    point.x.array[:] = x
    valued = user.evaluate(point)
    if valued and user.differentiate(point):
        return
    cause = _explain(user, point, valued=valued)
    for values in _neighbours(user, x, sizes, point.x, valued=valued):
        if anywhere(user.run.comm, values != x) and _visit(user, values, point):
            return
    raise UnusableStart(f"at the starting point, {cause}")


def _neighbours(
    user: Evaluator, x: Array, sizes: Array, work: PETSc.Vec, *, valued: bool
) -> Iterator[Array]:
    lengths = [_NUDGE * _RETREAT**k for k in range(_RETREATS)]
    if user.bounds is not None:
        yield from (user.bounds.inside(x, length, sizes) for length in lengths)
    if valued:
        scramble(work)
        direction = sizes * (1 + np.abs(work.array_r)) / 2
        for length in (sign * length for length in lengths for sign in (1, -1)):
            moved = x + length * direction
            yield moved if user.bounds is None else user.bounds.inside(moved, abs(length), sizes)


def move_inside(user: Evaluator, bounds: Box, push: float, sizes: Array, point: Point) -> None:
    """Moves the point last differentiated `push` inside the bounds, or less if it must."""
    x = np.array(point.x.array_r)
    for k in range(_RETREATS):
        values = bounds.inside(x, push * _RETREAT**k, sizes)
        if k == 0 and not anywhere(user.run.comm, values != x):
            return
        if _visit(user, values, point):
            return
    raise UnusableStart(
        f"just inside the bounds from the start, {_explain(user, point, valued=False)}"
    )


def fit_multipliers(user: Evaluator, sizes: TypicalSizes, point: Point, y: PETSc.Vec) -> None:
    """Those with which the point last differentiated is most nearly a solution. Collective.

    They minimise |D (g + J'y)|, where D is each variable's or slack's distance from its bounds, up
    to its size. So an entry counts as a residual, or beside a bound as a complementarity product.
    """
    with Owner() as owner, suppress(MumpsFailure):
        scaling = owner.keep(Scaling(user, point, sizes, functions=False))
        nlp = owner.keep(StandardForm(scaling))
        here = nlp.adopt(scaling.adopt(point, owner), owner)
        weights, residual, x = owner.new_vector(here.x), owner.new_vector(here.x), here.x.array_r
        weights.set(1.0)
        if nlp.bounds is not None:
            weights.array[:] = np.clip(np.minimum(x - nlp.bounds.lower, nlp.bounds.upper - x), 0, 1)
        weighted = owner.keep(Frozen(nlp, weights, pde=False))
        space = owner.keep(Fallbacks(weighted, automatic=True))
        space.prepare(weighted.jacobian)
        residual.pointwiseMult(weights, here.g)
        y.zeroEntries()
        space.multipliers(residual, y, _FIT_ACCURACY)


def _visit(user: Evaluator, values: Array, point: Point) -> bool:
    point.x.array[:] = values
    return user.evaluate(point) and user.differentiate(point)


def _explain(user: Evaluator, point: Point, *, valued: bool) -> str:
    problem = user.problem
    try:
        with user.run.team.together():
            if not np.isfinite(point.f):
                raise InputError(f"the objective is {point.f}")
            checks.check_finite("the constraint function", point.c, problem.constraint_name)
            checks.check_finite("the gradient", point.g, problem.variable_name)
    except InputError as error:
        return str(error)
    return f"the {'Jacobian' if valued else 'violation'} is not finite"
