"""What a problem says about its PDE. Solvers may use it, and none depends on it."""

from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from ptr.runtime.vectors import Array


@dataclass(frozen=True)
class Hints:
    """Each is None on all ranks or on none. Arrays hold this rank's entries.

    Attributes:
        states, rows: Which variables were declared as states, and which rows as their PDE.
        pairs: The PDE's rows and each one's state, if they were given alike on every rank.
        preconditioner: The user's, for the block of those pairs.
        equations: Which rows have no slack, if any has one.
        fields: Each variable's field.
    """

    states: Array | None = None
    rows: Array | None = None
    pairs: tuple[Array, Array] | None = None
    preconditioner: PETSc.PC | PETSc.KSP | PETSc.Mat | None = None
    equations: Array | None = None
    fields: Array | None = None

    def embedded(self, free: Array, slacks: int, equations: Array, *, intact: bool) -> "Hints":
        """For the `free` variables and then the slacks. `intact` says that all pairs remain."""
        states, fields = (
            None if part is None else np.pad(part[free], (0, slacks), constant_values=padding)
            for part, padding in ((self.states, False), (self.fields, -1))
        )
        hints = replace(self, states=states, fields=fields, equations=equations)
        if self.pairs is None or not intact:
            return replace(hints, pairs=None, preconditioner=None)
        return replace(hints, pairs=(self.pairs[0], np.cumsum(free)[self.pairs[1]] - 1))
