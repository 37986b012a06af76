"""Preparing a user's UFL forms, so that UFL's derivatives are those of the assembled values."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ptr.runtime.errors import InputError
from ptr.runtime.vectors import anywhere

_OWN_POINTS = ("vertex", "custom")  # quadrature rules that do not depend on a degree


def check_unknowns(state: Any, control: Any, bcs: Sequence[Any]) -> None:
    """Refuses what would tie the unknowns together behind UFL's back. Collective."""
    for name, function in (("state", state), ("control", control)):
        if len(function.function_space.component()):
            raise InputError(f"`{name}` must be a whole Function, not a part from sub() or split()")
    if _share_values(state, control):
        raise InputError("`state` and `control` must be two Functions, each with its own values")
    space = _compiled(state.function_space)
    for bc in bcs:
        if not space.contains(_compiled(bc.function_space)):
            raise InputError("each of `bcs` must be on the state's space, or on a subspace of it")
        if any(_share_values(function, bc.g) for function in (state, control)):
            raise InputError(
                "a Dirichlet condition in `bcs` takes its values from the control or the state,"
                " which UFL cannot differentiate: impose it in `residual`, by Nitsche's method"
            )


def differentiable(form: Any, unknowns: Sequence[Any]) -> Any:
    """The same form, with fixed quadrature, in terms of the whole unknowns. Collective.

    To UFL, `w.sub(0)` and `w.split()` are coefficients of their own, with no derivative in w.
    """
    import ufl

    parts = {
        coefficient: _component(whole, coefficient)
        for coefficient in form.coefficients()
        for whole in unknowns
        if coefficient is not whole and _share_values(whole, coefficient)
    }
    form = _with_fixed_quadrature(form)
    return ufl.replace(form, parts) if parts else form


def _compiled(space: Any) -> Any:
    return getattr(space, "_cpp_object", space)


def _share_values(function: Any, other: Any) -> bool:
    """A rank without cells cannot tell, so all are asked."""
    shared = hasattr(other, "x") and np.may_share_memory(function.x.array, other.x.array)
    return anywhere(function.function_space.mesh.comm, bool(shared))


def _component(whole: Any, part: Any) -> Any:
    """The expression in `whole` that has the value of `part`."""
    import ufl

    inner, first = whole, 0
    fits = _compiled(whole.function_space).contains(_compiled(part.function_space))
    for index in map(int, part.function_space.component() if fits else ()):
        subs = [inner.sub(k) for k in range(inner.function_space.num_sub_spaces)]
        sizes = [math.prod(sub.ufl_shape) for sub in subs]
        fits &= sum(sizes) == math.prod(inner.ufl_shape)  # a symmetric tensor has fewer
        inner, first = subs[index], first + sum(sizes[:index])
    if not fits:
        raise InputError(
            f"the Function {part.name!r} shares its values with {whole.name!r}, and ptr cannot"
            " tell how: write it by ufl.split, or by indexing"
        )
    if inner is whole:
        return whole
    entries = [whole[place] for place in np.ndindex(whole.ufl_shape)]

    def tensor(shape: tuple[int, ...], at: int) -> Any:
        if not shape:
            return entries[at]
        stride = math.prod(shape[1:])
        return ufl.as_tensor([tensor(shape[1:], at + k * stride) for k in range(shape[0])])

    return tensor(tuple(part.ufl_shape), first)


def _with_fixed_quadrature(form: Any) -> Any:
    """Gives each integral the degree that it would be assembled with, which derivatives inherit.

    Left to itself, UFL estimates a higher degree for the derivative of exp(y) than for exp(y).
    """
    import ufl

    def group(integral: Any) -> tuple[Any, ...]:
        """UFL adds up the integrals of a group before it estimates their degree."""
        where = integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()
        return (*where, repr(sorted(integral.metadata().items())))

    degrees: dict[tuple[Any, ...], int] = {}
    for integral in filter(_is_estimated, form.integrals()):
        degrees[group(integral)] = max(degrees.get(group(integral), 0), _degree(integral))
    return ufl.Form(
        [
            one.reconstruct(metadata=one.metadata() | {"quadrature_degree": degrees[group(one)]})
            if _is_estimated(one)
            else one
            for one in form.integrals()
        ]
    )


def _is_estimated(integral: Any) -> bool:
    settings = integral.metadata()
    degree = settings.get("quadrature_degree")
    is_given = isinstance(degree, int | np.integer) and degree >= 0
    return not is_given and settings.get("quadrature_rule") not in _OWN_POINTS


def _degree(integral: Any) -> int:
    from ufl import algorithms

    integrand = algorithms.expand_derivatives(integral.integrand())
    for coefficient in algorithms.extract_coefficients(integrand):
        element = coefficient.ufl_element()
        family = getattr(element, "family_name", None) or element.family()
        if family.lower() == "quadrature":  # it has values at the points of one rule only
            return int(element.degree() if callable(element.degree) else element.degree)
    return int(np.max(algorithms.estimate_total_polynomial_degree(integrand)))
