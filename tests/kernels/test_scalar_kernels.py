"""The kernels on scalar graphs, against a few lines of Python."""

import numpy as np
import pytest

from ptr.kernels import scalar_passes as passes
from ptr.kernels import tapes
from ptr.kernels.scalar_graph import Builder, Op

pytestmark = pytest.mark.mpi  # every rank must load the compiled modules

INPUTS, NODES = 6, 80


@pytest.fixture(params=range(3))
def graph(request):
    rng, out = np.random.default_rng(request.param), Builder(INPUTS)
    arities = {Op.NUMBER: 0, Op.LINEAR: 3, Op.MULTIPLY: 2, Op.SIN: 1}
    while out.nodes < NODES:
        op = rng.choice(list(arities))
        for _ in range(arities[op]):
            out.link(rng.integers(out.nodes), rng.uniform(-1, 1))
        out.close(op, rng.uniform(-1, 1))
    return out.graph()


def arguments(graph, node):
    return graph.arguments[graph.starts[node] : graph.starts[node + 1]].tolist()


def values_of(graph, x):
    values = np.zeros(len(graph.ops))
    values[: len(x)] = x
    tapes.run_nodes(graph, np.arange(len(x), len(values), dtype=np.intc), values)
    return values


def chain_rule(graph, partials):
    """Each node's derivative by each other one."""
    local = np.zeros((NODES, NODES))
    np.add.at(
        local, (np.repeat(np.arange(NODES), np.diff(graph.starts)), graph.arguments), partials
    )
    return np.linalg.inv(np.eye(NODES) - local)


def test_a_builder_grows_and_takes_arrays():
    out = Builder(2)
    numbers = out.numbers(np.arange(3000.0))
    products = out.calls(Op.MULTIPLY, np.intc(np.c_[numbers, 0 * numbers]).ravel(), (3000,), 2)
    (total,) = out.extend(Op.LINEAR, [3000], products, 2.0, 1.0)
    assert values_of(out.graph(), [0.5, 0])[total] == 1 + np.arange(3000).sum()


@pytest.mark.parametrize("op", range(Op.MULTIPLY, Op.FOREIGN), ids=lambda op: Op(op).name)
def test_each_operation_is_numpys(op):
    function = getattr(np, Op(op).name.lower())
    count, samples = getattr(function, "nin", 3), [-np.inf, -1.5, 0, 0.5, 1, 2, np.inf, np.nan]
    points = np.reshape(np.meshgrid(*[samples] * count), (count, -1))
    out = Builder(points.size)
    places = np.arange(points.size, dtype=np.intc).reshape(count, -1).T.ravel()
    nodes = out.calls(op, places, points.shape[1:], count)
    with np.errstate(all="ignore"):
        wanted = function(*points)
    np.testing.assert_allclose(values_of(out.graph(), points.ravel())[nodes], wanted, rtol=1e-14)


def test_counts_of_uses_and_along_paths(graph):
    marked, uses, counts = np.arange(NODES) % 3 == 0, np.bincount([70, 70, 79]), []
    for node in reversed(range(NODES)):
        np.add.at(uses, arguments(graph, node), int(uses[node] > 0))
    for node in range(NODES):
        counts.append(
            int(marked[node]) + max((counts[k] for k in arguments(graph, node)), default=0)
        )
    assert passes.count_uses(graph, [70, 70, 79]).tolist() == uses.tolist()
    assert passes.count_along_paths(graph, marked).tolist() == counts


@pytest.mark.parametrize("widest", [2, INPUTS])
def test_patterns_are_unions_until_they_are_cut(graph, widest):
    sets = [{k} for k in range(INPUTS)]
    for node in range(INPUTS, NODES):
        union = set().union(*(sets[k] for k in arguments(graph, node)))
        sets.append(union if len(union) <= widest else {node})
    firsts, lists, cut = passes.patterns(graph, NODES, widest, 10**6)
    assert [set(part) for part in np.split(lists, firsts[1:-1])] == sets
    assert cut.tolist() == [k >= INPUTS and k in sets[k] for k in range(NODES)]
    assert passes.patterns(graph, NODES, widest, len(lists) - 1) is None


def test_folding_keeps_the_values_and_leaves_no_constant_function(graph):
    x, roots = np.linspace(-1, 2, INPUTS), np.arange(60, NODES)
    values, constant = values_of(graph, x), passes.count_along_paths(graph, graph.ops == 0) == 0
    folded = passes.folded(graph, roots, constant, np.where(constant, values, graph.values))
    np.testing.assert_allclose(values_of(folded, x)[-len(roots) :], values[roots], atol=1e-13)
    assert passes.count_along_paths(folded, folded.ops == 0)[folded.ops > Op.LINEAR].all()


def test_shapes_are_equal_for_equal_trees(graph):
    trees = []
    for node in range(NODES):
        trees.append(f"{graph.ops[node]}({','.join(trees[k] for k in arguments(graph, node))})")
    hashes, sizes = passes.shapes(graph, 20)
    assert len(set(zip(trees, hashes, strict=True))) == len(set(trees)) == len(set(hashes))
    assert sizes.tolist() == [min(tree.count("("), 20) for tree in trees]


def test_sweeps_and_edge_pushing_apply_the_chain_rule(graph):
    rng, patterns = np.random.default_rng(0), passes.patterns(graph, NODES, NODES, 10**6)
    partials, seeds = rng.uniform(-1, 1, len(graph.arguments)), rng.normal(size=NODES)
    total, gradients = chain_rule(graph, partials), np.zeros(len(patterns[1]))
    tapes.sweep_forward(graph, patterns, partials, np.zeros(NODES, np.uint8), gradients)
    owners = np.repeat(np.arange(NODES), np.diff(patterns[0]))
    np.testing.assert_allclose(gradients, total[owners, patterns[1]], atol=1e-12)
    tapes.sweep_backward(graph, partials, adjoints := seeds.copy())
    np.testing.assert_allclose(adjoints, seeds @ total, atol=1e-12)

    left, right = rng.choice(owners, (2, 300)).astype(np.intc)
    factors = rng.normal(size=300)
    steps, length, rows, columns, first = tapes.hessian_steps(graph, patterns, left, right)
    given = np.r_[partials, gradients, factors, 1.0]
    tapes.run_products(steps, work := np.pad(given, (0, length - len(given))))
    found = np.zeros((INPUTS, INPUTS))
    found[rows, columns] = work[first:]
    wanted = (total[left, :INPUTS].T * factors) @ total[right, :INPUTS]
    np.testing.assert_allclose(found + found.T, wanted + wanted.T, atol=1e-10)
