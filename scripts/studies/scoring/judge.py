"""Decides from a point alone, whatever the solver says, whether a problem is solved."""

import numpy as np
from scipy.optimize import nnls

from ptr.problems.cutest import S2mpj

FEASIBLE, STATIONARY, SAME_OBJECTIVE = 1e-5, 1e-4, 1e-5


def residuals(p: S2mpj, x: np.ndarray) -> tuple[float, float]:
    """The violation, and the first-order error under the best multipliers that exist.

    A constraint with a steep gradient or large terms is divided by up to 100. The first-order
    error is divided by the objective gradient's largest entry, where that exceeds 1.
    """
    values = np.concatenate([p.c(x), x])
    rows = np.vstack([p.jacobian(x).toarray(), np.eye(p.n)])
    gradient = p.gradient(x)
    if not np.isfinite(values).all():
        return np.inf, np.inf
    smooth = np.isfinite(rows).all() and np.isfinite(gradient).all()
    size = np.abs(np.where(np.isfinite(rows), rows, 0.0))
    scale = np.clip(np.maximum(size.max(axis=1), 0.01 * size @ np.abs(x)), 1.0, 100.0)
    lower, upper = np.concatenate([p.cl, p.xl]), np.concatenate([p.cu, p.xu])
    slack = np.concatenate([(values - lower) / scale, (upper - values) / scale])
    violation = max(0.0, -slack.min())
    if not smooth or violation > FEASIBLE:
        return violation, np.inf
    near = slack <= 0.1
    normals = (np.vstack([rows, -rows]) / np.tile(scale, 2)[:, None])[near]
    gap = np.where(np.tile(lower == upper, 2), 0.0, np.maximum(slack, 0.0))[near]
    matrix = np.vstack([normals.T, np.diag(gap)])
    target = np.concatenate([gradient, np.zeros(len(gap))]) / max(1.0, np.abs(gradient).max())
    if not near.any():
        return violation, float(np.abs(target).max())
    multipliers, _ = nnls(matrix, target, maxiter=50 * len(gap) + 100)
    return violation, float(np.abs(matrix @ multipliers - target).max())


def reaches(f: float, best: float) -> bool:
    return f <= best + SAME_OBJECTIVE * max(1.0, abs(best))


def solved(f: float, violation: float, error: float, best: float) -> bool:
    """Feasible, and either first-order optimal or as low as the best known solution."""
    return violation <= FEASIBLE and (error <= STATIONARY or reaches(f, best))
