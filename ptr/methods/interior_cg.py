"""The trust-region interior method: Byrd-Omojokun steps on the scaled barrier problem."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ptr.globalisation.barrier_update import Centring, Errors
from ptr.hessians.base import Hessian
from ptr.linalg.curvature import Curvature
from ptr.methods.base import Standing
from ptr.methods.byrd_omojokun import ByrdOmojokun, CompositeState
from ptr.model.nlp import Box, Point
from ptr.model.reformulations.barrier import Barrier
from ptr.model.reformulations.standard import StandardForm
from ptr.runtime.archive import Archive
from ptr.runtime.matrices import Scaled
from ptr.runtime.status import Status
from ptr.runtime.vectors import Array, maxima, sums
from ptr.steps.composite.step import LocalModel

_SPREAD = 1e10


@dataclass
class InteriorState(CompositeState):
    """Attributes:
    reach: The fraction of the last step that the bounds allowed.
    shift: The last shift that made the inertia right.
    recent_mu: The barrier parameter in the objectives of `recent`.
    trusting: Whether the last step was a trust-region step.
    """

    reach: float = 0.0
    shift: float = 0.0
    trusting: bool = False
    recent_mu: float = 0.0


class InteriorCg(ByrdOmojokun):
    """Steps are d = D d~, where D is the distance to the nearer bound, up to one."""

    interior = True

    def __init__(self, nlp: StandardForm, point: Point, hessian: Hessian) -> None:
        super().__init__(nlp, point, hessian)
        self.state: InteriorState = InteriorState()
        self._barrier, self._centring = Barrier(nlp), Centring()
        self._z: Array = np.zeros(len(self._barrier.places))
        self._error = 1.0
        self._scaled = self.keep(Scaled(nlp.rows, nlp.variables))
        self._scale, self._gradient, self._work, self._diagonal = (
            self.new_vector(nlp.variables) for _ in range(4)
        )

    def start(self, *, warm: bool) -> None:
        self._centring.mu = self.options.barrier or 0.1
        self._z = np.minimum(1, 100 / self._barrier.distances(self.point.x))
        if warm and self._barrier.count:
            self._recentre()
        super().start(warm=warm)

    def _recentre(self) -> None:
        """A warm start backs away from its bounds in proportion to its KKT error."""
        barrier, point = self._barrier, self.point
        self.nlp.lagrangian_gradient(point, self.y, self._residual)
        z = np.maximum(barrier.changes(self._residual), 0) * (barrier.distances(point.x) < 1e-4)
        barrier.add_forces(z, 0.0, self._residual)
        error = max(v.norm(PETSc.NormType.INFINITY) for v in (self._residual, point.c))
        push = min(0.1 * error, 1e-2)
        self._work.array[:] = barrier.box.inside(point.x.array_r, push) - point.x.array_r
        if self._work.norm() > 0 and self._try(self._work):
            self._accept(0.0)
        mu = self._centring.mu = self.options.barrier or max(10 * push**2, 1e-9)
        self._z = np.maximum(z, mu / barrier.distances(self.point.x))

    def iterate(self, standing: Standing) -> Status | None:
        return self._iterate_by_cg(self.hessian.at(self.point, self.y), standing)

    def _iterate_by_cg(self, curvature: Curvature, standing: Standing) -> Status | None:
        errors = self._update_barrier(standing)
        self._holds(standing)
        if self._centring.free:
            self._centring.choose(errors, max((1 - self.state.reach) ** 2, 0.05))
        return self._barrier_step(curvature, standing)

    def _update_barrier(self, standing: Standing) -> Errors:
        barrier, centring, point = self._barrier, self._centring, self.point
        self._lagrangian_gradient(self._z, self._residual)
        products = barrier.distances(point.x) * self._z
        parts = (self._residual.array_r, point.c.array_r, products - centring.mu, point.g.array_r)
        dual, primal, centrality, size = maxima(
            self.run.comm, [np.abs(part).max(initial=0.0) for part in parts]
        )
        mean = sums(self.run.comm, [products.sum()])[0] / max(barrier.count, 1)
        errors = Errors(dual / max(1.0, size), primal, centrality / max(1.0, size), mean)
        self._error = max(errors.primal, errors.dual)
        floor = min(0.1 * standing.gap / max(barrier.count, 1), 1e-2 * self.options.tol)
        if barrier.count:
            centring.update(errors, floor, adaptive=self.options.barrier_update == "adaptive")
        return errors

    def _barrier_step(self, curvature: Curvature, standing: Standing) -> Status | None:
        barrier, point, scale, mu = self._barrier, self.point, self._scale, self._centring.mu
        self._factor()
        s = barrier.distances(point.x)
        sigma = barrier.spread(self._z / s)

        def product(v: PETSc.Vec, out: PETSc.Vec) -> None:
            """D (W + Sigma) D, the primal-dual Hessian (2.6) in the scaled variables."""
            self._work.pointwiseMult(scale, v)
            curvature.mult(self._work, out)
            self._work.array[:] *= sigma
            out.axpy(1.0, self._work)
            out.pointwiseMult(scale, out)

        self._precondition(curvature, sigma)
        point.g.copy(self._gradient)
        barrier.add_forces(mu / s, mu, self._gradient)
        self.nlp.jacobian.multTransposeAdd(self.y, self._gradient, self._residual)
        for gradient in (self._gradient, self._residual):
            gradient.pointwiseMult(scale, gradient)
        sides = (barrier.box.lower, barrier.box.upper)
        box = Box(*(self._tau * (side - point.x.array_r) / scale.array_r for side in sides))
        accuracy = self._accuracy(standing)
        model = LocalModel(
            point.c,
            point.violation,
            self._gradient,
            self._residual,
            product,
            accuracy,
            box,
            self.state.holding,
        )
        if mu != self.state.recent_mu:
            self.state.recent, self.state.recent_mu = [], mu
        status = self._step(model, standing)
        if self.point is not point:
            self._follow(s)
            self._estimate_multipliers(accuracy.inner)
            self.hessian.moved(self.point, self.y)
        elif status is Status.STALLED and barrier.count and self._may_decrease(standing):
            self._centring.free, self.state.radius = False, max(self.state.radius, 1.0)
            return None  # this barrier problem is solved as well as rounding allows
        return status

    def _may_decrease(self, standing: Standing) -> bool:
        worthwhile = self._centring.mu * self._barrier.count > 1e-3 * standing.gap
        return worthwhile and self._centring.decrease()

    def _precondition(self, curvature: Curvature, sigma: Array) -> None:
        curvature.diagonal_into(self._diagonal)
        sizes = np.abs(self._diagonal.array_r)
        typical = sums(self.run.comm, [sizes.sum()])[0] / self.nlp.n or 1.0
        sizes = np.where(sizes > 1e-8 * typical, sizes, typical)
        self._diagonal.array[:] = (sizes + sigma) * self._scale.array_r**2
        self._steps.backend.precondition(self._diagonal)

    def _follow(self, s: Array) -> None:
        """Moves z as the primal-dual equations would for the step just taken from distances s."""
        z, new = self._z, self._barrier.distances(self.point.x)
        dz = (self._centring.mu - z * (new - s)) / s - z
        (dual,) = self._barrier.longest_steps(self._tau, (z, dz))
        self.state.reach, self.state.trusting = min(dual, self._steps.reach), True
        self._set_bound_multipliers(z + dual * dz)

    def _set_bound_multipliers(self, z: Array) -> None:
        """A multiplier that has all but vanished could never grow again."""
        central = self._centring.mu / self._barrier.distances(self.point.x)
        self._z = np.maximum(z, central / _SPREAD)

    @property
    def _tau(self) -> float:
        """The fraction to the boundary nears one only as the KKT error vanishes."""
        return 1 - min(0.005, max(self._centring.mu, self._error, 1e-8))

    def _lagrangian_gradient(self, z: Array, out: PETSc.Vec) -> None:
        self.nlp.lagrangian_gradient(self.point, self.y, out)
        self._barrier.add_forces(z, self._centring.mu, out)

    def _estimate_multipliers(self, rtol: float) -> None:
        self._factor()
        self._lagrangian_gradient(self._z, self._residual)
        self._residual.pointwiseMult(self._scale, self._residual)
        self._steps.backend.multipliers(self._residual, self.y, rtol)

    def _factor(self) -> None:
        if self._factored:
            return
        box, x, scale = self._barrier.box, self.point.x.array_r, self._scale.array
        scale[:] = np.clip(np.minimum(x - box.lower, box.upper - x), 1e-100, 1.0)
        if self.nlp.states is not None:
            scale[self.nlp.states] = 1.0  # keeps the state block as its preconditioner knows it
        del scale
        self._steps.factor(self._scaled.of(self.nlp.jacobian, None, self._scale))
        self._factored = True

    def _objective(self, point: Point) -> float:
        return self._barrier.value(point, self._centring.mu)

    def _unscaled(self, step: PETSc.Vec) -> PETSc.Vec:
        self._work.pointwiseMult(self._scale, step)
        return self._work

    def _confine(self, x: PETSc.Vec) -> None:
        self._barrier.keep_inside(x)

    def _try(self, step: PETSc.Vec, fraction: float = 1.0) -> bool:
        if super()._try(step, fraction):
            self._barrier.reset_slacks(self.trial)
        return self._finite

    def persist(self, archive: Archive) -> None:
        super().persist(archive)
        archive.fields("centring", self._centring)
        count = self._barrier.lower_count
        for name, side in (("z_lower", slice(count)), ("z_upper", slice(count, None))):
            places, values = self._barrier.places[side], np.zeros(self.point.x.getLocalSize())
            values[places] = self._z[side]
            archive.variables(name, values)
            self._z[side] = values[places]
