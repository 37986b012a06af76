"""A problem in the stage form that Fatrop factors by a Riccati recursion.

Stage k has states z and controls u, a cost, and rows of its own. The next stage's states must be
an explicit function of these. The unknowns are ordered z₀ u₀ z₁ u₁ ..., and each stage's
gap-closing rows come before its own.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi
import numpy as np

from studies.benchmarks.casadi_peer import Nlp


class Row(NamedTuple):
    """Fatrop treats a bound as a row too, so a bound loses nothing by being stated as one."""

    body: Any
    lower: float = -math.inf
    upper: float = math.inf


def equal(body: Any, value: float = 0.0) -> Row:
    return Row(body, value, value)


class Stage(NamedTuple):
    following: Sequence[Any]  # the next stage's states
    cost: Any
    rows: Sequence[Row]


@dataclass
class Horizon:
    """A chain of stages, of which only the first and the last may differ in form.

    Attributes:
        length: The number of stages, at least 3.
        stage: `stage(z, u, data, first, last)` states one stage, from lists of scalars.
        states: Their starting values, each a number or an array over the stages.
        controls: Likewise.
        data: Constants that differ between the stages, likewise.
    """

    length: int
    stage: Callable[[list[Any], list[Any], list[Any], bool, bool], Stage]
    states: Sequence[Any]
    controls: Sequence[Any]
    data: Sequence[Any] = field(default_factory=list)

    def transcribe(self, scale: float) -> tuple[Nlp, dict[str, Any]]:
        """The problem with its objective times `scale`, and CasADi's options for its structure."""
        start, data = self._table([*self.states, *self.controls]), self._table(self.data)
        x = casadi.MX.sym("x", start.size)
        unknowns, nx = casadi.reshape(x, *start.shape), len(self.states)
        cost, bodies, limits, own_rows = 0, [], [], []
        for begin, end in ((0, 1), (1, self.length - 1), (self.length - 1, self.length)):
            count, last = end - begin, end == self.length
            function, rows = self._function(first=begin == 0, last=last)
            following, costs, own = function.map(count)(unknowns[:, begin:end], data[:, begin:end])
            if not last:
                own = casadi.vertcat(unknowns[:nx, begin + 1 : end + 1] - following, own)
            cost += casadi.sum2(costs)
            bodies.append(casadi.vec(own))
            gaps = [] if last else [(0.0, 0.0)] * nx
            pairs = np.reshape(gaps + [(row.lower, row.upper) for row in rows], (-1, 2))
            limits.append(np.tile(pairs, (count, 1)))
            own_rows += [len(rows)] * count
        lower, upper = np.vstack(limits).T
        g, x0 = casadi.vertcat(*bodies), start.ravel("F")
        return Nlp(x, scale * cost, g, x0, -math.inf, math.inf, lower, upper), {
            "structure_detection": "manual",
            "N": self.length - 1,
            "nx": [nx] * self.length,
            "nu": [len(self.controls)] * self.length,
            "ng": own_rows,
        }

    def _table(self, values: Sequence[Any]) -> Any:
        """A column for each stage."""
        rows = [np.broadcast_to(value, self.length) for value in values]
        return np.array(rows, dtype=float).reshape(len(values), self.length)

    def _function(self, *, first: bool, last: bool) -> tuple[Any, Sequence[Row]]:
        z, u, data = (
            [casadi.SX.sym("entry") for _ in values]
            for values in (self.states, self.controls, self.data)
        )
        following, cost, rows = self.stage(z, u, data, first, last)
        inputs = [_stack([*z, *u]), _stack(data)]
        outputs = [_stack(following), _stack([cost]), _stack([row.body for row in rows])]
        return casadi.Function("stage", inputs, outputs), rows


def _stack(scalars: Sequence[Any]) -> Any:
    return casadi.vertcat(casadi.SX(0, 1), *scalars)
