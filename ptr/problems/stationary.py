"""Problems on stationary PDEs. The size is the number of grid points along an edge.

Each function states its problem in the model that it is given. The benchmark runs this same file on
a CasADi model for Ipopt, so it imports nothing that needs PETSc.

Source of `boundary`: Maurer and Mittelmann, "Optimization techniques for solving elliptic control
problems with control and state constraints. Part 1: Boundary control" (2000), example 5.
The others were made up for ptr.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .grids import IN, INTERIOR, LEFT, RIGHT, bump, clamp, laplace, places

if TYPE_CHECKING:
    from ptr.modelling import Model


def semilinear(
    model: Model,
    size: int,
    *,
    cost: float = 1e-4,
    declared: bool = True,
    ceiling: float | None = None,
    limits: tuple[float | None, float | None] = (None, None),
) -> Any:
    """CONTROL3D: distributed control of -Δy + y³ = u. Returns u."""
    h = 1 / (size - 1)
    y = model.variables((size,) * 3, upper=ceiling, name="y", state=declared)
    clamp(model, y)
    u = model.variables((size - 2,) * 3, lower=limits[0], upper=limits[1], name="u")
    target = 3 * bump(places(model, size, 3), (0.3, 0.4, 0.6))
    model.minimize(h**3 / 2 * ((y - target)[INTERIOR] ** 2 + cost * u**2).sum())
    model.subject_to(laplace(y) + h**2 * (y[INTERIOR] ** 3 - u) == 0, name="pde")
    return u


def control3d(model: Model, size: int) -> None:
    semilinear(model, size)


def control3db(model: Model, size: int) -> None:
    semilinear(model, size, limits=(0.0, 80.0))


def undeclared(model: Model, size: int) -> None:
    semilinear(model, size, declared=False)


def ceiling(model: Model, size: int) -> None:
    semilinear(model, size, ceiling=1.0)


def budget(model: Model, size: int) -> None:
    model.subject_to(semilinear(model, size).sum() / (size - 1) ** 3 <= 2, name="budget")


def cheap(model: Model, size: int) -> None:
    semilinear(model, size, cost=1e-8)


def boundary(model: Model, size: int) -> None:
    """Dirichlet control of Poisson's equation, with a bound on the state."""
    h, (a, b) = 1 / (size - 1), places(model, size, 2)
    y = model.variables((size, size), start=3.0, lower=0.0, upper=10.0, name="y")
    model.bound(y[IN, IN], upper=3.5)
    model.fix(y[[0, 0, -1, -1], [0, -1, 0, -1]], 0.0)
    misfit = (y - 3 - 5 * a * (a - 1) * b * (b - 1))[IN, IN]
    effort = sum((edge**2).sum() for edge in (y[0, IN], y[-1, IN], y[IN, 0], y[IN, -1]))
    model.minimize(h**2 / 2 * (misfit**2).sum() + 0.01 * h / 2 * effort)
    model.subject_to(laplace(y) == 20 * h**2, name="pde")


def convection(model: Model, size: int) -> None:
    """Upwinded transport round a vortex, at a Péclet number of 1000."""
    h, diffusivity = 1 / (size - 1), 1e-3
    y = model.variables((size,) * 3, name="y", state=True)
    u = model.variables((size - 2,) * 3, lower=-5.0, upper=5.0, name="u")
    clamp(model, y)
    line = 2 * h * np.arange(1, size - 1) - 1
    flux = diffusivity / h * laplace(y)
    for axis, wind in enumerate((line[:, None], -line[:, None, None], np.array(0.3))):
        for side, speed in ((LEFT, np.maximum(wind, 0)), (RIGHT, np.maximum(-wind, 0))):
            upwind = y[(*INTERIOR[:axis], side, *INTERIOR[axis + 1 :])]
            flux = flux + speed * (y[INTERIOR] - upwind)
    model.subject_to(flux == h * u, name="pde")
    misfit = (y - bump(places(model, size, 3), (0.3, 0.5, 0.5)))[INTERIOR]
    model.minimize(h**3 / 2 * (misfit**2 + 1e-3 * u**2).sum())


def stokes(model: Model, size: int) -> None:
    """A force calms Stokes flow in a driven cavity. The size counts staggered cells."""
    h, viscosity, cost = 1 / size, 0.01, 0.1
    u = model.variables((size + 1, size + 2), name="u", state=True)
    v = model.variables((size + 2, size + 1), name="v", state=True)
    p = model.variables((size, size), name="p", state=True)
    f, g = model.variables((size - 1, size), name="f"), model.variables((size, size - 1), name="g")
    clamp(model, u)
    clamp(model, v)
    model.fix(u[IN, -1], 1.0)
    model.fix(p[0, 0], 0.0)
    model.subject_to(viscosity / h * laplace(u) + p[1:] - p[:-1] == h * f, name="across")
    model.subject_to(viscosity / h * laplace(v) + p[:, 1:] - p[:, :-1] == h * g, name="along")
    divergence = u[1:, IN] - u[:-1, IN] + v[IN, 1:] - v[IN, :-1]
    # The first cell's equation follows from the others, as its pressure is fixed.
    model.subject_to(divergence[0, 1:] == 0, name="first_divergence")
    model.subject_to(divergence[1:] == 0, name="divergence")
    parts = ((speed[IN, IN] ** 2 + cost * force**2).sum() for speed, force in ((u, f), (v, g)))
    model.minimize(h**2 / 2 * sum(parts))


def inversion(model: Model, size: int) -> None:
    """The logarithm k of a conductivity from observed heads y, with a penalty on its roughness."""
    h, at = 1 / (size - 1), places(model, size, 2)
    y, k = (
        model.variables((size, size), name="y", state=True),
        model.variables((size, size), name="k"),
    )
    clamp(model, y)
    a, b = at
    seen = 16 * a * (1 - a) * b * (1 - b) * (1 + 0.3 * bump(at, (0.3, 0.6)))
    conductivity = np.exp(k)
    across = (conductivity[1:, IN] + conductivity[:-1, IN]) / 2 * (y[1:, IN] - y[:-1, IN])
    along = (conductivity[IN, 1:] + conductivity[IN, :-1]) / 2 * (y[IN, 1:] - y[IN, :-1])
    outflow = across[:-1] - across[1:] + along[:, :-1] - along[:, 1:]
    model.subject_to(outflow == 10 * h**2, name="pde")
    roughness = sum((part**2).sum() for part in (k[1:] - k[:-1], k[:, 1:] - k[:, :-1], h * k))
    model.minimize(h**2 / 2 * ((y - seen) ** 2).sum() + 1e-6 / 2 * roughness)


def helmholtz(model: Model, size: int) -> None:
    """Control of a standing wave, whose operator is indefinite."""
    h, wavenumber = 1 / (size - 1), 30
    y = model.variables((size, size), name="y", state=True)
    u = model.variables((size - 2, size - 2), name="u")
    clamp(model, y)
    model.subject_to(laplace(y) - (wavenumber * h) ** 2 * y[IN, IN] == h**2 * u, name="pde")
    misfit = (y - bump(places(model, size, 2), (0.4, 0.5), 80))[IN, IN]
    model.minimize(h**2 / 2 * (misfit**2 + 1e-6 * u**2).sum())


def obstacle(model: Model, size: int) -> None:
    """A loaded membrane over an obstacle, in three dimensions."""
    h, floor = 1 / (size - 1), bump(places(model, size, 3), (0.5, 0.4, 0.5)) - 0.3
    y = model.variables((size,) * 3, lower=floor, name="y")
    clamp(model, y)
    slopes = (y[1:] - y[:-1], y[:, 1:] - y[:, :-1], y[:, :, 1:] - y[:, :, :-1])
    model.minimize(h / 2 * sum((slope**2).sum() for slope in slopes) + h**3 * y.sum())


def graded_mesh(size: int) -> tuple[Any, Any, Any]:
    """Shuffled numbers for the nodes of a square grid, their coordinates, and the triangles."""
    numbers = np.random.RandomState(0).permutation(size**2).reshape(size, size)
    points = np.empty((size**2, 2))
    points[numbers.ravel()] = (np.indices((size, size)).reshape(2, -1).T / (size - 1)) ** 1.5
    a, b, c, d = (
        part.ravel()
        for part in (numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:])
    )
    return numbers, points, np.r_[np.c_[a, b, c], np.c_[a, c, d]]


def mesh(model: Model, size: int) -> None:
    """Bounded control of -Δy + y³ = u, by linear elements on a graded mesh with shuffled nodes."""
    count, (numbers, points, cells) = size**2, graded_mesh(size)
    sides = points[cells[:, [2, 0, 1]]] - points[cells[:, [1, 2, 0]]]
    areas = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]) / 2
    stiffness = np.einsum("cik,cjk->cij", sides, sides) / (4 * areas[:, None, None])
    masses, inner = (
        np.bincount(cells.ravel(), np.repeat(areas / 3, 3)),
        np.sort(numbers[IN, IN], None),
    )
    y = model.variables(count, name="y", state=True)
    u = model.variables(count, lower=0.0, upper=40.0, name="u")
    model.fix(y[np.setdiff1d(numbers, inner)], 0.0)
    load = model.scatter_add(count, cells, (y[cells][:, None, :] * stiffness).sum(2))
    model.subject_to((load + masses * (y**3 - u))[inner] == 0, name="pde")
    misfit = y - 2 * bump(points.T, (0.4, 0.5))
    model.minimize((masses / 2 * (misfit**2 + 1e-4 * u**2)).sum())
