"""`--help`, `--version` and the options page, all from the declarations."""

import math
import textwrap
from dataclasses import Field, fields
from typing import Any

import ptr
from ptr.drive.arguments import DEFAULT_PROBLEM, DEFAULT_SIZE, FLAGS
from ptr.drive.keywords import ALIASES, OWN, VARIABLE
from ptr.runtime.options import NESTED_PREFIXES, PUBLISHED, Options
from ptr.runtime.thresholds import Thresholds

_LINE_WIDTH = 100  # fixed, since under mpiexec the terminal's width is unknown
_NAME_MARGINS = 4  # two spaces on each side of the longest name
_USAGE = f"""\
usage: [mpiexec -n RANKS] python -m ptr.drive [PROBLEM] [FLAGS] [PETSc options]

PROBLEM is one of these. Without one, ptr solves {DEFAULT_PROBLEM} at size {DEFAULT_SIZE}.
  NAME            A built-in problem, in any letter case: see --list.
  cutest:NAME     A CUTEst problem, such as cutest:HS71.
  FILE.nl         A model that Pyomo, JuMP, AMPL or CasADi has written.
  FILE.py[:NAME]  A ptr.Model, a ptr.Problem, or a function that returns one."""
_ENDING = """\
Other PETSc options work too, such as -options_file FILE, -options_left and -log_view.
Exit status: 0 converged, 1 any other status, 2 wrong usage or input."""
_PROGRAM = f"""\
usage: ptr STUB [-AMPL] [KEYWORD=VALUE ...]

Solves STUB.nl, as a solver for AMPL, Pyomo, JuMP or CasADi. Keywords may also stand in the
environment variable {VARIABLE}. The flags of python -m ptr.drive may follow STUB.

  -AMPL   Write STUB.sol, and exit with 0 however the solve ends.
  -s      Write STUB.sol.
  -oFILE  Write the solution to FILE.
  -=      List the keywords.
  -v      Print the version.
  -?      Print this help."""
_PAGE = """\
# Options

<!-- scripts/options-page writes this page from ptr/runtime/options.py. -->

An option `name` is the keyword `name` of `ptr.solve` and the PETSc option `-ptr_name`. As in
PETSc, the options database wins over a keyword. With `ptr.solve(..., prefix="inner_")` the
option is `-inner_ptr_name`.

{options}

## Presets

With `preset` set to `published`, a method brings these defaults, and `etr` always does. An option
that you set still wins. [Methods](methods.md#as-published) says what else changes.

{presets}

## Linear solvers

Each KSP and PC takes PETSc's own options after a prefix, as in `-ptr_state_pc_type gamg`.

{prefixes}
"""


def version() -> str:
    return f"ptr {ptr.__version__}"


def usage() -> str:
    flags = {f"{name} {f.metadata['value']}": f.metadata["help"] for name, f in FLAGS.items()}
    options = {f"-ptr_{one.name} {_shown(one.default)}": _help(one) for one in fields(Options)}
    prefixes = {f"-ptr_{prefix}": text for prefix, text in NESTED_PREFIXES.items()}
    sections = [
        _section("Flags:", flags),
        _section("Solver options, with their defaults:", options),
        _section("Prefixes for KSP and PC options, as in -ptr_state_pc_type gamg:", prefixes),
    ]
    return "\n\n".join([_USAGE, *sections, _ENDING])


def program_usage() -> str:
    return _PROGRAM


def program_keywords() -> str:
    keywords = {option.name: _help(option) for option in fields(Options)} | OWN
    keywords |= {alias: f"The same as {name}." for alias, name in ALIASES.items()}
    prefixes = "Prefixes for KSP and PC options, as in state_pc_type=gamg:"
    listed = _section("Keywords:", dict(sorted(keywords.items())))
    return f"{listed}\n\n{_section(prefixes, NESTED_PREFIXES)}"


def _help(option: "Field[Any]") -> str:
    choices = f" One of: {_values(option)}." if option.metadata["choices"] else ""
    return option.metadata["help"] + choices


def options_page() -> str:
    options = [
        (f"`{o.name}`", f"`{_shown(o.default)}`", _values(o, "`"), o.metadata["help"])
        for o in fields(Options)
    ]
    presets = [
        (f"`{method}`", ", ".join(f"`{name} {_shown(value)}`" for name, value in preset.items()))
        for method, preset in PUBLISHED.items()
    ]
    prefixes = [(f"`-ptr_{prefix}`", text) for prefix, text in NESTED_PREFIXES.items()]
    return _PAGE.format(
        options=_table(("Option", "Default", "Values", "Meaning"), *options),
        presets=_table(("Method", "Its defaults"), *presets),
        prefixes=_table(("Prefix", "Solver"), *prefixes),
    )


def with_size_switches(page: str) -> str:
    """The architecture page, with its table of size switches brought up to date."""
    rows = [
        (
            f"`{s.name}`",
            f"{s.default:,} {s.metadata['measure']}",
            s.metadata["small"],
            s.metadata["large"],
        )
        for s in fields(Thresholds)
    ]
    opening, closing = "<!-- size switches -->", "<!-- end -->"
    table = _table(("Switch", "Size", "Up to it", "Above it"), *rows)
    return "\n".join(
        [page.partition(opening)[0] + opening, table, closing + page.partition(closing)[2]]
    )


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value) or '""'


def _values(option: "Field[Any]", quote: str = "") -> str:
    choices = ("true", "false") if option.type is bool else option.metadata["choices"]
    if choices or option.type is str:
        return ", ".join(f"{quote}{choice}{quote}" for choice in choices) or "text"
    low, high = option.metadata["range"]
    kind = "whole number" if option.type is int else "number"
    if high < math.inf:
        return f"{kind} from {low:g} to {high:g}"
    return f"{kind} ≥ {low:g}" if low > -math.inf else kind


def _section(title: str, entries: dict[str, str]) -> str:
    width = max(map(len, entries)) + _NAME_MARGINS
    rows = [
        textwrap.fill(
            text.replace("`", ""),
            _LINE_WIDTH,
            initial_indent=f"  {name}".ljust(width),
            subsequent_indent=" " * width,
            break_on_hyphens=False,
        )
        for name, text in entries.items()
    ]
    return "\n".join([title, *rows])


def _table(head: tuple[str, ...], *rows: tuple[str, ...]) -> str:
    cells = [[cell.replace("|", "\\|") for cell in row] for row in (head, *rows)]
    cells.insert(1, ["---"] * len(head))
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)
