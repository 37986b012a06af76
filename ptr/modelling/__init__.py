"""Problems stated as array expressions, with derived derivatives, partition and ghost exchange.

`language` records what the user writes, and `model` collects it. `terms` and `translation` reduce
each expression to element functions over index maps, which `calculus` differentiates. `splitting`
shares variables and rows among the ranks. `evaluation` runs the element functions on a `workspace`,
and `assembly` places their results in matrices. `compiled` presents all that as a Problem.
"""

from ptr.modelling.language.functions import (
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
from ptr.modelling.language.given import Elementwise
from ptr.modelling.language.tables import Table
from ptr.modelling.model import Model

__all__ = [
    "Elementwise",
    "Model",
    "Table",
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
