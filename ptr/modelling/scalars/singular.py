"""Functions of fixed variables that have a value but no slope, such as the root of a level at zero.

An .nl file's fixed variables stay among the solver's, so that results keep the file's order. The
solver would refuse their undefined derivatives, although it never moves them.
"""

from dataclasses import replace

import numpy as np

from ptr.kernels.scalar_graph import Op
from ptr.kernels.scalar_passes import count_along_paths
from ptr.modelling.scalars.tape import calls_of
from ptr.modelling.scalars.whole import Schedule, Statement


@np.errstate(all="ignore")
def without_singular_parts(statement: Statement) -> Statement:
    """They become numbers, and so add nothing to the multipliers of their variables."""
    graph, lower = statement.graph, statement.variables["lower"]
    moving, values = np.zeros(len(graph.ops), dtype=bool), np.zeros(len(graph.ops))
    moving[: graph.inputs], values[: graph.inputs] = lower != statement.variables["upper"], lower
    if moving[: graph.inputs].all():
        return statement
    still = np.flatnonzero((count_along_paths(graph, moving) == 0) & (graph.ops != Op.INPUT))
    Schedule(graph, statement.functions, still).run(values)
    varies = count_along_paths(graph, graph.ops == Op.INPUT) > 0
    singular = np.zeros(len(values), dtype=bool)
    for calls in calls_of(graph, statement.functions, still[varies[still]]):
        slopes = calls.run(calls.kernel.varying_slopes, values)
        for k, slope in zip(calls.kernel.varying, slopes, strict=True):
            singular[calls.nodes] |= varies[calls.arguments[k]] & ~np.isfinite(slope)
    if not singular.any():
        return statement
    lengths = np.diff(graph.starts)
    kept = np.repeat(~singular, lengths)
    graph = graph._replace(
        ops=np.where(singular, Op.NUMBER, graph.ops).astype(np.intc),
        values=np.where(singular, values, graph.values),
        starts=np.r_[0, np.cumsum(lengths * ~singular)].astype(np.intc),
        arguments=graph.arguments[kept],
        weights=graph.weights[kept],
    )
    return replace(statement, graph=graph)
