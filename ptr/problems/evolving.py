"""Problems on PDEs in time. The size counts both the time steps and the points along an edge.

Like `stationary`, this file serves the benchmark's CasADi model too.

Sources:
    `burgers` is after Volkwein, "Distributed control problems for the Burgers equation" (2001).
    `radiation` is after Goldberg and Tröltzsch, "On a Lagrange-Newton method for a nonlinear
    parabolic boundary control problem" (1998).
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .grids import IN, LEFT, RIGHT, bump, clamp, laplace

if TYPE_CHECKING:
    from ptr.modelling import Model


def heat(model: Model, size: int) -> None:
    """Bounded heating of a square follows a spot round a circle, by implicit Euler steps."""
    h, step, conductivity = 1 / (size - 1), 1 / size, 0.1
    y = model.variables((size + 1, size, size), name="y", state=True)
    u = model.variables((size, size - 2, size - 2), lower=-20.0, upper=20.0, name="u")
    clamp(model, y, (1, 2))
    model.fix(y[0], 0.0)
    k, i, j = model.index(y.shape)
    centre = (0.5 + 0.25 * np.cos(6 * step * k), 0.5 + 0.25 * np.sin(6 * step * k))
    diffusion = conductivity * step / h**2 * laplace(y[1:], (1, 2))
    model.subject_to((y[1:] - y[:-1])[:, IN, IN] + diffusion == step * u, name="pde")
    misfit = (y - bump((h * i, h * j), centre))[1:, IN, IN]
    model.minimize(h**2 * step / 2 * (misfit**2 + 1e-3 * u**2).sum())


def burgers(model: Model, size: int) -> None:
    """A force holds a shock of Burgers' equation in place, by Crank and Nicolson's scheme."""
    h, step, viscosity, x = 1 / (size - 1), 1 / size, 0.01, np.linspace(0, 1, size)
    shock = np.where((x > 0) & (x <= 0.5), 1.0, 0.0)
    y = model.variables((size + 1, size), name="y", state=True)
    u = model.variables((size, size - 2), name="u")
    clamp(model, y, (1,))
    model.fix(y[0], shock)
    rate = viscosity / h**2 * laplace(y, (1,)) + (y[:, RIGHT] ** 2 - y[:, LEFT] ** 2) / (4 * h)
    change = (y[1:] - y[:-1])[:, IN]
    model.subject_to(change + step / 2 * (rate[1:] + rate[:-1]) == step * u, name="pde")
    model.minimize(h * step / 2 * ((y - shock)[1:, IN] ** 2 + 0.05 * u**2).sum())


def radiation(model: Model, size: int) -> None:
    """A rod that radiates is heated at one end, and must not get too hot."""
    h, step, x = 1 / (size - 1), 1.58 / size, np.linspace(0, 1, size)
    y = model.variables((size + 1, size), upper=0.675, name="y", state=True)
    u = model.variables(size, lower=0.0, upper=1.0, name="u")
    model.fix(y[0], 0.0)
    rate = (y[1:] - y[:-1])[:, IN] / step
    model.subject_to(rate + laplace(y[1:], (1,)) / h**2 == 0, name="pde")
    model.subject_to(y[1:, 1] == y[1:, 0], name="insulated")
    model.subject_to((y[1:, -1] - y[1:, -2]) / h + y[1:, -1] ** 4 == u, name="heated")
    misfit = y[-1] - 0.8 + 0.3 * x**2
    model.minimize(h / 2 * (misfit**2).sum() + 1e-3 * step / 2 * (u**2).sum())
