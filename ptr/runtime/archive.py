"""How a part of a solve says what its state is, once for both saving and loading."""

from typing import Any, Protocol

from petsc4py import PETSc

from ptr.runtime.vectors import Array


class Archive(Protocol):
    """Each call records the thing or, when loading, overwrites it in place. Collective."""

    loading: bool
    version: int  # of the format in which the checkpoint was written

    def fields(self, name: str, state: Any) -> None:
        """A dataclass of plain values."""

    def vector(self, name: str, vector: PETSc.Vec, *, optional: bool = False) -> None:
        """A vector whose order does not depend on the number of ranks.

        An optional one stays as it is if an older release did not write it.
        """

    def variables(self, name: str, values: Array) -> None:
        """One value for each of this rank's variables in the method's problem, slacks included."""
