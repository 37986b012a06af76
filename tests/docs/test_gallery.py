"""The gallery has every built-in problem, and its script draws them."""

import re

import numpy as np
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


def outline(path):
    """The picture's coloured parts, coarse enough that another font or margin changes little."""
    with Image.open(path) as image:
        colours = np.asarray(image.convert("RGB").resize((48, 16), Image.Resampling.BOX), float)
    return colours - colours.mean(axis=2, keepdims=True)


def test_the_script_draws_the_stored_pictures(launch, tmp_path):
    """Each new picture is nearer to its own stored one than to any other problem's."""
    names, path = ["dtoc5", "mesh", "orthregd"], {"PYTHONPATH": str(ROOT / "scripts")}
    done = launch(1, "-m", "studies.gallery", *names, "--folder", tmp_path, env=path)
    assert done.returncode == 0, done.stderr
    folder = ROOT / "docs/figures/gallery"
    stored = {picture.stem: outline(picture) for picture in folder.glob("*.png")}
    for name in names:
        new = outline(tmp_path / f"{name}.png")
        distances = {other: np.linalg.norm(new - old) for other, old in stored.items()}
        assert min(distances, key=distances.get) == name
        assert distances[name] < 0.5 * np.linalg.norm(new)
        with Image.open(tmp_path / f"{name}.png") as a, Image.open(folder / f"{name}.png") as b:
            assert a.size == b.size
