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
MOST_CONSTANTS = 440  # in these layers
# Records that are meant to be filled in: an object's own state, points, and an `out` argument.
RECORDS = re.compile(r"(self\._?)?(state|scales)|point|out|self|cls")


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


def is_setter(method):
    """Whether all that it does is to store its arguments, which is an assignment in disguise."""
    body = [node for node in method.body if not isinstance(getattr(node, "value", 0), ast.Constant)]
    arguments = {argument.arg for argument in method.args.args[1:] + method.args.kwonlyargs}
    if not body or not all(isinstance(node, ast.Assign) for node in body):
        return False
    pairs = [
        pair
        for node in body
        for pair in zip(parts(node.targets[0]), parts(node.value), strict=False)
    ]
    return all(re.fullmatch(r"self\.[a-z]\w*", to) and value in arguments for to, value in pairs)


def parts(node):
    return [ast.unparse(part) for part in (node.elts if isinstance(node, ast.Tuple) else [node])]


def disguised_writes(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef) and node.name != "__init__" and is_setter(node):
            yield node.name
        by_name = isinstance(node, ast.Call) and ast.unparse(node.func) == "setattr"
        if by_name and not RECORDS.fullmatch(ast.unparse(node.args[0])):
            yield ast.unparse(node)


@each_source
def test_nor_does_it_by_a_setter(path):
    assert list(disguised_writes(path.read_text())) == []


def test_disguised_writes_are_found():
    source = "def put(self, a, b):\n 'Text.'\n self.a, self.b = a, b\nsetattr(other, 'a', 1)"
    assert list(disguised_writes(source)) == ["put", "setattr(other, 'a', 1)"]
    assert list(disguised_writes("def grow(self, a):\n self.a = 2 * a")) == []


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


def constants(path):
    """The names to which the module gives a number."""
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.Assign):
            for name, value in zip(parts(node.targets[0]), parts(node.value), strict=False):
                if re.fullmatch(r"[-+*/ .\de()]+", value):
                    yield name


def test_every_constant_is_used():
    everything = "".join(path.read_text() for path in (ROOT / "ptr").rglob("*.py"))
    unused = [
        name
        for path in SOURCES
        for name in constants(path)
        if len(re.findall(rf"\b{name}\b", path.read_text() if name[0] == "_" else everything)) < 2
    ]
    assert unused == []


def test_constants_do_not_pile_up():
    """A name makes a tuned number readable, and not free. Remove one before raising the limit."""
    assert sum(1 for path in SOURCES for _ in constants(path)) <= MOST_CONSTANTS
