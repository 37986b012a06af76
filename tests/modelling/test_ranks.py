"""Models that differ between ranks are refused, and those that differ by rounding error are not."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse  # noqa: F401

import ptr
from ptr.modelling import statement

COMM = MPI.COMM_WORLD
pytestmark = [pytest.mark.mpi, pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")]
ODD = int(COMM.rank == COMM.size - 1)
RAMP = np.linspace(1, 2, 6)


def base():
    model = ptr.Model()
    x = model.variables(6, name="x")
    model.minimize(ptr.sum((x - RAMP) ** 2))
    return model, x


def refusal(model, run=ptr.solve):
    with pytest.raises(ptr.InputError, match="different models") as caught:
        run(model)
    text = str(caught.value)
    assert COMM.allgather(text) == [text] * COMM.size
    return text


@pytest.mark.parametrize(
    "body",
    [
        "x - (RAMP + 1e-9 * ODD * (RAMP == 2))",
        "x + 2 + ODD",
        "[np.sin, np.cos][ODD](x)",
        "x[ODD : ODD + 3]",
        "x[[0, 1, 2 + ODD]]",
        "sparse.eye(6, k=ODD) @ x",
        "(1.5 + ODD) * sparse.eye(6) @ x",
        "m.scatter_add(3, [0, 0, 1, 1, 2, 2 - ODD], x)",
        "x[:4].reshape(2, 2).sum(ODD)",
        "x[:4].reshape(2, 2) - m.index((2, 2))[ODD]",
        "np.concatenate([x[:4].reshape(2, 2)] * 2, ODD).ravel()",
        "x - [np.cumsum, np.cumprod][ODD](m.index(6))",
        "ptr.Table(RAMP, RAMP + ODD)(x)",
        "x - np.interp(m.index(6), RAMP, RAMP + ODD)",
        "x ** (1 + 2e-16 * ODD)",
        "(a := m.data(2.0)) * x[0] + (b := m.data(3.0)) * x[1] + [a, b][ODD] * x[2]",
    ],
)
def test_a_constraint_that_differs_is_named_alone(body):
    model, x = base()
    model.subject_to(x[0] <= 9, name="fine")
    model.subject_to(eval(body, globals() | {"m": model, "x": x}) <= 7, name="odd")
    model.subject_to(x[1] <= 9, name="fine")
    text = refusal(model)
    assert f"constraint odd differs between rank 0 and rank {COMM.size - 1}" in text
    assert text.count("differs") == 1


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("ODD and m.fix(x[-1], 0)", "a bound or fixed value of variable x"),
        ("m.bound(x, **{['lower', 'upper'][ODD]: 1})", "a bound or fixed value of variable x"),
        ("m.fix(x[[ODD]], 0)", "a bound or fixed value of variable x"),
        ("m.bound(x, lower=m.index(6), upper=9 - 8 * ODD)", "a bound or fixed value"),
        ("m.start(x, [1, np.nan][ODD])", "the start of variable x"),
        ("m.inner_product(x, 1 + ODD)", "the inner product of variable x"),
        ("m.variables(name='z', scale=1 + ODD)", "the scale of variable z"),
        ("m.variables(1 + ODD, name='z')", "variable z"),
        ("m.variables(name='z', state=ODD)", "variable z"),
        ("[m.variables(name=name) for name in ['ab', 'ba'][ODD]]", "the list of variables"),
        ("[m.minimize, m.maximize][ODD](x[0] ** 2)", "minimize or maximize"),
        ("m.minimize(ptr.sum((x - np.random.default_rng(ODD).normal(size=6)) ** 2))", "objective"),
        ("ODD or m.subject_to(x <= 1)", "constraint c0"),
        ("m.subject_to([x <= 1, x >= 1][ODD])", "constraint c0"),
        ("m.subject_to(x <= 1, scale=1 + ODD)", "the scale of constraint c0"),
    ],
)
def test_any_other_difference_is_named(line, named):
    model, x = base()
    eval(line, globals() | {"m": model, "x": x})
    assert named in refusal(model)


def test_a_model_may_be_empty_or_lack_its_objective_on_some_ranks():
    model = ptr.Model()
    if COMM.rank == 0:
        x = model.variables(name="x")
    assert "variable x" in refusal(model, ptr.check_derivatives)
    if COMM.rank > 0:
        x = model.variables(name="x")
    else:
        model.minimize(x**2)
    assert "the objective" in refusal(model)


def test_a_parameter_is_compared_at_each_solve_and_rounding_error_passes():
    model, x = base()
    target = model.parameter(RAMP * (1 + 1e-15 * COMM.rank), name="target")
    model.minimize(ptr.sum((x - target) ** 2))
    model.subject_to(x >= np.r_[1e-16 * COMM.rank, RAMP[1:] / 2])
    if COMM.rank == 0:
        _ = np.sin(x * target)  # not part of the model
    with ptr.solve(model) as result:
        np.testing.assert_allclose(result[x], RAMP, atol=1e-5)
    target.value = RAMP + ODD
    text = refusal(model)
    assert "parameter target" in text and "2.0 in place of 1.0" in text and "objective" not in text


def test_each_rank_may_map_its_own_copy_of_a_file_and_reads_a_sample(tmp_path):
    values, path = np.arange(10.0**5), tmp_path / f"{COMM.rank}.npy"
    for shift in (0, ODD):
        np.save(path, values + shift)
        model, x = base()
        data = model.data(path)
        model.minimize(ptr.sum((x - data[:6]) ** 2))
        if not COMM.allreduce(shift):
            with ptr.solve(model) as result:
                np.testing.assert_allclose(result[x], values[:6], atol=1e-6)
    assert "the objective" in refusal(model)
    for mapped in (data, model.parameter(data)):
        assert statement._compared(mapped.values).size < values.size / 5
