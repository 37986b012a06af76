"""The command line's parsers."""

import numpy as np
import pytest

from launcher import ROOT
from ptr import InputError
from ptr.drive import arguments, manual, table

VALUES = [1.5, -0.002, 30.0]
SAVED = {
    "column": "1.5\n-2e-3\n30",
    "row": "1.5, -0.002, 30\n",
    "header and comments": "Run 3 of 2024\n\nx\n1.5 # first\n% note\n-0.002\n30\n\n",
    "excel": "sep=;\r\nname;value\r\na;1,5\r\nb c;-0,002\r\nd;30\r\n;\r\n",
    "decimal commas": "1,5\n-0,002\n30\n",
    "quoted": '"x"\n"1,5"\n"-0,002"\n"30"\n',
    "pandas": ",0\n0,1.5\n1,-0.002\n2,30.0\n",
    "r": '"","x"\n"1",1.5\n"2",-0.002\n"3",30\n',
    "fortran": "  1.5D+00  -0.2d-2\n  0.3+002\n",
    "python": "[1.5, \N{MINUS SIGN}0.002,\n 30.]",
    "old mac": "1.5\r-.002\r+30\r\x1a",
    "petsc": "Vec Object: 2 MPI processes\n  type: mpi\nProcess [0]\n1.5\nProcess [1]\n-0.002\n30.",
}
REFUSED = {
    "1\n2\n": "has 2 numbers from line 1 on, but the problem has 3",
    "0\n1.5\n2.5\n3.5\n": "If line 1 is a header",
    "x\nn/a\n2\n3\n": "Line 2, 'n/a', was taken for a header",
    "1\n2.O\n3\n": "line 2: expected one number",
    "1\n#N/A\n2\n3\n": "line 2: expected one number",
    "1\n2\nnan\n": "line 3: 'nan' is not finite",
    "1,234\n5\n6\n": "line 1: '1,234' is ambiguous",
    "0,5\n1,25\n2,5\n": "line 1: '0,5' is ambiguous",
    "1,5;2\n": "has 2 numbers",
    "4,5\n6.5\n": "line 2: expected|line 1",
    "0,a\n1,b\n2,c\n": "row numbers, but no values",
    "x\n": "holds no numbers",
    "\0\0\0\0": "not a text file",
}


@pytest.mark.parametrize("form", SAVED)
def test_text_as_people_save_it(form, tmp_path):
    path = tmp_path / "start.txt"
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"):
        path.write_bytes(SAVED[form].encode(encoding))
        assert table.read(str(path), 3, 0, 3).tolist() == VALUES
    assert table.read(str(path), 3, 1, 2).tolist() == VALUES[1:2]


@pytest.mark.parametrize("content", REFUSED)
def test_doubtful_text_is_refused(content, tmp_path):
    (tmp_path / "start.txt").write_text(content)
    with pytest.raises(InputError, match=REFUSED[content]):
        table.read(str(tmp_path / "start.txt"), 3, 0, 3)


def test_a_table_must_have_the_variables_shape(tmp_path):
    path, grid = str(tmp_path / "grid.csv"), np.sin(np.arange(6)).reshape(2, 3)
    np.savetxt(path, grid, delimiter=",", header="café", encoding="cp1252")
    assert table.read(path, 6, 0, 6, (2, 3)).tolist() == grid.ravel().tolist()
    with pytest.raises(InputError, match="2 rows and 3 columns is ambiguous"):
        table.read(path, 6, 0, 6, (3, 2))


def test_words_are_sorted_between_ptr_and_petsc():
    words = "-log_view dtoc4 --size=1e3 -ptr_objective_limit -1e5 -a -inf -ptr_view no --quiet"
    request = arguments.parse(words.split())
    assert (request.problem, request.size, request.quiet) == ("dtoc4", 1000, True)
    assert " ".join(request.petsc) == "-log_view -ptr_objective_limit -1e5 -a -inf -ptr_view no"
    assert arguments.parse(["-log_view", ":log.txt", "-ptr_monitor", "a.py"]).problem == "a.py"
    assert (arguments.parse([]).problem, arguments.parse([]).size) == ("BRATU3D", 30)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        *((f"--size {size}", "positive whole") for size in ("0", "-3", "2.5", "nan", "inf", "x")),
        ("--szie 3", "Did you mean --size"),
        ("-size 3", "Did you mean --size"),
        ("--max-it 3", "Did you mean -ptr_max_it"),
        ("-prt_max_it 3", "Did you mean -ptr_max_it"),
        ("--json --quiet", "--json needs a value"),
        ("DTOC4 100", "unexpected argument '100'"),
        ("--start a --restart b", "Use one of them"),
    ],
)
def test_wrong_usage(words, message):
    with pytest.raises(InputError, match=message):
        arguments.parse(words.split())


@pytest.mark.parametrize(
    ("name", "content", "status", "words"),
    [
        ("saved.YML", "---\nptr:\n  max_it: 0\n...\n", 1, "iteration_limit"),
        ("empty.yaml", "", 0, "converged"),
        ("tabs.yaml", "ptr:\n\tmax_it: 0\n", 2, "Is tabs.yaml valid YAML?"),
    ],
)
def test_yaml_as_people_save_it(name, content, status, words, launch, tmp_path):
    (tmp_path / name).write_text(content)
    run = launch(1, "-m", "ptr.drive", "DTOC5", "--size", 9, "-options_file", name, cwd=tmp_path)
    assert run.returncode == status and words in run.stdout + run.stderr


def test_the_options_page_is_current():
    page = (ROOT / "docs" / "options.md").read_text(encoding="utf-8")
    assert page == manual.options_page(), "run scripts/options-page"


def test_the_manual_names_every_flag():
    page = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    assert [flag for flag in arguments.FLAGS if f"`{flag}" not in page] == []
