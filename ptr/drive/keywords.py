"""Translating a call by AMPL's conventions into the command line of `python -m ptr.drive`."""

import os
import re
from collections import deque
from dataclasses import dataclass, field, fields

from ptr.drive.arguments import TRUTH, is_option
from ptr.runtime.errors import InputError, nearest
from ptr.runtime.options import NESTED_PREFIXES, Options

VARIABLE = "ptr_options"
# The keywords that are not options of the solver.
OWN = {
    "ranks": "Run on so many MPI ranks.",
    "objno": "The objective to use, counted from 1. 0 uses none.",
    "outlev": "0 prints only errors. Otherwise each iteration and a summary are printed.",
    "wantsol": "1 writes the .sol file without -AMPL.",
    "json": "Write the summary to this file, as JSON.",
    "history": "Write a CSV row for each iteration to this file.",
    "options_file": "Read PETSc options from this file.",
}
# Ipopt's names for the limits, which many scripts set.
ALIASES = {"max_iter": "max_it", "max_cpu_time": "time_limit", "max_wall_time": "time_limit"}
_PASSED_ON = {
    "objno": "--objective",
    "json": "--json",
    "history": "--history",
    "options_file": "-options_file",
}
_OPTIONS = {option.name: option for option in fields(Options)}
_PETSC_PREFIXES = (*NESTED_PREFIXES, "mesh_")
_WORD = re.compile(r"""(?:"[^"]*"|'[^']*'|\S)+""")
_QUOTED = re.compile(r"""(["'])(.*)\1""", re.DOTALL)
_NAME = re.compile(r"[A-Za-z]\w*")
_QUESTIONS = {"-v": "version", "--version": "version", "-=": "keywords"}
_QUESTIONS |= dict.fromkeys(("-?", "-h", "--help"), "usage")


@dataclass
class Call:
    """Attributes:
    question: What to print instead of solving: the `version`, the `keywords` or the `usage`.
    by_ampl: Whether `-AMPL` was given, so that the .sol file tells how the solve ended.
    solution: The .sol file, if one is wanted.
    ranks: Zero if the call does not say.
    words: The rest, for `python -m ptr.drive`.
    """

    question: str = ""
    by_ampl: bool = False
    solution: str = ""
    ranks: int = 0
    words: list[str] = field(default_factory=list)


def parse(words: list[str], variable: str) -> Call:
    """`variable` is the text of `ptr_options`, which the command line overrides."""
    call, queue = Call(), deque(words)
    stub, passed, assignments, wanted = "", [], [], False
    while queue:
        word = queue.popleft()
        if word in _QUESTIONS:
            return Call(_QUESTIONS[word])
        if word in ("-AMPL", "-s"):
            wanted, call.by_ampl = True, call.by_ampl or word == "-AMPL"
        elif word in ("-e", "--"):  # ptr never echoes its options
            continue
        elif word.startswith("-o") and not word.startswith(("-options_", "-objects_", "-on_")):
            call.solution = word[2:] or (queue.popleft() if queue else "")
            wanted = True
        elif is_option(word):
            has_value = stub and queue and not (is_option(queue[0]) or "=" in queue[0])
            passed += [word, queue.popleft()] if has_value else [word]
        elif stub:
            assignments.append(word)
        else:
            stub = word
    if not stub:
        raise InputError("give an .nl file or its stub. See ptr -?")
    settings = _settings(_WORD.findall(variable), f" in {VARIABLE}") | _settings(assignments, "")
    stub = stub if os.path.isfile(f"{stub}.nl") else re.sub(r"(?i)\.nl$", "", stub)
    if _whole(settings, "wantsol", 0, 0, 1) or wanted:
        call.solution = call.solution or f"{stub}.sol"
    call.ranks = _whole(settings, "ranks", 0, 1)
    call.words = [f"{stub}.nl"] + ["--quiet"] * (not _whole(settings, "outlev", 1, 0))
    for name, value in settings.items():
        flag = _PASSED_ON.get(name, f"-ptr_{name}")
        call.words += [f"{flag}={value}"] if flag.startswith("--") else filter(None, (flag, value))
    call.words += passed
    return call


def _settings(words: list[str], where: str) -> dict[str, str]:
    """From `name=value`, `name value` or `name = value`. A switch may stand alone."""
    settings, queue = {}, deque(words)
    while queue:
        given, equals, value = queue.popleft().partition("=")
        name = _known(given.strip(), where)
        if not equals and queue and queue[0].startswith("="):
            equals, value = "=", queue.popleft()[1:]
        if not value and queue and not _is_keyword(queue[0]):
            value = queue.popleft()
        value = quoted[2] if (quoted := _QUOTED.fullmatch(value.strip())) else value.strip()
        is_switch = _OPTIONS[name].type is bool if name in _OPTIONS else name not in OWN
        if not value and (equals or not is_switch):
            raise InputError(f"the option {given}{where} needs a value, as in {given}=VALUE")
        if name in _OPTIONS and is_switch and value.lower() not in ("", *TRUTH):
            raise InputError(f"{given}{where} must be true or false, not {value!r}")
        settings[name] = value
    return settings


def _is_keyword(word: str) -> bool:
    name, equals, _ = word.partition("=")
    return bool(equals and _NAME.fullmatch(name)) or name in _OPTIONS | OWN | ALIASES


def _known(given: str, where: str) -> str:
    name = given.lower()
    name = ALIASES.get(name, name)
    if name in _OPTIONS or name in OWN or name.startswith(_PETSC_PREFIXES):
        return name
    guess = nearest(name, [*_OPTIONS, *OWN])
    raise InputError(f"unknown option {given!r}{where}. Did you mean {guess!r}? ptr -= lists them.")


def _whole(settings: dict[str, str], name: str, default: int, low: int, high: int = 10**9) -> int:
    """Takes a whole number out of the settings."""
    if (text := settings.pop(name, None)) is None:
        return default
    if not (re.fullmatch(r"\d{1,10}(\.0*)?", text) and low <= float(text) <= high):
        limits = f"{low} or {high}" if high == low + 1 else f"a whole number, at least {low}"
        raise InputError(f"{name} must be {limits}, not {text!r}")
    return int(float(text))
