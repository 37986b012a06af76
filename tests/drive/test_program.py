"""The program `ptr` as AMPL and JuMP call it, and .nl files on the command line."""

import json
import re

import numpy as np
import pytest

import launcher
import ptr
from ptr.drive import arguments, keywords
from support.nl_files import POW, SUB, SUM, Nl

ROW = (SUM, *((POW, f"v{k}", 2) for k in range(5)))
NEAR = (SUM, *((POW, (SUB, f"v{k}", k), 2) for k in range(5)))
# The point of the unit sphere that is nearest to (0, 1, 2, 3, 4), and then the farthest.
SPHERE = Nl([1.0] * 5, [ROW], [NEAR, NEAR], limits={0: (1, 1)}, maximise=(1,))
NEAREST, LENGTH = np.arange(5) / 30**0.5, 30**0.5


def parsed(line, variable=""):
    return keywords.parse(line.split() if isinstance(line, str) else line, variable)


@pytest.mark.parametrize(
    ("line", "variable", "words"),
    [
        ("a -AMPL", "", "a.nl"),
        ("a.nl -AMPL tol=1e-3", "", "a.nl -ptr_tol 1e-3"),
        ("-s a.b tol 1e-3 MAX_ITER = 4", "", "a.b.nl -ptr_tol 1e-3 -ptr_max_it 4"),
        (
            "a max_it=2",
            "max_iter=9\n tol =1 radius= 3",
            "a.nl -ptr_max_it 2 -ptr_tol 1 -ptr_radius 3",
        ),
        (
            "a objective_limit -5 objno=2",
            "outlev 0",
            "a.nl --quiet -ptr_objective_limit -5 --objective=2",
        ),
        (
            "a state_pc_type=gamg --json b -log_view",
            "",
            "a.nl -ptr_state_pc_type gamg --json b -log_view",
        ),
    ],
)
def test_the_forms_of_a_keyword(line, variable, words):
    assert parsed(line, variable).words == words.split()


def test_quotes_and_switches():
    call = parsed("a", """view checkpoint="it's here" restart='c:\\b c' scaling""")
    words = ["-ptr_view", "-ptr_checkpoint", "it's here", "-ptr_restart", "c:\\b c", "-ptr_scaling"]
    assert arguments.parse(call.words).petsc == words


@pytest.mark.parametrize(
    ("line", "solution"),
    [
        ("a", ""),
        ("d/a.nl -AMPL", "d/a.sol"),
        ("a.b -s", "a.b.sol"),
        ("a wantsol=1", "a.sol"),
        ("-oout a.nl", "out"),
    ],
)
def test_where_the_solution_goes(line, solution):
    assert parsed(line).solution == solution


@pytest.mark.parametrize(
    ("line", "variable", "message"),
    [
        ("-AMPL", "", "give an .nl file"),
        ("a", "rank=2", "'rank' in ptr_options. Did you mean 'ranks'"),
        ("a tol", "", "tol needs a value"),
        ("a tol= max_it=3", "", "tol needs a value"),
        ("a scaling=maybe", "", "true or false"),
        ("a ranks=0", "", "at least 1"),
        ("a ranks=1.5", "", "whole number"),
        ("a wantsol=8", "", "0 or 1"),
    ],
)
def test_bad_calls(line, variable, message):
    with pytest.raises(ptr.InputError, match=re.escape(message)):
        parsed(line, variable)


@pytest.fixture
def program(tmp_path, ptr_on_path):
    SPHERE.write(tmp_path / "sphere.nl")

    def run(line, before=(), **env):
        return launcher.run([*before, "ptr", *line.split()], 120, tmp_path, ptr_on_path | env)

    return run


def answer(path):
    """The lines after `Options`, by the layout of a .sol file with one row and five variables."""
    message, _, rest = path.read_text().partition("\n\nOptions\n")
    assert message.startswith("ptr ") and "\n\n" not in message
    return rest.splitlines()


def test_the_version_and_the_keywords(program):
    assert program("-v").stdout == f"ptr {ptr.__version__}\n"
    listed = program("-=")
    assert listed.returncode == 0
    assert all(f"\n  {name} " in listed.stdout for name in ("ranks", "tol", "objno"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "order", "objective", "sign"), [(1, None, 1, 1), (2, ">", 2, -1), (3, "<", 1, 1)]
)
def test_a_call_from_ampl(program, tmp_path, ranks, order, objective, sign):
    """For a radius √b the optimum is (√b ∓ |t|)², whose rate at b = 1 is 1 ∓ |t|."""
    SPHERE.write(tmp_path / "sphere.nl", order)
    (tmp_path / "numpy.py").write_text("raise SystemExit('a file of the user was imported')")
    done = program("sphere -AMPL", ptr_options=f"ranks={ranks} objno {objective} tol=1e-9")
    assert done.returncode == 0 and f"{ranks} rank" in done.stdout, done.stderr
    lines = answer(tmp_path / "sphere.sol")
    assert lines[:8] == ["3", "1", "1", "0", "1", "1", "5", "5"]
    assert list(map(float, lines[8:14])) == pytest.approx(
        [1 - sign * LENGTH, *sign * NEAREST], abs=1e-6
    )
    assert lines[14] == f"objno {objective - 1} 0"


@pytest.mark.slow
def test_the_headers_tolerance_returns_and_suffixes_need_its_flag(program, tmp_path):
    data = (
        SPHERE.data()
        .replace(b"g3 1 1 0", b"g3 1 3 0 0.25")
        .replace(b" 0 0 0 1\n", b" 0 0 0 0\n", 1)
    )
    (tmp_path / "sphere.nl").write_bytes(data)
    assert program("sphere -AMPL max_it=0").returncode == 0
    lines = answer(tmp_path / "sphere.sol")
    assert lines[:9] == ["5", "1", "3", "0", "1", "1", "5", "5", "0.25"]
    assert lines[15:] == ["objno 0 400"]
    assert program("-oother sphere.nl max_it=0").returncode == 1
    assert answer(tmp_path / "other") == lines[:15]


@pytest.mark.slow
def test_under_a_launcher(program):
    launcher_words = launcher.mpiexec(2, crowded=True)
    done = program("sphere.nl -AMPL", launcher_words)
    assert (done.returncode, done.stdout.count("2 ranks")) == (0, 1), done.stderr
    assert "ranks=3, but this job has 2" in program("sphere -AMPL ranks=3", launcher_words).stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "env", "message"),
    [
        ("sphere -AMPL objno=3", {}, "no objective 3, only 2"),
        ("sphere -AMPL method=newton ranks=2", {}, "unknown value 'newton'"),
        ("sphere -AMPL ranks=2", {"MPIEXEC": "./absent"}, "needs ./absent"),
    ],
)
def test_a_refusal_leaves_no_earlier_answer(program, tmp_path, line, env, message):
    (tmp_path / "sphere.sol").write_text("earlier")
    done = program(line, **env)
    assert (done.returncode, done.stderr.count(message)) == (2, 1), done.stderr
    assert not (tmp_path / "sphere.sol").exists()


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_command_line_takes_the_file(launch, tmp_path, ranks):
    SPHERE.write(tmp_path / "Sphere.nl")
    np.save(tmp_path / "start.npy", np.arange(5.0))
    flags = "--start start.npy --output x.npy --output x.sol --json run.json --history run.csv"
    done = launch(ranks, "-m", "ptr.drive", "Sphere.nl", *flags.split(), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    record = json.loads((tmp_path / "run.json").read_text())
    assert [record[key] for key in ("problem", "n", "m", "ranks")] == ["Sphere.nl", 5, 1, ranks]
    assert record["objective"] == pytest.approx((LENGTH - 1) ** 2, 1e-5)
    assert record["seconds"] > record["timings"]["building"] > 0
    assert float((tmp_path / "run.csv").read_text().splitlines()[1].split(",")[2]) == 0
    assert np.load(tmp_path / "x.npy") == pytest.approx(NEAREST, abs=1e-5)
    assert list(map(float, answer(tmp_path / "x.sol")[9:14])) == list(np.load(tmp_path / "x.npy"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("absent.nl", "absent.nl"),
        ("sphere.nl --size 3", "--size does not apply"),
        ("sphere.nl --json sphere.nl", "already uses it"),
        ("DTOC4 --output x.sol", "need a problem from an .nl file"),
    ],
)
def test_the_command_line_refuses(launch, tmp_path, line, message):
    SPHERE.write(tmp_path / "sphere.nl")
    done = launch(2, "-m", "ptr.drive", *line.split(), cwd=tmp_path)
    assert (done.returncode, done.stderr.count(message)) == (2, 1), done.stderr
