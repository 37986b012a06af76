"""Byrd-Omojokun with a watchdog (Chamberlain, Powell, Lemarechal and Pedersen, 1982).

In a curved valley, or near a minimum of the violation, the merit function allows only tiny steps,
while a few whole Newton steps often land somewhere better. If they do not, the method goes back.
"""

from dataclasses import dataclass

from ptr.globalisation.radius import first_radius
from ptr.hessians.base import Hessian
from ptr.methods.base import Standing
from ptr.methods.byrd_omojokun import ByrdOmojokun
from ptr.model.nlp import Point
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.archive import Archive
from ptr.runtime.status import Status
from ptr.steps.composite.step import ZETA, LocalModel

_WAIT, _UNGUARDED, _REACH = 8, 10, 10
_LARGE = 20_000


@dataclass
class Watch:
    """Attributes:
    slow: Iterations in a row on which the radius kept the violation from falling fast.
    failures: Each one doubles the wait for the next watch.
    left: Unguarded steps that this watch may still take.
    objective, violation: At the point to go back to.
    """

    slow: int = 0
    failures: int = 0
    left: int = 0
    objective: float = 0.0
    violation: float = 0.0


class Sqp(ByrdOmojokun):
    def __init__(self, nlp: StandardForm, point: Point, hessian: Hessian) -> None:
        super().__init__(nlp, point, hessian)
        self._watch, self._anchor = Watch(), self.new_vector(nlp.variables)
        if nlp.n > _LARGE and self._steps.tangential.basis is None:
            self._steps.backend.tally = self.new_vector(nlp.rows)

    def _step(self, model: LocalModel, standing: Standing) -> Status | None:
        watch, point = self._watch, self.point
        if not watch.left and watch.slow >= _WAIT * 2**watch.failures:
            point.x.copy(self._anchor)
            watch.objective, watch.violation = point.f, point.violation
            watch.slow, watch.left = 0, _UNGUARDED
        if watch.left:
            return self._unguarded_step(model)
        status = super()._step(model, standing)
        short = self.state.step < 0.5 * self._steps.normal.newton_length
        slow = self.point.violation > 0.8 * model.violation and standing.infeasibility > 0.05
        watch.slow = watch.slow + 1 if short and slow else 0
        return status

    def _unguarded_step(self, model: LocalModel) -> Status | None:
        state, steps, watch = self.state, self._steps, self._watch
        steps.prepare(model)
        reach = min(steps.normal.newton_length / ZETA, _REACH * first_radius(self.nlp, self.point))
        step = steps.compute(max(1.001 * reach, state.radius), state.penalty)
        self._factored, state.recent = False, []
        watch.left -= 1
        if not self._negligible(steps.d) and self._try(steps.d) and self._accept(step.length):
            point = self.point
            gain = max(state.penalty, self.y.norm()) * (watch.violation - point.violation)
            if point.violation < 0.9 * watch.violation and point.f - watch.objective < gain:
                watch.left, state.radius, state.idle = 0, max(step.length, state.radius), 0
                return None
            if watch.left:
                return None
        watch.left, watch.failures = 0, watch.failures + 1
        self._anchor.copy(self.point.x)
        self.y.zeroEntries()
        returned = self.nlp.evaluate(self.point) and self.nlp.differentiate(self.point)
        return None if returned else Status.EVALUATION_ERROR

    def persist(self, archive: Archive) -> None:
        super().persist(archive)
        archive.fields("watch", self._watch)
        if self._watch.left:
            archive.variables("anchor", self._anchor.array)
