"""Reading options from keywords and from PETSc's options database."""

import numbers
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import Field, fields
from typing import Any

from petsc4py import PETSc

from ptr.runtime.errors import InputError, nearest
from ptr.runtime.options import NESTED_PREFIXES, PUBLISHED, Options

_FIELDS = {declared.name: declared for declared in fields(Options)}
_TRUTH = dict.fromkeys(("", "1", "true", "yes", "on"), True)
_TRUTH |= dict.fromkeys(("0", "false", "no", "off"), False)
_PETSC_FAMILIES: tuple[str, ...] = (
    "ksp_",
    "pc_",
    "mat_",
    "mg_",
    "sub_",
    "redundant_",
    "fieldsplit_",
    "esteig_",
)
_PETSC_FAMILIES += ("hmg_", "telescope_")
_AIJ_FORMAT = "mat_seqaij_type"
_MESH = "mesh_mat_partitioning_"  # a model is partitioned before it knows its solve's prefix


def read_options(keywords: Mapping[str, Any], prefix: str = "") -> Options:
    """As in PETSc, the database overrides what the program set. None leaves a default."""
    given = {}
    for name, value in keywords.items():
        if name not in _FIELDS:
            raise InputError(f"unknown option {name!r}. Did you mean {nearest(name, _FIELDS)!r}?")
        if value is not None:
            given[name] = _convert(_FIELDS[name], value, name)
    stem, database = f"{prefix}ptr_", PETSc.Options()
    for key in database.getAll():
        if not key.lower().startswith(stem.lower()):
            continue
        name = key[len(stem) :].lower()
        if name in _FIELDS:
            given[name] = _convert(_FIELDS[name], database.getString(key, ""), f"-{key}")
        elif name.startswith(_MESH):
            if prefix:
                raise InputError(f"-{key} takes no prefix: write -ptr_{name}")
        elif not _is_nested(name):
            valid = [*_FIELDS, *(p + s for p in NESTED_PREFIXES for s in ("ksp_type", "pc_type"))]
            valid.append(f"{_MESH}type")
            raise InputError(f"unknown option -{key}. Did you mean -{stem}{nearest(name, valid)}?")
    return Options(**{**_preset(given.get("method", "auto"), given.get("preset")), **given})


def _preset(method: str, preset: str | None) -> Mapping[str, Any]:
    if method != "etr" and preset != "published":
        return {}
    if method not in PUBLISHED:
        raise InputError(f"preset 'published' needs one of these methods: {', '.join(PUBLISHED)}")
    return PUBLISHED[method]


def _is_nested(name: str) -> bool:
    return name.startswith(tuple(p + family for p in NESTED_PREFIXES for family in _PETSC_FAMILIES))


def _convert(declared: "Field[Any]", value: Any, label: str) -> Any:
    if declared.type is bool:
        if str(value).lower() not in _TRUTH:
            raise InputError(f"{label} must be true or false, not {value!r}")
        return _TRUTH[str(value).lower()]
    if declared.type is str:
        return _word(declared.metadata["choices"], value, label)
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise InputError(f"{label} must be a number, not {value!r}") from None
    low, high = declared.metadata["range"]
    if not low <= number <= high:
        raise InputError(f"{label} must lie between {low:g} and {high:g}, not {value}")
    if declared.type is int and not number.is_integer():
        raise InputError(f"{label} must be a whole number, not {value}")
    return int(number) if declared.type is int else number


def _word(choices: tuple[str, ...], value: Any, label: str) -> str:
    if not choices:
        if not isinstance(value, str | os.PathLike):
            raise InputError(f"{label} must be text, not {value!r}")
        return str(value)
    word = f"{value:g}" if isinstance(value, numbers.Real) else str(value).lower()
    if "yes" in choices and word in _TRUTH:
        return "yes" if _TRUTH[word] else "no"
    if word not in choices:
        raise InputError(
            f"unknown value {value!r} for {label}. Did you mean {nearest(word, choices)!r}?"
            f" The choices are {', '.join(choices)}."
        )
    return word


@contextmanager
def defaults(prefix: str, values: Mapping[str, Any]) -> Iterator[None]:
    """Lends the database the values that the user has not set, and takes them back."""
    database = PETSc.Options(prefix)
    lent = [name for name in values if not database.hasName(name)]
    for name in lent:
        database.setValue(name, values[name])
    try:
        yield
    finally:
        for name in lent:
            database.delValue(name)


@contextmanager
def plain_matrices() -> Iterator[None]:
    """Hides the one option that changes the type of every new AIJ matrix, whatever its prefix.

    ptr reads and writes its own matrices in place, which other storage formats do not allow.
    PETSc's copy of a plain matrix would even multiply by zero under `seqaijperm`.
    """
    database = PETSc.Options()
    chosen = database.getString(_AIJ_FORMAT, "")
    if chosen:
        database.delValue(_AIJ_FORMAT)
    try:
        yield
    finally:
        if chosen:
            database.setValue(_AIJ_FORMAT, chosen)
            database.getString(_AIJ_FORMAT)  # so that -options_left counts it as used
