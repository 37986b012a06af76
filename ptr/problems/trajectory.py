"""Trajectory problems with bounds, free final times, parameters and path constraints.

Each function states its problem in the model that it is given. The size is the number of time
steps, unless it says otherwise. The benchmark runs this same file on a CasADi model for Ipopt, so
it imports only NumPy.

Sources:
    COPS: Dolan, Moré and Munson, "Benchmarking optimization software with COPS 3.0" (2004).
    Maurer and Mittelmann, "The non-linear beam via optimal control with bounded state variables"
    (1991).
The problems that name no source were made up for ptr.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from ptr.modelling import Model
    from ptr.modelling.language.expressions import Expression


def rocket(model: Model, size: int) -> None:
    """Goddard's rocket, from COPS: the greatest height, at a free time, with a singular arc."""
    most_thrust, dry_mass, exhaust_speed, drag_factor, air_decay = 3.5, 0.6, 0.5, 310, 500
    t, nodes = _times(model, size), size + 1
    height = model.variables(nodes, start=1.0, lower=1.0, name="height")
    speed = model.variables(nodes, start=t * (1 - t), lower=0.0, name="speed")
    burning = 1 - (1 - dry_mass) * t
    mass = model.variables(nodes, start=burning, lower=dry_mass, upper=1.0, name="mass")
    thrust = model.variables(
        nodes, start=most_thrust / 2, lower=0.0, upper=most_thrust, name="thrust"
    )
    duration = model.variables(start=1.0, lower=0.0, name="duration")
    _fix(model, (height[0], 1), (speed[0], 0), (mass[0], 1), (mass[-1], dry_mass))
    drag = drag_factor * speed**2 * np.exp(-air_decay * (height - 1))
    _trapezoidal_rule(
        model,
        duration / size,
        height=(height, speed),
        speed=(speed, (thrust - drag) / mass - 1 / height**2),
        mass=(mass, -1 / exhaust_speed * thrust),
    )
    model.minimize(-height[-1])


def steering(model: Model, size: int) -> None:
    """Particle steering, from COPS: the least time to level flight at a given height and speed."""
    acceleration, height, speed = 100, 5, 45
    t, nodes = _times(model, size), size + 1
    angle = model.variables(nodes, lower=-np.pi / 2, upper=np.pi / 2, name="angle")
    duration = model.variables(start=1.0, lower=0.0, name="duration")
    x, y = model.variables(nodes, name="x"), model.variables(nodes, start=height * t, name="y")
    vx, vy = model.variables(nodes, start=speed * t, name="vx"), model.variables(nodes, name="vy")
    _fix(model, (x[0], 0), (y[0], 0), (vx[0], 0), (vy[0], 0))
    _fix(model, (y[-1], height), (vx[-1], speed), (vy[-1], 0))
    _trapezoidal_rule(
        model,
        duration / size,
        x=(x, vx),
        y=(y, vy),
        vx=(vx, acceleration * np.cos(angle)),
        vy=(vy, acceleration * np.sin(angle)),
    )
    model.minimize(duration)


def chain(model: Model, size: int) -> None:
    """The hanging chain, from COPS. Its length is one constraint over all the stages."""
    left, right, length = 1.0, 3.0, 4
    t, step = _times(model, size), 1 / size
    slope = model.variables(size + 1, start=8 * (t - 0.25), name="slope")
    height = model.variables(size + 1, start=8 * t * (t / 2 - 0.25) + left, name="height")
    _fix(model, (height[0], left), (height[-1], right))
    _trapezoidal_rule(model, step, height=(height, slope))
    arc = np.sqrt(1 + slope**2)
    model.subject_to(_integral(arc, step) == length, name="length")
    model.minimize(_integral(height * arc, step))


def beam(model: Model, size: int) -> None:
    """Maurer and Mittelmann's clamped beam, which buckles against bounds on its deflection."""
    load, gap, step = 350, 0.05, 1 / size
    bent = gap * np.cos(_times(model, size))
    angle = model.variables(size + 1, start=bent, lower=-1.0, upper=1.0, name="angle")
    deflection = model.variables(size + 1, start=bent, lower=-gap, upper=gap, name="deflection")
    curvature = model.variables(size + 1, start=0.01, name="curvature")
    _fix(model, (angle[0], 0), (angle[-1], 0), (deflection[0], 0), (deflection[-1], 0))
    _trapezoidal_rule(model, step, deflection=(deflection, np.sin(angle)), angle=(angle, curvature))
    model.minimize(_integral(curvature**2 + load * np.cos(angle), step))


def oscillator(model: Model, size: int) -> None:
    """The dynamics of CUTEst's DTOC4, with bounds on the control and a state, at `size` times."""
    u = model.variables(size - 1, lower=-0.3, upper=1.0, name="u")
    p, q = model.variables(size, lower=-0.4, name="p"), model.variables(size, name="q")
    _fix(model, (p[0], 0), (q[0], 1))
    a = 5 / size
    model.minimize(a * (u**2 + p[1:] ** 2 + q[1:] ** 2).sum())
    model.subject_to(p[1:] == ((1 + a - a * q**2) * p - a * q)[:-1] + a * u, name="p_step")
    model.subject_to(q[1:] == (q + a * p)[:-1], name="q_step")


def predator(model: Model, size: int) -> None:
    """The four rates of Lotka and Volterra's equations, fitted to a noisy census."""
    prey = model.variables(size + 1, name="prey")
    predators = model.variables(size + 1, name="predators")
    rates = model.variables(4, start=0.5, lower=0.0, name="rates")
    prey_seen, predators_seen = census(size)  # after the variables, which refuse a huge size
    model.start(prey, prey_seen)
    model.start(predators, predators_seen)
    _trapezoidal_rule(
        model,
        _CENSUS_YEARS / size,
        prey=(prey, rates[0] * prey - rates[1] * prey * predators),
        predators=(predators, rates[2] * prey * predators - rates[3] * predators),
    )
    model.minimize(((prey - prey_seen) ** 2 + (predators - predators_seen) ** 2).sum() / size)


_CENSUS_YEARS = 15  # long enough for a whole cycle, which all four rates shape
_CENSUS_STEPS = 3000  # of the simulation, fixed so that every size samples the same history


def census(size: int) -> Any:
    """The prey and the predators at size + 1 times, as two rows.

    Every rank holds them whole, because the noise is one random stream.
    """
    birth, predation, growth, death, noise = 1.1, 0.4, 0.1, 0.4, 0.2
    step, history = _CENSUS_YEARS / _CENSUS_STEPS, [(10.0, 5.0)]
    for _ in range(_CENSUS_STEPS):
        prey, predators = history[-1]
        changes = step * (birth - predation * predators), step * (growth * prey - death)
        history.append((prey * math.exp(changes[0]), predators * math.exp(changes[1])))
    wanted, simulated = np.arange(size + 1), np.linspace(0, size, len(history))
    exact = np.array([np.interp(wanted, simulated, row) for row in np.transpose(history)])
    # RandomState's stream, unlike a Generator's, is the same in every version of NumPy.
    return exact + noise * np.random.RandomState(1).standard_normal(exact.shape)


def masses(model: Model, size: int) -> None:
    """A row of masses on hardening springs, calmed by moving its ends: 30 states a stage."""
    count, hardening, step = 15, 0.3, 20 / size
    position = model.variables((size + 1, count + 2), name="position")
    speed = model.variables((size + 1, count), name="speed")
    ends = model.variables((size + 1, 2), lower=-0.5, upper=0.5, name="ends")
    inner = position[:, 1:-1]
    _fix(model, (position[0, 1:-1], 0.5 * np.sin(np.arange(count))), (speed[0], 0))
    model.subject_to(position[:, 0] == ends[:, 0], name="left_end")
    model.subject_to(position[:, -1] == ends[:, 1], name="right_end")
    stretch = position[:, 1:] - position[:, :-1]
    tension = stretch + hardening * stretch**3
    force = tension[:, 1:] - tension[:, :-1]
    _trapezoidal_rule(model, step, position=(inner, speed), speed=(speed, force))
    model.minimize(step * ((inner**2 + speed**2).sum() + (ends**2).sum()))


def car(model: Model, size: int) -> None:
    """A car drives from rest to rest round a disc, which is a nonconvex path constraint."""
    distance, centre, radius, step = 10, (5, -0.2), 1.5, 10 / size
    t, nodes = _times(model, size), size + 1
    x = model.variables(nodes, start=distance * t, name="x")
    y = model.variables(nodes, start=2 * np.sin(np.pi * t), name="y")
    heading = model.variables(nodes, name="heading")
    speed = model.variables(nodes, start=1.0, lower=0.0, upper=1.5, name="speed")
    push = model.variables(nodes, lower=-1.0, upper=1.0, name="push")
    turn = model.variables(nodes, lower=-0.6, upper=0.6, name="turn")
    _fix(model, (x[0], 0), (y[0], 0), (heading[0], 0), (speed[0], 0))
    _fix(model, (x[-1], distance), (y[-1], 0), (speed[-1], 0))
    _trapezoidal_rule(
        model,
        step,
        x=(x, speed * np.cos(heading)),
        y=(y, speed * np.sin(heading)),
        heading=(heading, speed * np.tan(turn)),
        speed=(speed, push),
    )
    model.subject_to((x - centre[0]) ** 2 + (y - centre[1]) ** 2 >= radius**2, name="clearance")
    model.minimize(step * (push**2 + turn**2).sum())


def scenarios(model: Model, size: int) -> None:
    """One push and one feedback gain for `size` springs that differ in stiffness."""
    steps, step, damping = 200, 0.05, 2
    stiffness = 1 + 0.5 * np.sin(model.index(size) * 2.4)[:, None]
    position = model.variables((size, steps + 1), upper=1.1, name="position")
    speed = model.variables((size, steps + 1), name="speed")
    law = model.variables(2, start=1.0, lower=0.0, upper=10.0, name="law")
    _fix(model, (position[:, 0], 0), (speed[:, 0], 0))
    push, gain, p, v = law[0], law[1], position[:, 1:], speed[:, 1:]
    force = push - gain * p - stiffness * p**3 - damping * v
    model.subject_to(p == position[:, :-1] + step * v, name="position_step")
    model.subject_to(v == speed[:, :-1] + step * force, name="speed_step")
    model.minimize(step / size * ((position - 1) ** 2).sum() + 0.01 * gain**2)


def _times(model: Model, size: int) -> Any:
    """The size + 1 nodes of [0, 1], of which each rank computes only its own."""
    return model.index(size + 1) * (1 / size)


def _fix(model: Model, *pairs: tuple[Expression, Any]) -> None:
    for entries, value in pairs:
        model.fix(entries, value)


def _trapezoidal_rule(model: Model, step: Any, **equations: tuple[Expression, Any]) -> None:
    """Each equation is a state and its rate of change, at every node."""
    for name, (state, rate) in equations.items():
        following = state[:-1] + step / 2 * (rate[1:] + rate[:-1])
        model.subject_to(state[1:] == following, name=f"{name}_step")


def _integral(values: Any, step: float) -> Any:
    """The trapezoidal sum. Its ends stand apart, so that no rank needs an array of weights."""
    return step * (values[1:-1].sum() + (values[0] + values[-1]) / 2)
