"""What TAO's objective is made of: the program's callbacks and, from PETSc 3.25, added terms."""

import ctypes
from collections.abc import Callable, Iterator
from typing import Any

from petsc4py import PETSc

from ptr.interfaces.tao.callbacks import callback_of
from ptr.runtime.errors import InputError
from ptr.runtime.library import ADDRESS, FLAG, INTEGER, REAL, call, get, has_function, reference
from ptr.runtime.resources import Owner

# With these options, TAO puts its own differences in the place of a program's callback.
_DIFFERENCES = ("tao_fd_gradient", "tao_fd_hessian", "tao_mf_hessian")


class Terms(Owner):
    """Says when only `TaoComputeObjective` and its like see the whole objective."""

    def __init__(self, tao: PETSc.TAO) -> None:
        self._tao, self._is_composed = tao, False
        if has_function("TaoGetTerm"):
            scale, term, self._map = get("TaoGetTerm", tao, REAL, ADDRESS, None, ADDRESS)
            self._term = ADDRESS(term)
            self._is_composed = bool(_kind(self._term) != "callbacks" or scale != 1 or self._map)
        if self._is_composed and any(map(_has_kinks, _summands(self._term))):
            raise InputError(
                "ptr needs a smooth objective, and TaoAddTerm has added a term of type l1."
                " Smooth it by TaoTermL1SetEpsilon, or by -tao_term_l1_epsilon after its prefix"
            )
        options = PETSc.Options(tao.getOptionsPrefix())
        self._is_differenced = any(options.getBool(name, False) for name in _DIFFERENCES)

    def callback(self, name: str) -> Callable[..., Any] | None:
        """A Python program's own callback, where that is all that TAO would call."""
        return None if self._is_composed or self._is_differenced else callback_of(self._tao, name)

    def hessian(self) -> tuple[PETSc.Mat, PETSc.Mat, Callable[..., Any]]:
        """TAO's two matrices, which are empty if it has no Hessian, and what fills them."""
        tao, fill = self._tao, self.callback("hessian") or self._tao.computeHessian
        if not self._is_composed:
            matrix, source = map(self.keep, tao.getHessian()[:2])
            return matrix, source, fill
        # For a term without a Hessian, TAO would take one gradient for each variable.
        known = (get("TaoTermIsHessianDefined", one, FLAG)[0] for one in _summands(self._term))
        if self._map or not all(known):
            return PETSc.Mat(), PETSc.Mat(), fill
        made = get("TaoTermCreateHessianMatrices", self._term, ADDRESS, ADDRESS)
        matrix, source = (self.keep(reference(tao, address, PETSc.Mat)) for address in made)
        for address in made:
            call("MatDestroy", ctypes.byref(ADDRESS(address)))
        return matrix, source, fill


def _kind(term: ADDRESS) -> str:
    return (get("TaoTermGetType", term, ctypes.c_char_p)[0] or b"").decode()


def _summands(term: ADDRESS) -> Iterator[ADDRESS]:
    if _kind(term) != "sum":
        yield term
        return
    for index in range(get("TaoTermSumGetNumberTerms", term, INTEGER)[0]):
        scale, part = get("TaoTermSumGetTerm", term, INTEGER(index), None, REAL, ADDRESS, None)
        if scale:
            yield from _summands(ADDRESS(part))


def _has_kinks(term: ADDRESS) -> bool:
    return _kind(term) == "l1" and not get("TaoTermL1GetEpsilon", term, REAL)[0]
