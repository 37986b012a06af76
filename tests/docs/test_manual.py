"""The manual's examples run, and its links lead somewhere."""

import re
import textwrap
from urllib.parse import unquote

import pytest

from launcher import ROOT

PAGES = sorted([*ROOT.glob("README.md"), *ROOT.glob("docs/**/*.md")])
FENCE = re.compile(r"^ *```(\w*).*?\n(.*?)^ *``` *$", re.MULTILINE | re.DOTALL)


def program(text):
    """A page's Python blocks, on the page's own line numbers so that tracebacks point into it."""
    lines = []
    for block in FENCE.finditer(text):
        if block[1] == "python":
            lines += [""] * (text.count("\n", 0, block.start(2)) - len(lines))
            lines += textwrap.dedent(block[2]).splitlines()
    return "\n".join(lines)


def anchors(text):
    headings = re.findall(r"^#+ +(.*)", FENCE.sub("", text), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    prose = re.sub(r"`[^`]*`", "", FENCE.sub("", page.read_text()))
    for link in re.findall(r"\]\(([^)\s]+)[^)]*\)", prose):
        if re.match(r"\w+:", link):
            continue
        name, _, anchor = unquote(link).partition("#")
        target = page.parent / name if name else page
        names_heading = anchor and target.suffix == ".md"
        if not target.exists() or (names_heading and anchor not in anchors(target.read_text())):
            yield link


def name_of(page):
    return str(page.relative_to(ROOT))


EXAMPLES = [
    pytest.param(page, marks=[pytest.mark.quick] * (page.name == "README.md"))
    for page in PAGES
    if program(page.read_text())
]


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("page", EXAMPLES, ids=name_of)
def test_examples_run(page, ranks, launch, tmp_path, ptr_on_path):
    script = tmp_path / f"page_{page.stem}.py"
    script.write_text(program(page.read_text()))
    # Through mpi4py, an exception on one rank aborts the job instead of hanging it.
    run = launch(ranks, "-m", "mpi4py", script, cwd=tmp_path, env=ptr_on_path)
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_resolve(page):
    assert list(broken_links(page)) == []


def test_only_python_blocks_are_taken():
    text = "# A\n```sh\nls\n```\n- item\n  ```python\n  x = 1\n  ```\n```python\ny = x\n```\n"
    assert program(text) == 6 * "\n" + "x = 1\n\n\ny = x"


def test_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `Model` class\n[a](#the-model-class) [b](page.md#no) [c](no.md) `[d](e)`"
    )
    assert list(broken_links(page)) == ["page.md#no", "no.md"]
