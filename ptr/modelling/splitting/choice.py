"""Which partition suits a model."""

from math import prod

from mpi4py import MPI

from ptr.modelling.declarations import Constraint
from ptr.modelling.language.nodes import Variable
from ptr.modelling.splitting.boxes import Boxes
from ptr.modelling.splitting.grids import grid_space
from ptr.modelling.splitting.meshes import mesh_space
from ptr.modelling.splitting.partition import Box, Partition
from ptr.modelling.splitting.slabs import Slabs
from ptr.modelling.translation import Term


def choose(
    comm: MPI.Intracomm,
    boxes: dict[Variable, Box],
    objective: list[Term],
    constraints: list[Constraint],
) -> Partition:
    """Collective."""
    rows = [constraint.terms for constraint in constraints]
    terms = [term for some in rows for term in some]
    largest = max(boxes, key=lambda one: (one.size, one.state, prod(map(len, boxes[one]))))
    space = mesh_space(comm, list(boxes), objective, rows) or grid_space(
        comm.size, largest, boxes[largest], objective, terms
    )
    return (
        Slabs(comm, boxes) if space is None else Boxes(comm, space, list(boxes), terms + objective)
    )
