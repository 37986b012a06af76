"""The gallery has every built-in problem, and its script draws them."""

import re

from PIL import Image

from launcher import ROOT
from ptr.problems import PROBLEMS
from studies import gallery


def test_every_problem_has_its_formula_command_and_picture():
    sections = re.findall(r"^### (\w+)\n(.*?)(?=^#|\Z)", gallery.PAGE.read_text(), re.M | re.S)
    assert sorted(name for name, _ in sections) == sorted(PROBLEMS) == sorted(gallery.sizes())
    for name, text in sections:
        assert "```text" in text and f"scripts/run {name} " in text
        assert f"(figures/gallery/{name.lower()}.png)" in text


def test_the_script_draws_pictures_like_the_stored_ones(launch, tmp_path):
    names, path = ["dtoc5", "mesh", "orthregd"], {"PYTHONPATH": str(ROOT / "scripts")}
    done = launch(1, "-m", "studies.gallery", *names, "--folder", tmp_path, env=path)
    assert done.returncode == 0, done.stderr
    for name in names:
        stored = ROOT / "docs/figures/gallery" / f"{name}.png"
        with Image.open(tmp_path / stored.name) as new, Image.open(stored) as old:
            assert new.size == old.size and len(new.getcolors()) > 10
