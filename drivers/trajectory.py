"""Model predictive control of a pendulum with a weak motor, re-solved from warm starts.

    mpiexec -n 2 python drivers/trajectory.py -steps 200

Each round applies the plan's first torque, moves the initial state on, and plans again.
"""

import sys

import petsc4py

petsc4py.init(sys.argv)

from petsc4py import PETSc  # noqa: E402

import ptr  # noqa: E402

steps = PETSc.Options().getInt("steps", 200)
h = 4 / steps

model = ptr.Model()
angle, speed = model.variables(steps + 1, name="angle"), model.variables(steps + 1, name="speed")
torque = model.variables(steps, lower=-0.5, upper=0.5, name="torque")
model.minimize(h * (ptr.sum(angle[1:] ** 2 + speed[1:] ** 2) + 0.1 * ptr.sum(torque**2)))
model.subject_to(
    speed[1:] == speed[:-1] + h * (torque - ptr.sin(angle[:-1])),
    angle[1:] == angle[:-1] + h * speed[1:],
)

state, previous = (1.5, 0.0), None
for turn in range(4):
    model.fix(angle[0], state[0])
    model.fix(speed[0], state[1])
    result = ptr.solve(model, start=previous)
    if not result.success:
        sys.exit(result.message)
    PETSc.Sys.Print(f"iterations {turn}: {result.iterations}")
    PETSc.Sys.Print(f"objective {turn}: {result.objective:.10g}")
    state = (result[angle][1], result[speed][1])
    if previous is not None:
        previous.destroy()
    previous = result
result.destroy()
