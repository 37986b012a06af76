"""Deterministic destruction. The garbage collector is not collective, so it must not do this."""

from functools import wraps
from typing import Any, Protocol, TypeVar

from petsc4py import PETSc

from ptr.runtime.errors import InputError, Stopped
from ptr.runtime.vectors import duplicate


class Destroyable(Protocol):
    def destroy(self) -> Any: ...


Kept = TypeVar("Kept", bound=Destroyable)
Self = TypeVar("Self", bound="Owner")


class Owner:
    """Destroys the PETSc objects and other owners that it keeps, newest first."""

    def __init_subclass__(cls) -> None:
        """A constructor that refuses its input or is stopped has no caller to clean up for it."""
        construct: Any = cls.__dict__.get("__init__")

        def guarded(self: Owner, *arguments: Any, **keywords: Any) -> None:
            try:
                construct(self, *arguments, **keywords)
            except (InputError, Stopped):
                self.destroy()
                raise

        if construct is not None:
            cls.__init__ = wraps(construct)(guarded)  # type: ignore[method-assign, assignment]

    def keep(self, thing: Kept) -> Kept:
        self.__dict__.setdefault("_kept", []).append(thing)
        return thing

    def new_vector(self, template: PETSc.Vec) -> PETSc.Vec:
        """A zero vector with the template's layout. Collective."""
        return self.keep(duplicate(template))

    def release(self, thing: Destroyable | None) -> None:
        """Destroys one kept thing early. Collective."""
        if thing is not None:
            self._kept: list[Destroyable] = [kept for kept in self._kept if kept is not thing]
            thing.destroy()

    def destroy(self) -> None:
        """Collective."""
        for thing in reversed(self.__dict__.pop("_kept", [])):
            thing.destroy()

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()
