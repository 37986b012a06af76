"""NumPy's functions that choose among pieces."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ptr.modelling.calculus import rules
from ptr.modelling.language.expressions import Expression
from ptr.modelling.language.nodes import (
    BOOL,
    LONGEST_UNROLLED,
    apply,
    as_expression,
    promoted,
    switch,
)
from ptr.modelling.language.protocol import implements
from ptr.modelling.language.reductions import kept, reduced_axes
from ptr.modelling.language.shaping import broadcast_to, stored_in
from ptr.modelling.language.subscripts import along
from ptr.modelling.language.ufuncs import astype, ufunc
from ptr.runtime.errors import InputError


@implements()
def where(condition: Any, x: Any, y: Any) -> Expression:
    if (condition := as_expression(condition)).model is not None:
        condition = astype(condition, BOOL)
    result = apply(rules.where, condition, x, y)
    result.dtype = promoted(*result.operands[1:])
    return result


@implements()
def select(condlist: Any, choicelist: Any, default: Any = 0) -> Expression:
    """The first condition that holds counts."""
    if not len(condlist) == len(choicelist) > 0:
        raise InputError("numpy.select needs conditions, and a choice for each")
    for condition, choice in list(zip(condlist, choicelist, strict=True))[::-1]:
        default = where(condition, choice, default)
    return default


@implements()
def piecewise(x: Any, condlist: Any, funclist: Any, *arguments: Any, **keywords: Any) -> Expression:
    """The last condition that holds counts. Each function sees all of x."""
    x = as_expression(x)
    if not isinstance(condlist, list | tuple):
        condlist = as_expression(condlist)
        condlist = [condlist] if condlist.ndim <= x.ndim else list(condlist)
    conditions = list(map(as_expression, condlist))
    if any(condition.shape != x.shape for condition in conditions):
        raise InputError(f"the conditions of numpy.piecewise must have the shape {x.shape}")
    if len(funclist) - len(conditions) not in (0, 1):
        raise InputError(
            "numpy.piecewise needs a function for each condition, and may have one more"
        )
    values = [one(x, *arguments, **keywords) if callable(one) else one for one in funclist]
    *choices, rest = [broadcast_to(stored_in(x, one), x.shape) for one in [*values, 0]][
        : len(conditions) + 1
    ]
    return select(conditions[::-1], choices[::-1], rest)


@implements()
def clip(
    a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Expression:
    limits = (np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)
    for function, limit in limits:
        a = a if limit is None else ufunc(function, a, limit)
    return as_expression(a)


@implements()
def fabs(x: Any) -> Expression:
    return ufunc(np.absolute, astype(x, float))


@implements()
def copysign(x1: Any, x2: Any) -> Expression:
    return fabs(x1) * switch(rules.STEPS[np.copysign], 1, x2)


@implements()
def heaviside(x1: Any, x2: Any) -> Expression:
    step = rules.STEPS[np.heaviside]
    if as_expression(x2).model is None:
        return switch(step, x1, x2)
    return where(ufunc(np.equal, x1, 0), x2, switch(step, x1, 0))


def _extreme(name: str, a: Any, axis: Any = None, *, keepdims: bool = False) -> Expression:
    axes = reduced_axes(a := as_expression(a), axis)
    count = int(np.prod([a.shape[k] for k in axes]))
    if not 0 < count <= LONGEST_UNROLLED:
        raise InputError(
            f"numpy.{name} takes 1 to {LONGEST_UNROLLED} entries, and got {count}. Add a variable t"
            " with e <= t or e >= t, which is also smooth"
        )
    function, given, steps = np.maximum if name == "max" else np.minimum, a, []
    for k in axes[::-1]:
        while a.shape[k] > 1:  # the halves of an odd number share an entry, which does no harm
            half = (a.shape[k] + 1) // 2
            a = ufunc(function, a[along(k, slice(half))], a[along(k, slice(-half, None))])
            steps.append(a)
        a = a[along(k, 0)]
    for step in steps:
        step.reduction = name, given
    return kept(a, axes, keepdims)


def _of_truths(name: str) -> Callable[..., Expression]:
    return lambda a, axis=None, *, keepdims=False: _extreme(
        name, astype(a, BOOL), axis, keepdims=keepdims
    )


implements("max", "amax")(partial(_extreme, "max"))
implements("min", "amin")(partial(_extreme, "min"))
implements("any")(_of_truths("max"))
implements("all")(_of_truths("min"))
