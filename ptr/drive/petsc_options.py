"""Starting PETSc. ptr expands options files itself, as PETSc misreads those from Windows."""

import os
import re
from collections.abc import Iterator

import petsc4py
from mpi4py import MPI

from ptr.drive import text
from ptr.drive.arguments import check_petsc_name, is_option
from ptr.runtime.errors import InputError
from ptr.runtime.team import together

_WORD = re.compile(r"""(#.*)|"([^"]*)"|'([^']*)'|“([^”]*)”|([^\s#]+)""")


def start_petsc(words: list[str], comm: MPI.Intracomm) -> None:
    """Collective."""
    yaml_files: list[str] = []
    with together(comm):
        expanded = list(_expand(words, (), yaml_files)) if comm.rank == 0 else []
    # PETSc's own handler would answer SIGTERM and a closed pipe with an abort.
    arguments = ["ptr", "-no_signal_handler", *comm.bcast(expanded)]
    try:
        petsc4py.init(arguments)
    except RuntimeError:
        hint = f". Is {' or '.join(yaml_files)} valid YAML?" if yaml_files else ""
        raise InputError(f"PETSc could not start with these options{hint}") from None


def _expand(words: list[str], open_files: tuple[str, ...], yaml_files: list[str]) -> Iterator[str]:
    """Puts each file's options in its place, so that a later option wins. Lists the YAML files."""
    rest = iter(words)
    for word in rest:
        if word.lower() not in ("-options_file", "-options_file_yaml"):
            yield word
            continue
        path = next(rest, "")
        if not path or is_option(path):
            raise InputError(f"{word} needs a file name")
        if os.path.realpath(path) in open_files:
            raise InputError(f"the options file {path} includes itself")
        if word.lower().endswith("yaml") or path.lower().endswith((".yaml", ".yml")):
            yaml_files.append(path)
            # PETSc would take text that is empty, or starts with ---, for a missing value.
            yield from ("-options_string_yaml", f"\n{text.whole(path)}")
        else:
            yield from _expand(_words_in(path), (*open_files, os.path.realpath(path)), yaml_files)


def _words_in(path: str) -> list[str]:
    words: list[str] = []
    for number, line in text.lines(path):
        if line.startswith(("%", "!")):
            continue
        found = ["".join(parts) for comment, *parts in _WORD.findall(line) if not comment]
        try:
            for before, word in zip(["", *found], found, strict=False):
                _check(word, before)
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
        words += found
    return words


def _check(word: str, before: str) -> None:
    if text.UNREADABLE in word:
        raise InputError(f"{word!r} is in an unknown encoding. Save the file as UTF-8.")
    if word.startswith("--"):
        raise InputError(f"{word} belongs on the command line. Options here have one dash.")
    if is_option(word):
        check_petsc_name(word)
    elif not is_option(before):
        raise InputError(f"expected an option such as -ptr_max_it, not {word!r}")
