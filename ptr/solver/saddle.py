"""The second-order check, which keeps every method from stopping at a saddle."""

from petsc4py import PETSc

from ptr.globalisation.radius import first_radius
from ptr.model.evaluator import Evaluator
from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.model.sizes import TypicalSizes
from ptr.runtime.resources import Owner
from ptr.runtime.vectors import Array, anywhere, dots
from ptr.solver.best import Best
from ptr.solver.tangent import TangentModel
from ptr.steps.negative_curvature import ITERATIONS

_CUT, _CUTS = 0.03, (1, 2, 3)  # the lengths to try, as powers of this times the first radius
_OUTSIDE = 1e-3  # of the length: a step that the bounds cut by more is not along the direction
_SUFFICIENT, _MEASURABLE = 0.1, 1e-9  # the least fall: of the curvature's promise, and of |f|
_MOST_SADDLES = 5  # each costs a whole new phase


class SaddleCheck:
    """How far to check the best point, and what to tell the user of that. Every call is collective.

    Attributes:
        applies: Whether the options and the problem call for any check.
        is_cheap: Whether every solution is checked in full.
        cut_short: Whether the last check was left unfinished.
    """

    def __init__(self, user: Evaluator, sizes: TypicalSizes, best: Best, start: PETSc.Vec) -> None:
        self._user, self._sizes, self._best, self._start = user, sizes, best, start
        wanted = user.run.options.second_order
        self.applies = wanted != "no" and not user.constant_objective
        self.is_cheap = wanted == "yes" or user.n <= user.run.thresholds.second_order
        self.cut_short = False

    def passes(
        self,
        point: Point | None,
        lower: PETSc.Vec,
        *,
        left: int,
        suspected: bool,
        steps: int | None,
    ) -> bool:
        """`point` is the best one if that was the last differentiated, and `left` counts the
        saddles so far. If the check fails, `lower` is the point to go on from. `steps` is what
        the method took, if only that suggests a saddle: a large check then takes no more."""
        user, best = self._user, self._best
        if left >= _MOST_SADDLES:
            self.excuse(f"{left} saddle points had been left already")
            return True
        self.cut_short, suspects, saddle = True, None, False
        most = ITERATIONS if self.is_cheap or steps is None else min(steps, ITERATIONS)
        with Owner() as owner:
            point = point or best.differentiated(owner)
            if not (suspected or self.is_cheap):
                # A method that sees only gradients never moves these, whatever their curvature.
                suspects = (point.x.array_r == self._start.array_r) & (point.g.array_r == 0)
                suspects &= self._sizes.width > 0
            if suspects is None or anywhere(user.run.comm, suspects):
                saddle = leave_saddle(user, self._sizes, point, best.y, lower, suspects, most)
        if suspects is not None and not saddle:
            self.excuse("the problem is large. `second_order` asks for that check")
        elif most < ITERATIONS and not saddle:
            self.excuse(f"{most} steps found none. `second_order` asks for more", "fully ")
        self.cut_short = False
        return not saddle

    def excuse(self, reason: str, how: str = "") -> None:
        self._user.run.note(f"the point was not {how}checked for negative curvature, as {reason}")


def leave_saddle(
    user: Evaluator,
    sizes: TypicalSizes,
    point: Point,
    y: PETSc.Vec,
    out: PETSc.Vec,
    suspects: Array | None = None,
    most: int = ITERATIONS,
) -> bool:
    """Looks for negative curvature along the constraints that have multipliers.

    `point` is a first-order solution, and was the last to be differentiated. If the Lagrangian
    does fall along such a direction, `out` is a lower point to go on from.

    With `suspects`, the search is made only if the Hessian curves down on those variables alone,
    which takes no linear solve to tell.
    """
    with TangentModel(user, sizes, point, y) as model:
        direction = model.new_vector(model.nlp.variables)
        if not model.movable or not (suspects is None or model.curves_down(suspects, direction)):
            return False
        bend = model.negative_curvature(direction, most)
        return bend < 0 and _descend(model.nlp, model.here, y, direction, bend, out)


def _descend(
    nlp: StandardForm, here: Point, y: PETSc.Vec, direction: PETSc.Vec, bend: float, out: PETSc.Vec
) -> bool:
    with Owner() as owner:
        trial = nlp.new_point(owner)
        reach = first_radius(nlp, here)
        for length in (sign * reach * _CUT**k for k in _CUTS for sign in (1, -1)):
            trial.x.waxpy(length, direction, here.x)
            if nlp.bounds is not None:
                inside = nlp.bounds.clip(trial.x.array_r)
                if anywhere(nlp.run.comm, abs(inside - trial.x.array_r) > _OUTSIDE * abs(length)):
                    continue
                trial.x.array[:] = inside
            if nlp.evaluate(trial) and trial.violation <= max(abs(length), 2 * here.violation):
                after, before = dots((y, trial.c), (y, here.c))
                fall = here.f + before - trial.f - after
                if fall > max(-_SUFFICIENT * bend * length**2, _MEASURABLE * abs(here.f)):
                    trial.original.x.copy(out)
                    return True
    return False
