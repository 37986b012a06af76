"""Running a scalar graph node by node: values, and the chain rule for given partial derivatives.

`patterns` is what `scalar_passes.patterns` returns. A gradient has an entry for each of a node's
inputs, at the same place as that input has in the lists.
"""

from typing import Any

import cython
import numpy as np
from cython.cimports.libc import math
from cython.cimports.ptr.kernels.scalar_graph import Flags, Ints, Op, Reals

from ptr.kernels.scalar_graph import ScalarGraph, grown


@cython.cfunc
@cython.inline
@cython.exceptval(check=False)
def _function(op: cython.int, x: cython.double, y: cython.double) -> cython.double:
    """As NumPy's function of the same name. For one argument, y is x again."""
    if op == Op.MULTIPLY:
        x = x * y
    elif op == Op.DIVIDE:
        x = x / y
    elif op == Op.POWER:
        x = math.pow(x, y)
    elif op == Op.SQUARE:
        x = x * x
    elif op == Op.SQRT:
        x = math.sqrt(x)
    elif op == Op.EXP:
        x = math.exp(x)
    elif op == Op.LOG:
        x = math.log(x)
    elif op == Op.LOG10:
        x = math.log10(x)
    elif op == Op.LOG1P:
        x = math.log1p(x)
    elif op == Op.EXPM1:
        x = math.expm1(x)
    elif op == Op.SIN:
        x = math.sin(x)
    elif op == Op.COS:
        x = math.cos(x)
    elif op == Op.TAN:
        x = math.tan(x)
    elif op == Op.ARCSIN:
        x = math.asin(x)
    elif op == Op.ARCCOS:
        x = math.acos(x)
    elif op == Op.ARCTAN:
        x = math.atan(x)
    elif op == Op.ARCTAN2:
        x = math.atan2(x, y)
    elif op == Op.HYPOT:
        x = math.hypot(x, y)
    elif op == Op.SINH:
        x = math.sinh(x)
    elif op == Op.COSH:
        x = math.cosh(x)
    elif op == Op.TANH:
        x = math.tanh(x)
    elif op == Op.ARCSINH:
        x = math.asinh(x)
    elif op == Op.ARCCOSH:
        x = math.acosh(x)
    elif op == Op.ARCTANH:
        x = math.atanh(x)
    elif op == Op.ABSOLUTE:
        x = math.fabs(x)
    elif op == Op.SIGN:
        x = 1.0 if x > 0 else -1.0 if x < 0 else x
    elif op == Op.MAXIMUM:
        x = x if x >= y or math.isnan(x) else y
    elif op == Op.MINIMUM:
        x = x if x <= y or math.isnan(x) else y
    elif op == Op.FLOOR:
        x = math.floor(x)
    elif op == Op.CEIL:
        x = math.ceil(x)
    elif op == Op.LESS:
        x = x < y
    elif op == Op.LESS_EQUAL:
        x = x <= y
    elif op == Op.EQUAL:
        x = x == y
    elif op == Op.NOT_EQUAL:
        x = x != y
    elif op == Op.GREATER_EQUAL:
        x = x >= y
    elif op == Op.GREATER:
        x = x > y
    elif op == Op.LOGICAL_AND:
        x = x != 0 and y != 0
    elif op == Op.LOGICAL_OR:
        x = x != 0 or y != 0
    elif op == Op.LOGICAL_NOT:
        x = x == 0
    return x


def run_nodes(graph: ScalarGraph, nodes: Ints, values: Reals) -> None:
    """Computes the values of these nodes in turn. None is an input or a foreign function."""
    ops: Ints = graph.ops
    starts: Ints = graph.starts
    arguments: Ints = graph.arguments
    weights: Reals = graph.weights
    offsets: Reals = graph.values
    k: cython.Py_ssize_t
    for k in range(nodes.shape[0]):
        node = nodes[k]
        op, first, end = ops[node], starts[node], starts[node + 1]
        if op in (Op.LINEAR, Op.NUMBER):
            total: cython.double = offsets[node]
            for edge in range(first, end):
                total += weights[edge] * values[arguments[edge]]
            values[node] = total
        elif op == Op.WHERE:
            values[node] = values[arguments[first + (1 if values[arguments[first]] != 0 else 2)]]
        else:
            values[node] = _function(op, values[arguments[first]], values[arguments[end - 1]])


def sweep_forward(
    graph: ScalarGraph, patterns: Any, partials: Reals, guarded: Flags, gradients: Reals
) -> None:
    """Every node's gradient, from each edge's partial derivative.

    At a `guarded` node, zero times an undefined number is zero.
    """
    starts: Ints = graph.starts
    arguments: Ints = graph.arguments
    firsts: Ints = patterns[0]
    lists: Ints = patterns[1]
    inputs: cython.int = graph.inputs
    places: Ints = np.empty(inputs, np.intc)
    node: cython.int
    gradients[:inputs] = 1.0
    for node in range(inputs, firsts.shape[0] - 1):
        for k in range(firsts[node], firsts[node + 1]):
            places[lists[k]], gradients[k] = k, 0.0
        for edge in range(starts[node], starts[node + 1]):
            partial, argument = partials[edge], arguments[edge]
            for k in range(firsts[argument], firsts[argument + 1]):
                if not guarded[node] or (partial != 0 and gradients[k] != 0):
                    gradients[places[lists[k]]] += partial * gradients[k]


def sweep_backward(graph: ScalarGraph, partials: Reals, adjoints: Reals) -> None:
    """Adds to each node's adjoint what it passes on through its users. Zero times NaN is zero."""
    starts: Ints = graph.starts
    arguments: Ints = graph.arguments
    node: cython.int
    for node in range(adjoints.shape[0] - 1, -1, -1):
        if adjoints[node] != 0:
            for edge in range(starts[node], starts[node + 1]):
                if partials[edge] != 0:
                    adjoints[arguments[edge]] += partials[edge] * adjoints[node]


def run_products(steps: Ints, work: Reals) -> None:
    """For each three numbers i, j, k in turn: work[i] += work[j] work[k], unless one is zero."""
    k: cython.Py_ssize_t
    for k in range(0, steps.shape[0], 3):
        left, right = work[steps[k + 1]], work[steps[k + 2]]
        if left != 0 and right != 0:
            work[steps[k]] += left * right


@cython.final
@cython.cclass
class _Pushing:
    """An entry joins two nodes, and waits in a linked list at the later one."""

    heads: Ints
    entries: Ints  # four numbers each: the other node, two factors, and the next entry
    spare: cython.int
    used: cython.int
    steps: Ints
    length: cython.int
    slots: cython.int
    slot_of: Ints
    others: Ints
    count: cython.int

    def __init__(self, nodes: cython.int, slots: cython.int) -> None:
        self.heads, self.slot_of = np.full(nodes, -1, np.intc), np.full(nodes, -1, np.intc)
        self.entries, self.steps = np.empty(4, np.intc), np.empty(3, np.intc)
        self.others, self.spare, self.slots = np.empty(nodes, np.intc), -1, slots

    @cython.cfunc
    def wait(self, a: cython.int, b: cython.int, left: cython.int, right: cython.int) -> cython.int:
        entry = self.spare
        if entry >= 0:
            self.spare = self.entries[entry + 3]
        else:
            while self.used > self.entries.shape[0] - 4:
                self.entries = grown(self.entries)
            entry = self.used
            self.used += 4
        self.entries[entry], self.entries[entry + 3] = min(a, b), self.heads[max(a, b)]
        self.entries[entry + 1], self.entries[entry + 2] = left, right
        self.heads[max(a, b)] = entry
        return 0

    @cython.cfunc
    def add(self, other: cython.int, left: cython.int, right: cython.int) -> cython.int:
        """Writes a step that adds a product to the present node's entry with another node."""
        if self.slot_of[other] < 0:
            self.slot_of[other], self.others[self.count] = self.slots, other
            self.slots += 1
            self.count += 1
        while self.length > self.steps.shape[0] - 3:
            self.steps = grown(self.steps)
        self.steps[self.length] = self.slot_of[other]
        self.steps[self.length + 1], self.steps[self.length + 2] = left, right
        self.length += 3
        return 0

    @cython.cfunc
    def visit(self, node: cython.int) -> cython.int:
        """Merges the entries that wait at a node, which `others` then lists."""
        for k in range(self.count):
            self.slot_of[self.others[k]] = -1
        self.count, entry = 0, self.heads[node]
        while entry >= 0:
            self.add(self.entries[entry], self.entries[entry + 1], self.entries[entry + 2])
            following, self.entries[entry + 3] = self.entries[entry + 3], self.spare
            self.spare, entry = entry, following
        return 0


def hessian_steps(graph: ScalarGraph, patterns: Any, left: Ints, right: Ints) -> tuple[Any, ...]:
    """Steps for `run_products` that express a sum of s (u v' + v u') in the graph's inputs.

    Here u and v are the gradients of the nodes `left[k]` and `right[k]`. This is edge pushing
    (Gower and Mello, 2012). The work array holds the edges' partials, the gradients, each s, the
    number 1, and then zeros.

    Returns:
        The steps, the work array's length, the two inputs of each addend of the same form that
        results, and the place from which their s follow.
    """
    starts: Ints = graph.starts
    arguments: Ints = graph.arguments
    firsts: Ints = patterns[0]
    lists: Ints = patterns[1]
    inputs: cython.int = graph.inputs
    given: cython.int = arguments.shape[0] + lists.shape[0]
    one: cython.int = given + left.shape[0]
    state: _Pushing = _Pushing(firsts.shape[0] - 1, one + 1)
    node: cython.int
    k: cython.int
    for k in range(left.shape[0]):
        state.wait(left[k], right[k], given + k, one)
    for node in range(firsts.shape[0] - 2, inputs - 1, -1):
        state.visit(node)
        # Many entries go straight to the inputs, or they would all travel down a long chain.
        direct: cython.bint = state.count > 2 * (firsts[node + 1] - firsts[node])
        first = firsts[node] if direct else starts[node]
        end = firsts[node + 1] if direct else starts[node + 1]
        shift: cython.int = arguments.shape[0] if direct else 0
        if state.slot_of[node] >= 0:
            for edge in range(first, end):
                target = lists[edge] if direct else arguments[edge]
                if firsts[target] < firsts[target + 1]:
                    state.add(target, state.slot_of[node], edge + shift)
        for edge in range(first, end):
            target = lists[edge] if direct else arguments[edge]
            for k in range(state.count if firsts[target] < firsts[target + 1] else 0):
                if state.others[k] != node:
                    state.wait(
                        target, state.others[k], state.slot_of[state.others[k]], edge + shift
                    )
    first_slot: cython.int = state.slots
    rows: Ints = np.empty(state.used // 4, np.intc)
    columns: Ints = np.empty(state.used // 4, np.intc)
    for node in range(inputs):
        state.visit(node)
        for k in range(state.count):
            place = state.slot_of[state.others[k]] - first_slot
            rows[place], columns[place] = node, state.others[k]
    found = state.slots - first_slot
    steps = np.array(state.steps[: state.length])
    return steps, state.slots, np.array(rows[:found]), np.array(columns[:found]), first_slot
