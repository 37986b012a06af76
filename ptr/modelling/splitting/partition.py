"""What a way of splitting a model must say."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ptr.modelling.declarations import Constraint
from ptr.modelling.language.nodes import Variable
from ptr.modelling.maps import Map, Region
from ptr.modelling.translation import Leaf, Term
from ptr.runtime.vectors import Array

Box = tuple[range, ...]


class Site(NamedTuple):
    """This rank's entries of an array, which are numbered with their axes in the order `axes`.

    A slab is one position along the first of those. All arrays' slabs are merged by their `stages`.
    """

    region: Region
    axes: tuple[int, ...]
    stages: Array


class Partition(Protocol):
    """No call is collective."""

    def site(self, variable: Variable) -> Site: ...

    def row_site(self, constraint: Constraint) -> Site: ...

    def owners(self, variable: Variable, indices: Sequence[Array]) -> Array:
        """The rank of each of these entries."""

    def points(self, term: Term) -> Map:
        """This rank's part of a term's box, where no row decides that."""

    def beside(self, leaf: Leaf) -> Region | None:
        """The points of a box whose entries this rank owns. None, on all ranks, if no region."""
