"""Seeded problems whose status and least objective are known by construction."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

import ptr


@dataclass(frozen=True)
class Convex:
    """min q'x + |Qx|^2 / 2 subject to cl <= Ax <= cu and lower <= x <= upper.

    The first `states` variables are those of a chain or a grid. `least` holds if `truth` is
    "converged".
    """

    family: str
    truth: str
    least: float
    states: int
    a: np.ndarray
    root: np.ndarray
    q: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    cl: np.ndarray
    cu: np.ndarray

    def model(self, start=0.0):
        model, n, states = ptr.Model(), len(self.q), self.states
        start = np.broadcast_to(start, n)
        parts = [
            model.variables(
                len(start[part]),
                start=start[part],
                lower=self.lower[part],
                upper=self.upper[part],
                state=is_state,
            )
            for part, is_state in ((np.s_[:states], self.family == "grid"), (np.s_[states:], False))
            if len(start[part])
        ]
        x = np.concatenate(parts)
        squares = 0.5 * np.sum((sparse.csr_matrix(self.root) @ x) ** 2) if self.root.any() else 0
        model.minimize(self.q @ x + squares)
        for rows in (self.cl == self.cu, self.cl != self.cu):
            if rows.any():
                values = sparse.csr_matrix(self.a[rows]) @ x
                model.subject_to(values.between(self.cl[rows], self.cu[rows]))
        return model, x


def _pick(random, *choices):
    return choices[random.integers(len(choices))]


def _unstructured(random):
    """Returns A, which rows are equations, which variables may be bounded, and the states."""
    n, m = int(random.integers(1, 25)), int(random.integers(1, 25))
    a = random.normal(size=(m, n)) * (random.random((m, n)) < _pick(random, 0.3, 1))
    a[np.arange(m), random.integers(0, n, m)] = 1
    equal = random.random(m) < _pick(random, 0, 0.3, 0.6)
    if random.random() < 0.25:  # a dependent row
        a, equal = np.vstack([a, a[:2].sum(0)]), np.r_[equal, equal[:2].all()]
    return a, equal, np.ones(n, bool), 0


def _chain(random):
    stages, width = int(random.integers(5, 40)), int(random.integers(1, 3))
    states = stages * width
    step = np.eye(width) + 0.1 * random.normal(size=(width, width))
    dynamics = np.eye(states) - np.kron(np.eye(stages, k=-1), step)
    controls = np.kron(np.eye(stages), 0.3 * random.normal(size=(width, 1)))
    a = np.hstack([dynamics, controls, 0.1 * random.normal(size=(states, 1))])
    a = np.vstack([a, np.r_[np.zeros(states), np.ones(stages), 0]])
    equal = np.r_[np.ones(states, bool), _pick(random, True, False)]
    bounded = np.r_[np.full(states, _pick(random, False, True)), np.ones(stages + 1, bool)]
    return a, equal, bounded, states


def _grid(random):
    side = int(random.integers(3, 8))
    line, states = 2 * np.eye(side) - np.eye(side, k=1) - np.eye(side, k=-1), side**2
    laplacian = np.kron(line, np.eye(side)) + np.kron(np.eye(side), line)
    a, equal = np.hstack([laplacian, -np.eye(states) / (side + 1) ** 2]), np.ones(states, bool)
    if random.random() < 0.5:  # a budget
        a = np.vstack([a, np.r_[np.zeros(states), np.ones(states) / states]])
        equal = np.r_[equal, False]
    bounded = np.r_[np.full(states, _pick(random, False, True)), np.ones(states, bool)]
    return a, equal, bounded, states


def _solvable(random, family, truth):
    """Chooses a point and multipliers, and then the q that makes them optimal."""
    a, equal, bounded, states = {"chain": _chain, "grid": _grid}.get(family, _unstructured)(random)
    m, n = a.shape
    if family == "lp" or (family != "qp" and random.random() < 0.3):
        root = np.zeros((1, n))
    elif family == "qp":
        root = random.normal(size=(int(random.integers(1, n + 2)), n))
    else:
        root = np.diag(random.random(n) + 0.05)
    x, active = random.normal(size=n) * _pick(random, 1, 1, 10), random.random(m) < 0.5
    y = np.where(
        equal, random.normal(size=m), active * random.random(m) * (random.random(m) < 0.85)
    )
    cu = a @ x + np.where(equal | active, 0, random.random(m) + 0.01)
    u = random.random(n) + ~bounded * 9 + (9 if random.random() < 0.2 else 0)
    lower = np.where(u < 0.2, x, np.where(u < 0.6, x - random.random(n) - 0.01, -np.inf))
    upper = np.where((u > 0.45) & (u < 0.7), x + random.random(n) + 0.01, np.inf)
    q = -(root.T @ (root @ x) + a.T @ y - (u < 0.2) * random.random(n))
    least = q @ x + 0.5 * np.sum((root @ x) ** 2)
    limits = np.where(equal, cu, -np.inf), cu
    return Convex(family, truth, least, states, a, root, q, lower, upper, *limits)


def _contradicted(random, p):
    """A combination of the rows must exceed the same combination of their upper limits."""
    m = len(p.a)
    w = np.where(p.cl == p.cu, random.normal(size=m), random.random(m)) * (random.random(m) < 0.5)
    w[0] = 1
    limit = w @ p.cu + _pick(random, 1, 0.05) * (1 + abs(w @ p.cu))
    return replace(p, a=np.vstack([p.a, w @ p.a]), cl=np.r_[p.cl, limit], cu=np.r_[p.cu, np.inf])


def _opened(random, p):
    """A new variable moves along a feasible ray on which the objective falls linearly."""
    m, n = p.a.shape
    ray = random.random(n) * (p.upper == np.inf) * (random.random(n) < 0.5) * (not p.root.any())
    return replace(
        p,
        a=np.c_[p.a, -p.a @ ray - np.where(p.cl == p.cu, 0, random.random(m))],
        root=np.c_[p.root, np.zeros(len(p.root))],
        q=np.r_[p.q, -p.q @ ray - _pick(random, 1, 0.1)],
        lower=np.r_[p.lower, 0],
        upper=np.r_[p.upper, np.inf],
    )


def _rescaled(random, p):
    columns, rows = 10 ** random.uniform(-2, 2, len(p.q)), 10 ** random.uniform(-2, 2, len(p.a))
    columns[: p.states], rows[: p.states] = columns[0], rows[0]
    return replace(
        p,
        a=rows[:, None] * p.a * columns,
        root=p.root * columns,
        q=p.q * columns,
        lower=p.lower / columns,
        upper=p.upper / columns,
        cl=p.cl * rows,
        cu=p.cu * rows,
    )


def convex(seed):
    """A linear or quadratic program, a chain or a grid: solvable, infeasible or unbounded."""
    random = np.random.default_rng(seed)
    family = _pick(random, "lp", "qp", "chain", "grid")
    truth = _pick(random, *["converged"] * 4, "infeasible", "unbounded")
    p = _solvable(random, family, truth)
    if truth != "converged":
        p = (_contradicted if truth == "infeasible" else _opened)(random, p)
    return _rescaled(random, p) if random.random() < 0.3 else p


@dataclass(frozen=True)
class Bowl:
    """A convex function of d = x - solution that is least at d = 0, where it is `least`.

    It grows as a power of d in each variable, and may be flat at the bottom. Its rows are convex
    and hold at d = 0. Some entries of the solution may be zero, or all of them.
    """

    solution: np.ndarray
    powers: np.ndarray
    coupling: np.ndarray
    rows: np.ndarray
    forces: np.ndarray
    kinds: str
    factor: float
    units: np.ndarray
    least: float

    def model(self, start):
        """`start` and the x returned are in the units of `solution`, and the variables are not."""
        model = ptr.Model()
        x = model.variables(len(start), start=start * self.units) / self.units
        d = x - self.solution
        value = sum(d[i] ** int(power) for i, power in enumerate(self.powers))
        value = value + np.sum((self.coupling @ d) ** 2) - (self.forces @ self.rows) @ d
        model.minimize(self.factor * value + self.least)
        for row, kind in zip(self.rows, self.kinds, strict=True):
            bent = row @ d + 0.1 * (d @ d) * (kind == "(")
            model.subject_to(bent == 0 if kind == "=" else bent <= 0)
        return model, x


def bowl(seed):
    random = np.random.default_rng([1, seed])
    n = int(random.integers(1, 7))
    kinds = "".join(random.choice(list("=<("), int(random.integers(0, n))))
    factor = _pick(random, 1.0, 1.0, 1e-8, 1e6)
    return Bowl(
        solution=random.normal(size=n) * (random.random(n) < _pick(random, 1, 0.6, 0)),
        powers=random.choice([2, 4], n),
        coupling=random.normal(size=(n, n)) * _pick(random, 0, 1, 1),
        rows=random.normal(size=(len(kinds), n)),
        forces=random.random(len(kinds)) * _pick(random, 0, 1),
        kinds=kinds,
        factor=factor,
        units=10 ** (random.uniform(-6, 6, n) * _pick(random, 0, 0, 1)),
        least=factor * _pick(random, 0.0, 0.0, 3.0),
    )


def far_start(seed, n):
    """Some entries are up to 1e8 times too large."""
    random = np.random.default_rng([2, seed])
    reach = _pick(random, 0, 2, 4, 6, 8, 8)
    return random.normal(size=n) * 10.0 ** (reach * (random.random(n) < _pick(random, 0.5, 1)))
