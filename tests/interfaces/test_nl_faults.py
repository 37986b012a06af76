"""Files that are malformed, cut short, or need what ptr does not have."""

import gzip
import re
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

import ptr
from support.compiled_models import compiled
from support.nl_files import ADD, IF, MUL, POW, SIN, SUM, Nl, derivatives, written

SAMPLE = Nl(
    [1.5, 2, 3],
    rows=[[(MUL, "v3", (SIN, "v1")), {0: 2, 2: 0.25}], (64, -1, 0, 1, "v2")],
    objectives=[[(SUM, (POW, "v0", 2), (12, "v1", 1), (IF, (22, "v3", 1), 1e-3, "v2")), {1: 1.25}]],
    defined=[[(ADD, "v0", "v1"), {2: 3}]],
    bounds={0: (0, 4), 1: (None, 7)},
    limits={1: (1, None)},
    duals={0: 1},
    suffixes=[(4, "scaling_factor", {1: 2.0})],
)
TEXT = SAMPLE.data().decode()


def line_of(text):
    return TEXT[: TEXT.index(text)].count("\n") + 1 + text.startswith("\n")


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("g3 1", "x3 1", "begins with 'g'"),
        (" 3 2 1 0 0", " 3 two 1", "counts or more"),
        (" 3 2 1 0 0", " 2000000000 2 1", "too soon for 2000000000 items"),
        ("\no41", "\no99", "no operator 99"),
        ("\no41", "\no74", "logical operator alldiff"),
        ("\no41", "\nf0 1", "imported functions"),
        ("\nv3", "\nv4", "no variable 4"),
        ("\nv0", "\nv3", "variable 3 is not yet defined"),
        ("\nC1", "\nC0", "has come before"),
        ("\nC1", "\nL0", "logical constraints"),
        ("\nC1", "\nF0 1 -1 steam", "imported functions, such as steam"),
        ("\nn0.001", "\nn0,001", "expected a number"),
        ("\nn0.001", "\nnnan", "NaN"),
        ("\nn0.001", "\nn0.001 7", "end of the line"),
        ("\nJ0 2", "\nJ0 -2", "count cannot be -2"),
        ("\nJ0 2", "\nJ0 99999999999", "too large"),
        ("\n2 1.0", "\n5 1 2", r"complementarity constraints, such as c\[1\]"),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, message, shared_path):
    path = written(shared_path / "bad.nl", TEXT.replace(old, new, 1).encode())
    with pytest.raises(ptr.InputError, match=rf"bad\.nl, line {line_of(old)}: .*{message}"):
        ptr.read_nl(path)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("data", "message"),
    [
        (replace(SAMPLE, discrete="1 0 0 0 0").data(), "integer or binary variables, such as c"),
        (replace(SAMPLE, discrete="0 0 2 0 0").data("<"), "variables, such as b. The file has 2"),
        (replace(SAMPLE, suffixes=[(0, "sosno", {1: 1})]).data(), r"\(SOS\), such as that of b"),
        (replace(SAMPLE, bounds={2: (2, 1)}).data(), "c has bounds that no number satisfies"),
        (SAMPLE.data(">")[:-3], f"offset {len(SAMPLE.data('>')) - 8}: the file ends too soon"),
        (gzip.compress(SAMPLE.data(), mtime=0), "compressed"),
        (SAMPLE.data()[:-2], "last line has no line end"),
        (b"", "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_solved_is_refused_by_name(data, message, shared_path):
    written(shared_path / "bad.col", b"a\nb\nc\n")
    with pytest.raises(ptr.InputError, match=message):
        ptr.read_nl(written(shared_path / "bad.nl", data))


@pytest.mark.mpi
def test_a_file_that_one_rank_lacks_or_sees_otherwise_fails_on_all(shared_path):
    comm, good = MPI.COMM_WORLD, SAMPLE.write(shared_path / "good.nl")
    other = replace(SAMPLE, start=[0, 0, 0]).write(shared_path / "other.nl")
    for path, message in ((shared_path / "no.nl", "cannot read"), (shared_path, "regular file")):
        with pytest.raises(ptr.InputError, match=message):
            ptr.read_nl(path if comm.rank == comm.size - 1 else good)
    if comm.size > 1:
        with pytest.raises(ptr.InputError, match="different problems"):
            ptr.read_nl(other if comm.rank else good)


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: (
            text.replace("\n", " \t# é\n").replace("\nC", "\n\n# rows\nC") + "\n"
        ).encode(),
        lambda text: (
            text.replace("n2.0", "s2").replace("n1.0", "l1").replace("0.001", "+1E-3").encode()
        ),
    ],
)
def test_a_text_file_may_have_passed_through_an_editor(encode, tmp_path):
    f, _, c, *_ = derivatives(
        ptr.read_nl(written(tmp_path / "a.nl", encode(TEXT))), [1, 2, 3], 1, [1, 1]
    )
    assert [*c, f] == pytest.approx(SAMPLE.values([1, 2, 3]))


@pytest.mark.parametrize("order", [None, "<"])
def test_a_file_that_is_cut_anywhere_is_refused(order, tmp_path):
    data = SAMPLE.data(order)
    for length in range(len(data)):
        with pytest.raises(ptr.InputError, match=r"cut\.nl, (line|offset) \d+: "):
            ptr.read_nl(written(tmp_path / "cut.nl", data[:length]))


def mutated(data, rng):
    """With a few bytes, numbers or stretches changed."""
    numbers = [b"0", b"1", b"-1", b"3", b"54", b"64", b"2147483647", b"1e308", b"inf", b"1e-320"]
    for _ in range(rng.integers(1, 4)):
        first, kind = rng.integers(len(data)), rng.integers(5)
        last, new = first + 1, bytes([rng.choice([0, 1, 2, 3, 127, 255, rng.integers(256)])])
        if kind == 0:
            last, new = first + rng.integers(20), b""
        elif kind == 1:
            last, new = first, data[(start := rng.integers(len(data))) : start + rng.integers(30)]
        elif (
            kind < 4
            and data.startswith(b"g")
            and (found := re.compile(rb"[\d.]+").search(data, first))
        ):
            (first, last), new = found.span(), rng.choice(numbers + [b"%d" % rng.integers(80)] * 5)
        data = data[:first] + new + data[last:]
    return data


def fuzz(path, order, seed, count):
    """How many of the changed files could still be read."""
    rng, data, read = np.random.default_rng(seed), SAMPLE.data(order), 0
    for _ in range(count):
        try:
            with compiled(ptr.read_nl(written(path, mutated(data, rng)))) as problem:
                problem.hessian(
                    problem.start, 1.0, problem.constraint_vector, problem.hessian_matrix
                )
            read += 1
        except ptr.InputError:
            pass
    return read


@pytest.mark.parametrize("order", [None, "<", ">"])
@pytest.mark.parametrize("count", [100, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_damaged_file_is_read_or_refused(order, count, tmp_path):
    assert 0 < fuzz(tmp_path / "fuzz.nl", order, count, count) < count / 2
