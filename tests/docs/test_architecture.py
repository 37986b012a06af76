"""The architecture page matches the code, and the code keeps that page's rules."""

import ast
import re

import pytest

from launcher import ROOT
from ptr.drive.manual import with_size_switches

PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
LAYERS = ("solver", "methods", "globalisation", "steps", "hessians", "linalg", "model")
SOURCES = sorted(path for layer in LAYERS for path in (ROOT / "ptr" / layer).rglob("*.py"))
# Halves, doubles, squares and cubes belong to the formulas.
PLAIN_NUMBERS = {0, 0.5, 1, 2, 3}
# Records that are meant to be filled in: an object's own state, and points.
RECORDS = re.compile(r"(self\._?)?(state|scales)|point|self|cls")


def each_source(test):
    return pytest.mark.parametrize("path", SOURCES, ids=lambda p: str(p.relative_to(ROOT)))(test)


def test_the_table_of_size_switches_is_current():
    assert with_size_switches(PAGE) == PAGE, "run scripts/options-page"


def test_every_file_that_the_page_names_exists():
    named = re.findall(r"`([\w/]+\.py)`", PAGE)
    assert len(named) > 30
    assert [n for n in named if not ((ROOT / "ptr" / n).exists() or (ROOT / n).exists())] == []


@each_source
def test_no_object_writes_into_a_collaborators_fields(path):
    written = [
        f"line {node.lineno}: {ast.unparse(node)}"
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and not RECORDS.fullmatch(ast.unparse(node.value))
    ]
    assert written == []


def numbers_in(node):
    """Counts of vectors to unpack, as in range(4), and subscripts are not constants."""
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        yield node
    unpacked = isinstance(node, ast.Assign) and isinstance(node.value, ast.GeneratorExp)
    for child in [] if unpacked else ast.iter_child_nodes(node):
        if not (isinstance(node, ast.Subscript) and child is node.slice):
            yield from numbers_in(child)


@each_source
def test_every_number_has_a_name(path):
    functions = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.FunctionDef)]
    found = {(number.lineno, number.value) for f in functions for number in numbers_in(f)}
    assert sorted(pair for pair in found if pair[1] not in PLAIN_NUMBERS) == []
