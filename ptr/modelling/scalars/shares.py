"""One rank's part of a scalar problem. It holds no PETSc object, and serves many solves."""

import numpy as np
from mpi4py import MPI

from ptr.kernels.scalar_graph import Op
from ptr.kernels.scalar_passes import count_along_paths
from ptr.modelling.declarations import Declaration
from ptr.modelling.evaluation import Evaluation
from ptr.modelling.language.nodes import Constant, Variable
from ptr.modelling.maps import Line, Map
from ptr.modelling.scalars.folding import Folded, fold
from ptr.modelling.scalars.placement import Order, leading_inputs, place
from ptr.modelling.scalars.shapes import Shape, constants, grouped, shape_of
from ptr.modelling.scalars.tape import Tape
from ptr.modelling.scalars.whole import Statement
from ptr.modelling.splitting.boxes import Boxes, Space
from ptr.modelling.splitting.layout import FIXED, Layout
from ptr.modelling.splitting.long_sums import FEWEST_ADDENDS, MOST_ROWS, LongSums
from ptr.modelling.splitting.rows import Share
from ptr.modelling.taped import OBJECTIVE, Taped
from ptr.modelling.translation import Leaf, Term
from ptr.runtime.agreement import require_same
from ptr.runtime.team import together
from ptr.runtime.vectors import Array

_AUXILIARY = {"lower": -np.inf, "upper": np.inf, "weight": 1.0, "field": -1}  # else zero


class ScalarShare:
    """Variables and rows are called by their places in the statement. Auxiliary ones come last.

    Attributes:
        layout: That of one array of all variables, in the solver's order.
        entries: This rank's variables, and `unknowns` those that are not fixed.
        rows: This rank's rows, and `row_ranges` each rank's first global number and the total.
        stated: The numbers of variables and of rows in the statement.
        variable_values, row_values: What the statement gives, for this rank's unknowns and rows.
        linear: Which of this rank's rows are, and `all_linear` whether every rank's are.
        piecewise: Whether any function may have a kink or a jump.
        levels: Those of this rank's auxiliary variables, and `depth` the highest on any rank.
        auxiliary, defining: The local numbers of those variables, and of their rows.
    """

    def __init__(self, comm: MPI.Intracomm, statement: Statement) -> None:
        """Collective."""
        with together(comm):  # memory may run out on one rank
            folded = fold(statement)
        structure = {"the pattern": (folded.graph.ops, folded.graph.starts, folded.graph.arguments)}
        advice = "The last bit of a number can change it, so each must have exactly the same data"
        require_same(comm, structure, what="the ranks stated different problems", advice=advice)
        self.comm, self.has_objective = comm, statement.has_objective
        self.stated = statement.graph.inputs, len(statement.roots) - 1
        variables, rows = place(comm, folded)
        self.entries, self.rows = variables.own(comm.rank), rows.own(comm.rank)
        self.row_ranges = rows.ranges
        self._lay_out(statement, folded, variables)
        self._describe(statement, folded, rows)
        self._shares: list[Share] = []
        self._taped: Taped | None = None
        with together(comm):
            self._select(statement, folded, variables, rows)

    def _lay_out(self, statement: Statement, folded: Folded, order: Order) -> None:
        count = folded.graph.inputs
        self.variable = Variable(self.comm, (count,), "x")
        declared, whole = Declaration(self.variable), Map.identity((count,))
        if statement.fixed is not None:
            at = Map.listing(order.numbers[np.flatnonzero(statement.fixed)], (count,))
            for side in (declared.lower, declared.upper):
                side.assign(at, Constant(statement.variables["lower"][statement.fixed]))
        space = Space([order.ranges[1:-1]], {self.variable: whole})
        partition = Boxes(self.comm, space, [self.variable], [])
        self.layout = Layout(self.comm, [declared], {self.variable: (range(count),)}, partition)
        self.unknowns = self.entries[self.layout.parts[self.variable].numbers != FIXED]

    def _describe(self, statement: Statement, folded: Folded, order: Order) -> None:
        (variables, rows), added = self.stated, len(folded.levels)
        self.variable_values = {
            name: np.pad(values, (0, added), constant_values=_AUXILIARY.get(name, 0))[self.unknowns]
            for name, values in statement.variables.items()
        }
        self.row_values = {
            name: np.pad(values, (0, added))[self.rows] for name, values in statement.rows.items()
        }
        self.auxiliary = np.flatnonzero(self.unknowns >= variables)
        own = self.unknowns[self.auxiliary] - variables
        self.defining = order.numbers[own + rows] - order.ranges[self.comm.rank]
        self.levels, self.depth = folded.levels[own], int(folded.levels.max(initial=0))
        start = self.variable_values.setdefault("start", np.zeros(len(self.unknowns)))
        start[self.auxiliary] = folded.starts[own]
        linear = (
            count_along_paths(folded.graph, folded.graph.ops > Op.LINEAR)[folded.inner : -1] == 0
        )
        self.piecewise = bool((folded.graph.ops >= Op.ABSOLUTE).any())
        self.linear, self.all_linear = linear[self.rows], bool(linear.all())

    def _select(self, statement: Statement, folded: Folded, variables: Order, rows: Order) -> None:
        """An element goes with its row. In the objective or a long sum, it goes with a variable."""
        comm, graph, count = self.comm, folded.graph, folded.rows
        targets, nodes, weights = folded.addends()
        lengths = np.bincount(targets, minlength=count + 1)[:count]
        long = np.flatnonzero(lengths >= FEWEST_ADDENDS)
        long = long[np.argsort(-lengths[long], kind="stable")[:MOST_ROWS]]
        # Each kind has its own terms, which then are the same on any number of ranks.
        kinds = np.zeros(count + 1, dtype=np.int8)
        kinds[long], kinds[count] = 1, 2
        mine = np.r_[rows.ranks(np.arange(count)) == comm.rank, comm.rank == 0]
        local = np.r_[np.where(mine[:-1], rows.numbers - rows.ranges[comm.rank], 0), OBJECTIVE]
        self._add_constants(graph.values[folded.inner :], local, mine)
        shared = long if comm.size > 1 else long[:0]
        self._long_sums = LongSums(comm, rows.ranges, rows.numbers[shared])
        local[shared] = len(self.rows) + np.arange(len(shared))
        own, loose = mine[targets], np.flatnonzero(kinds[targets])
        own[loose] = variables.ranks(leading_inputs(folded, nodes[loose])) == comm.rank
        groups, rest = grouped(graph, nodes)
        for group in groups:
            for some in (group[kinds[targets[group]] == kind] for kind in range(3)):
                if len(some):
                    shape = shape_of(graph, statement.functions, nodes[some], weights[some])
                    self._add(shape, variables.numbers, local[targets[some]], own[some])
        if len(rest := rest[own[rest]]):
            tape = Tape(graph, statement.functions, nodes[rest], weights[rest])
            self._taped = Taped(
                tape, self._leaf(variables.numbers[tape.inputs]), local[targets[rest]]
            )

    def _add_constants(self, values: Array, local: Array, mine: Array) -> None:
        for part in (slice(-1), slice(-1, None)):
            if (used := values[part] != 0).any():
                self._add(constants(values[part][used]), local, local[part][used], mine[part][used])

    def _add(self, shape: Shape, numbers: Array, rows: Array, own: Array) -> None:
        """A term of this rank's elements of a shape."""
        chosen = np.flatnonzero(own)
        chosen = chosen[np.argsort(rows[chosen], kind="stable")]
        box = Map.identity((len(chosen),))
        # A variable that all share, as the parameters of a fit, needs one entry in each matrix.
        leaves = [
            Leaf(self.variable, Map(box.shape, (Line(int(numbers[leaf[0]])),)))
            if (leaf == leaf[0]).all()
            else self._leaf(numbers[leaf[chosen]])
            for leaf in shape.leaves
        ]
        data = [
            (Constant(values[chosen]), box)
            if len(values) == len(own)
            else (Constant(values), Map(box.shape, (Line(0),)))
            for values in shape.data
        ]
        term = Term(Map(box.shape, ()), shape.kernel, leaves, list(data))
        targets = None if rows[0] == OBJECTIVE else rows[chosen]
        self._shares.append(Share(term, box, targets, among=(chosen, len(own))))

    def _leaf(self, numbers: Array) -> Leaf:
        return Leaf(self.variable, Map((len(numbers),), (numbers,)))

    def evaluation(self) -> Evaluation:
        """Collective."""
        return Evaluation(self.layout, self._long_sums, self._shares, self._taped)
