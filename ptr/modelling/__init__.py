"""Problems stated as array expressions, with derived derivatives, partition and ghost exchange.

`model` collects `expressions`. `terms` reduces each to element functions over index maps, which
`kernels` differentiates. `layout` and `rows` number variables and constraints by stage.
`evaluation` runs the kernels on a `workspace`, and `assembly` places their results in matrices.
`compiled` presents all that as a Problem.
"""

from ptr.modelling.functions import (
    acos,
    acosh,
    asin,
    asinh,
    atan,
    atan2,
    atanh,
    cos,
    cosh,
    exp,
    log,
    sin,
    sinh,
    sqrt,
    sum,
    tan,
    tanh,
)
from ptr.modelling.model import Model

__all__ = [
    "Model",
    "acos",
    "acosh",
    "asin",
    "asinh",
    "atan",
    "atan2",
    "atanh",
    "cos",
    "cosh",
    "exp",
    "log",
    "sin",
    "sinh",
    "sqrt",
    "sum",
    "tan",
    "tanh",
]
