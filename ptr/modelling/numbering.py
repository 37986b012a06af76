"""A model's two numberings: the one in which it is solved, and the one that its user sees."""

from math import prod

from mpi4py import MPI
from petsc4py import PETSc

from ptr.modelling.auxiliaries import Completion, definitions, long_sums
from ptr.modelling.declarations import Constraint, Declaration
from ptr.modelling.evaluation import Evaluation
from ptr.modelling.language.nodes import Variable
from ptr.modelling.splitting.choice import choose
from ptr.modelling.splitting.layout import Layout, free_boxes
from ptr.modelling.splitting.long_sums import row_shares
from ptr.modelling.splitting.ordering import Ordering, ordering
from ptr.modelling.splitting.partition import Box
from ptr.modelling.splitting.rows import Share, numbered_rows
from ptr.modelling.splitting.slabs import Slabs
from ptr.modelling.translation import Term
from ptr.runtime import memory
from ptr.runtime.indices import check_count
from ptr.runtime.vectors import plain


class Numbering:
    """The user's goes by slabs and has no auxiliary variables. Every call is collective.

    Attributes:
        declarations: The user's, and then the auxiliary variables'.
        layout, rows: The solver's.
        user_layout, user_rows: The same objects, where the two numberings agree.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        declarations: list[Declaration],
        objective: list[Term] | None,
        constraints: list[Constraint],
    ) -> None:
        self.comm, self.has_objective = comm, objective is not None
        self._objective = objective = objective or []
        self._defined = definitions(objective + [term for one in constraints for term in one.terms])
        self.declarations = declarations + [Declaration(variable) for variable in self._defined]
        every = [*constraints, *self._defined.values()]
        _check_sizes(comm, self.declarations, objective, every)
        _check_memory(comm, self.declarations, every, {})  # finding the boxes takes memory too
        boxes = free_boxes(comm, self.declarations)
        _check_memory(comm, self.declarations, every, boxes)
        partition = choose(comm, boxes, objective, every)
        self.layout = self.user_layout = Layout(comm, self.declarations, boxes, partition)
        self.rows = self.user_rows = numbered_rows(self.layout, every)
        self._orderings: list[Ordering] = []
        if self._defined or not isinstance(partition, Slabs):
            boxes = {declared.variable: boxes[declared.variable] for declared in declarations}
            self.user_layout = Layout(comm, declarations, boxes, Slabs(comm, boxes))
            self.user_rows = numbered_rows(self.user_layout, constraints)
            self._orderings = [
                ordering(comm, list(ours.parts.values()), list(theirs.parts.values()))
                for ours, theirs in ((self.layout, self.user_layout), (self.rows, self.user_rows))
            ]

    @property
    def differs(self) -> bool:
        return bool(self._orderings)

    def evaluation(self) -> Evaluation:
        shares = [Share(term, self.layout.partition.points(term)) for term in self._objective]
        long, others = row_shares(self.layout, self.rows)
        return Evaluation(self.layout, long, shares + others)

    def vector(self, *, rows: bool = False) -> PETSc.Vec:
        """New zeros in the solver's numbering of the variables, or of the rows."""
        numbered = self.rows if rows else self.layout
        vector = plain((numbered.size, int(numbered.ranges[-1])), self.comm)
        if self.differs:
            self._orderings[rows].mark(vector)
        return vector

    def exported(self, vector: PETSc.Vec, *, rows: bool = False) -> PETSc.Vec:
        """A copy in the user's numbering."""
        return self._orderings[rows].exported(vector) if self.differs else vector.copy()

    def imported(self, vector: PETSc.Vec, *, rows: bool = False) -> PETSc.Vec:
        """A copy in the solver's numbering, with zeros for the auxiliary entries."""
        result = self.vector(rows=rows)
        if self.differs:
            self._orderings[rows].imported(vector, result)
        else:
            vector.copy(result)
        return result

    def complete(self, evaluation: Evaluation, x: PETSc.Vec, y: PETSc.Vec | None = None) -> None:
        """Fills in the auxiliary entries of the solver's vectors."""
        if self._defined:
            with Completion(self._defined, self.layout, self.rows, evaluation) as completion:
                completion.start(x)
                if y is not None:
                    completion.multipliers(x, y)

    def elimination(self, evaluation: Evaluation) -> Completion | None:
        """Of the auxiliary variables that stand for long sums, if there are any."""
        sums = long_sums(self._defined)
        return Completion(sums, self.layout, self.rows, evaluation) if sums else None


def _check_memory(
    comm: MPI.Intracomm,
    variables: list[Declaration],
    rows: list[Constraint],
    boxes: dict[Variable, Box],
) -> None:
    """Until `boxes` holds the free entries, all those with bounds might be fixed. Collective."""
    unbounded = sum(one.variable.size for one in variables if not (one.lower or one.upper))
    free = sum(prod(map(len, box)) for box in boxes.values()) if boxes else unbounded
    entries = sum(declared.variable.size for declared in variables)
    memory.require(comm, free, sum(constraint.body.size for constraint in rows), entries)


def _check_sizes(
    comm: MPI.Intracomm, variables: list[Declaration], objective: list[Term], rows: list[Constraint]
) -> None:
    """From the shapes alone, before anything is allocated. PETSc counts nonzeros rank by rank."""
    check_count(sum(declared.variable.size for declared in variables), "variables")
    check_count(sum(constraint.body.size for constraint in rows), "constraints")
    terms = [term for constraint in rows for term in constraint.terms]
    jacobian = sum(term.rows.size * len(term.kernel.slopes) for term in terms)
    hessian = sum(
        term.rows.size * sum(1 if row == column else 2 for row, column in term.kernel.curvatures)
        for term in objective + terms
    )
    for name, count in (("Jacobian", jacobian), ("Hessian", hessian)):
        check_count(count // comm.size, f"nonzeros of the {name} on one rank", "Use more ranks,")
