"""The quick tier covers every layer, and the slow tier is exactly the rest."""

import pytest

import suite
from launcher import ROOT

LAYERS = {path.parent.name for path in ROOT.glob("ptr/*/__init__.py")}


def collected(launch, ranks, *arguments):
    options = ["-q", "--color=no", "-p", "no:cacheprovider", "--collect-only"]
    run = launch(ranks, "-m", "pytest", *options, *arguments, cwd=ROOT)
    assert run.returncode == 0, run.stdout + run.stderr
    return [line for line in run.stdout.splitlines() if line.startswith("tests/")]


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_quick_tier_has_every_layer_on_several_ranks(launch, ranks):
    folders = {name.split("/")[1] for name in collected(launch, ranks, "--tier=quick", "tests")}
    assert "solver" in LAYERS and folders >= LAYERS


@pytest.mark.parametrize("ranks", [1, 2])
def test_each_test_is_in_one_tier(launch, ranks):
    some = ["tests/runtime", "tests/solver/test_statuses.py"]
    quick, slow, every = (
        collected(launch, ranks, f"--tier={tier}", *some) for tier in ("quick", "slow", "all")
    )
    assert quick and slow and sorted(quick + slow) == sorted(every)


@pytest.mark.parametrize(
    ("words", "tier"),
    [
        ("", "quick"),
        ("--ranks 2 -x --ignore tests/drive", "quick"),
        ("--slow", "slow"),
        ("--all", "all"),
        ("--all --quick", "quick"),
        ("tests/drive", "all"),
        ("tests/drive/test_runs.py::test_a", "all"),
        ("-k restart", "all"),
        ("-krestart", "all"),
        ("-xk restart", "all"),
        ("-m slow", "all"),
        ("--slow -k restart", "slow"),
    ],
)
def test_what_is_named_runs_whatever_its_tier(words, tier, monkeypatch):
    monkeypatch.chdir(ROOT)
    settings, arguments = suite.parse(words.split())
    for job in suite.plan(settings.ranks, arguments, settings.tier):
        assert f"--tier={tier}" in job.command
