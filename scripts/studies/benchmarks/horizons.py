"""The trajectory problems again, in Fatrop's stage form and with the same solutions.

Fatrop needs explicit dynamics, and the trapezoidal rule is implicit. With a step of 2 `half` and
a rate r, the rule says that x - half r at a node equals x + half r at the one before. So a stage's
state is z = x - half r, and it hands on z + 2 half r. Where r does not depend on x, x = z + half r
costs no unknown. Otherwise x is a control, and that equation is one of the stage's rows.

A free final time or a parameter is a state that stays constant, and an integral is a state that
accumulates. The numbers are those of ptr/problems/trajectory.py, and so are the starts, to within
half a step.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from casadi import cos, exp, sin, sqrt, tan

from studies.benchmarks import twin
from studies.benchmarks.horizon import Horizon, Row, Stage, equal

Scalars = list[Any]


def _held(values: Scalars, targets: Any) -> list[Row]:
    return [equal(value, target) for value, target in zip(values, targets, strict=True)]


def _beyond(nodes: Scalars, states: Scalars) -> Scalars:
    """The states half a step after the nodes, from those half a step before."""
    return [2 * node - state for node, state in zip(nodes, states, strict=True)]


def rocket(size: int) -> Horizon:
    def stage(z: Scalars, u: Scalars, _: Scalars, first: bool, last: bool) -> Stage:
        (speed, thrust), duration = u, z[3]
        half = duration / (2 * size)
        height, mass = z[0] + half * speed, z[2] - half * 2 * thrust
        drag = 310 * speed**2 * exp(-500 * (height - 1))
        rate = (thrust - drag) / mass - 1 / height**2
        rows = [equal(speed - z[1] - half * rate), Row(thrust, 0, 3.5)]
        if first:
            rows += [*_held([height, speed, mass], (1, 0, 1)), Row(duration, 0)]
        else:
            rows += [Row(height, 1), Row(speed, 0), Row(mass, 0.6, 0.6 if last else 1)]
        following = [*_beyond([height, speed, mass], z[:3]), duration]
        return Stage(following, -height if last else 0, rows)

    t = np.linspace(0, 1, size + 1)
    return Horizon(size + 1, stage, [1, t * (1 - t), 1 - 0.4 * t, 1], [t * (1 - t), 1.75])


def steering(size: int) -> Horizon:
    def stage(z: Scalars, u: Scalars, _: Scalars, first: bool, last: bool) -> Stage:
        (angle,), duration = u, z[4]
        half = duration / (2 * size)
        vx, vy = z[2] + half * 100 * cos(angle), z[3] + half * 100 * sin(angle)
        nodes = [z[0] + half * vx, z[1] + half * vy, vx, vy]
        rows = [Row(angle, -np.pi / 2, np.pi / 2)]
        if first:
            rows += [*_held(nodes, (0, 0, 0, 0)), Row(duration, 0)]
        if last:
            rows += _held(nodes[1:], (5, 45, 0))
        return Stage([*_beyond(nodes, z[:4]), duration], duration if last else 0, rows)

    t = np.linspace(0, 1, size + 1)
    return Horizon(size + 1, stage, [0, 5 * t, 45 * t, 0, 1], [0])


def chain(size: int) -> Horizon:
    def stage(z: Scalars, u: Scalars, _: Scalars, first: bool, last: bool) -> Stage:
        (slope,), half = u, 0.5 / size
        arc = sqrt(1 + slope**2)
        height, length = nodes = [z[0] + half * slope, z[1] + half * arc]
        rows = _held([height, length], (1, 0) if first else (3, 4)) if first or last else []
        weight = half if first or last else 2 * half
        return Stage(_beyond(nodes, z), weight * height * arc, rows)

    t = np.linspace(0, 1, size + 1)
    slope = 8 * (t - 0.25)
    arc = np.sqrt(1 + slope**2)
    length = (np.cumsum(arc) - arc - arc[0] / 2) / size
    return Horizon(size + 1, stage, [8 * t * (t / 2 - 0.25) + 1, length], [slope])


def beam(size: int) -> Horizon:
    def stage(z: Scalars, u: Scalars, _: Scalars, first: bool, last: bool) -> Stage:
        (curvature,), half = u, 0.5 / size
        angle = z[0] + half * curvature
        nodes = [angle, z[1] + half * sin(angle)]
        if first or last:
            weight, rows = half, _held(nodes, (0, 0))
        else:
            weight, rows = 2 * half, [Row(angle, -1, 1), Row(nodes[1], -0.05, 0.05)]
        return Stage(_beyond(nodes, z), weight * (curvature**2 + 350 * cos(angle)), rows)

    bent = 0.05 * np.cos(np.linspace(0, 1, size + 1))
    return Horizon(size + 1, stage, [bent, bent], [0.01])


def oscillator(size: int) -> Horizon:
    """The last stage's control acts on nothing, so its cost takes it to zero."""

    def stage(z: Scalars, u: Scalars, _: Scalars, first: bool, last: bool) -> Stage:
        (p, q), (push,), a = z, u, 5 / size
        rows = _held(z, (0, 1)) if first else [Row(p, -0.4)]
        rows += [] if last else [Row(push, -0.3, 1)]
        following = [(1 + a - a * q**2) * p - a * q + a * push, q + a * p]
        return Stage(following, a * (push**2 + (0 if first else p**2 + q**2)), rows)

    return Horizon(size, stage, [0, np.arange(size) == 0], [0])


def predator(size: int) -> Horizon:
    """A node's two equations reduce to a quadratic, which is solved here in closed form.

    With them as rows, Fatrop 1.1.8 hangs in its first step at every size tried. In this form it
    solves size 100, and hangs at 500.
    """

    def stage(z: Scalars, _: Scalars, seen: Scalars, first: bool, _last: bool) -> Stage:
        rates, half = z[2:], 7.5 / size
        # prey (a + b predators) = z[0], and predators (c - d prey) = z[1]
        a, b, c, d = 1 - half * rates[0], half * rates[1], 1 + half * rates[3], half * rates[2]
        middle = a * c - d * z[0] - b * z[1]
        predators = 2 * a * z[1] / (middle + sqrt(middle**2 + 4 * a * b * c * z[1]))
        prey = z[0] / (a + b * predators)
        rows = [Row(rate, 0) for rate in rates] if first else []
        cost = ((prey - seen[0]) ** 2 + (predators - seen[1]) ** 2) / size
        return Stage([*_beyond([prey, predators], z[:2]), *rates], cost, rows)

    seen = list(twin.statements()["census"](size))
    return Horizon(size + 1, stage, [*seen, 0.5, 0.5, 0.5, 0.5], [], seen)


def masses(size: int) -> Horizon:
    count, half = 15, 10 / size
    displaced = 0.5 * np.sin(np.arange(count))

    def stage(z: Scalars, u: Scalars, _: Scalars, first: bool, _last: bool) -> Stage:
        speed, ends = u[:count], u[count:]
        position = [z[k] + half * speed[k] for k in range(count)]
        stretch = [right - left for left, right in pairwise([ends[0], *position, ends[1]])]
        force = [right - left for left, right in pairwise(s + 0.3 * s**3 for s in stretch)]
        rows = [equal(speed[k] - z[count + k] - half * force[k]) for k in range(count)]
        rows += [Row(end, -0.5, 0.5) for end in ends]
        rows += [*_held(position, displaced), *map(equal, speed)] if first else []
        cost = 2 * half * sum(value**2 for value in [*position, *u])
        return Stage(_beyond([*position, *speed], z), cost, rows)

    initial = np.outer(displaced, np.arange(size + 1) == 0)
    return Horizon(size + 1, stage, [*initial, *[0] * count], [0] * (count + 2))


def car(size: int) -> Horizon:
    def stage(z: Scalars, u: Scalars, _: Scalars, first: bool, last: bool) -> Stage:
        (push, turn), half = u, 5 / size
        speed = z[3] + half * push
        heading = z[2] + half * speed * tan(turn)
        x, y = z[0] + half * speed * cos(heading), z[1] + half * speed * sin(heading)
        rows = [Row(push, -1, 1), Row(turn, -0.6, 0.6)]
        if first:
            rows += _held([x, y, heading, speed], (0, 0, 0, 0))
        elif last:
            rows += _held([x, y, speed], (10, 0, 0))
        else:
            rows += [Row(speed, 0, 1.5), Row((x - 5) ** 2 + (y + 0.2) ** 2, 2.25)]
        return Stage(_beyond([x, y, heading, speed], z), 2 * half * (push**2 + turn**2), rows)

    t = np.linspace(0, 1, size + 1)
    return Horizon(size + 1, stage, [10 * t, 2 * np.sin(np.pi * t), 0, 1], [0, 0])


def scenarios(size: int) -> Horizon:
    """The plants follow one another in one horizon, and each hands on a state of rest.

    Side by side they would have 2 `size` states a stage, and Fatrop's work grows with their cube.
    """
    steps, step = 200, 0.05

    def stage(z: Scalars, u: Scalars, data: Scalars, first: bool, _: bool) -> Stage:
        (push, gain), (speed,), (stiffness, goes_on) = z[2:], u, data
        position = z[0] + step * speed
        force = push - gain * position - stiffness * position**3 - 2 * speed
        rows = [equal(speed - z[1] - step * force), Row(position, upper=1.1)]
        cost = step / size * (position - 1) ** 2
        if first:
            rows += [*_held(z[:2], (0, 0)), Row(push, 0, 10), Row(gain, 0, 10)]
            cost += 0.01 * gain**2 + step  # `step` is the cost of the plants' fixed first positions
        return Stage([goes_on * position, goes_on * speed, push, gain], cost, rows)

    stiffness = np.repeat(1 + 0.5 * np.sin(np.arange(size) * 2.4), steps)
    goes_on = np.tile(np.arange(1, steps + 1) < steps, size)
    return Horizon(size * steps, stage, [0, 0, 1, 1], [0], [stiffness, goes_on])


HORIZONS = {
    state.__name__.upper(): state
    for state in (rocket, steering, chain, beam, oscillator, predator, masses, car, scenarios)
}
