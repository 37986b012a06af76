"""Where a line leaves a ball or a box."""

import math

import numpy as np
from mpi4py import MPI

from ptr.model.nlp import Box
from ptr.runtime.vectors import Array, smallest


def to_sphere(start: float, cross: float, direction: float, radius: float) -> float:
    """The t >= 0 with |s + t p| = radius, given s's, s'p and p'p."""
    room = max(0.0, radius * radius - start)
    root = math.sqrt(cross * cross + direction * room)
    if cross > 0:
        return room / (root + cross)
    return (root - cross) / direction if direction > 0 else 0.0


def to_box(comm: MPI.Intracomm, box: Box, start: Array | float, direction: Array) -> float:
    """The largest t in [0, 1] that keeps start + t direction in the box. Collective."""
    room = np.where(direction > 0, box.upper - start, box.lower - start)
    moving = direction != 0
    return max(0.0, smallest(comm, room[moving] / direction[moving], initial=1.0))
