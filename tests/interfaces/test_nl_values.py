"""What `read_nl` computes, against CasADi's reader and against Python."""

import numpy as np
import pytest
from mpi4py import MPI

import ptr
from ptr.interfaces.ampl import operators
from ptr.modelling.scalars import folding, shapes, shares
from ptr.modelling.splitting import meshes
from ptr.runtime.resources import Owner
from support.compiled_models import compiled, gather
from support.nl_files import (
    ABS,
    ADD,
    COS,
    DIV,
    EXP,
    IF,
    LOG,
    MEANINGS,
    MUL,
    NEG,
    POW,
    SIN,
    SQRT,
    SUB,
    SUM,
    Nl,
    chain,
    derivatives,
    written,
)  # fmt: skip

pytestmark = pytest.mark.mpi

SMALL, BIG, MIXED = (MUL, "v0", "v1"), (ADD, 1.5, (MUL, "v1", "v2")), (SUB, "v2", (SIN, "v0"))
TRUE, FALSE = (22, SMALL, BIG), (22, BIG, MIXED)
COUNT = (59, TRUE, FALSE, TRUE)
EVERY_OPERATOR = [
    *((op, SMALL) for op in (15, 16, *range(37, 48), 49, 50, 51, 53, 77)),
    (52, BIG),
    (ABS, (NEG, BIG)),
    *((op, *pair) for op in (0, 1, 2, 3, 4, 5, 6, 48) for pair in ((BIG, SMALL), (SMALL, BIG))),
    *((POW, BIG, e) for e in (0, 1, 2, 3, -1, 0.5, 2.7)),
    (76, BIG, 3), (78, 2, BIG), (POW, 2, MIXED), (DIV, 2, BIG), (DIV, BIG, 2), (MUL, BIG, BIG),
    *((op, SMALL, BIG, MIXED, 0.2) for op in (11, 12, 54)),
    *((MUL, BIG, (op, (MUL, 7, MIXED))) for op in (13, 14)),
    *((MUL, MIXED, (op, BIG, SMALL)) for op in (22, 23, 24, 28, 29, 30, 55)),
    *((MUL, MIXED, (op, BIG, 2)) for op in (56, 57, 58)),
    *((IF, (op, TRUE, FALSE), BIG, SMALL) for op in (20, 21, 70, 71, 73)),
    *((IF, (op, 1, COUNT), BIG, SMALL) for op in (62, 63, 66, 67, 68, 69)),
    (IF, (34, TRUE), BIG, SMALL), (IF, (72, FALSE, FALSE, TRUE), BIG, SMALL),
    (IF, "v0", BIG, SMALL), (MUL, BIG, (60, 2, COUNT, 3, 2)),
    *((64, -1, -0.5, 2, 0.1, 0.5, 1, 3, x) for x in (SMALL, BIG, (NEG, BIG))),
]  # fmt: skip


@pytest.fixture(params=["tape", "terms"])
def either_way(request, monkeypatch):
    if request.param == "terms":
        monkeypatch.setattr(shapes, "_FEWEST", 1)
        monkeypatch.setattr(shapes, "_MOST_TERMS", 10**6)
        monkeypatch.setattr(shares, "FEWEST_ADDENDS", 3)
        monkeypatch.setattr(meshes, "_FEWEST_NODES", 10)


def check_by_differences(nl, path, rng):
    """The file has one objective."""
    x, y = np.array(nl.start), rng.normal(size=len(nl.rows))
    f, g, c, jacobian, hessian = derivatives(ptr.read_nl(nl.write(path)), x, 1.0, y)
    np.testing.assert_allclose([*c, f], nl.values(x), rtol=1e-12, atol=1e-13)
    for _ in range(3):
        u, v = 1e-4 * rng.normal(size=(2, len(x))) / np.sqrt(len(x))
        slopes = (nl.values(x + u / 10) - nl.values(x - u / 10)) * 5
        np.testing.assert_allclose(np.r_[jacobian @ u, g @ u], slopes, rtol=1e-6, atol=1e-13)
        bend = sum(a * b * nl.values(x + a * u + b * v) for a in (1, -1) for b in (1, -1)) / 4
        assert u @ hessian @ v == pytest.approx(bend @ [*y, 1], rel=1e-4, abs=1e-13)


def test_every_operator(shared_path, either_way):
    assert set(np.flatnonzero(operators.tables()[0])) == MEANINGS.keys()
    nl = Nl([0.41, 0.73, 1.3], EVERY_OPERATOR, [(SUM, *EVERY_OPERATOR)])
    check_by_differences(nl, shared_path / "all.nl", np.random.default_rng(0))


def random_file(rng, variables=12, defined=8, rows=15):
    def expression(count, depth):
        if not depth or rng.random() < 0.15:
            return f"v{rng.integers(count)}" if rng.random() < 0.8 else round(rng.normal(), 2)
        a, b, c = (expression(count, depth - 1) for _ in range(3))
        return [
            (ADD, a, b), (SUB, a, b), (MUL, a, b), (MUL, a, a), (NEG, a), (SIN, a), (SUM, a, b, c),
            (DIV, a, (ADD, 2, (COS, b))), (POW, (EXP, (COS, a)), (SIN, b)), (POW, (SIN, a), 2),
            (MUL, 0.5, a),
        ][rng.integers(11)]  # fmt: skip

    def function(count):
        chosen = np.sort(rng.choice(variables, rng.integers(3), replace=False))
        return [expression(count, 3), {int(k): rng.normal() for k in chosen}]

    definitions = [function(variables + k) for k in range(defined)]
    functions = [function(variables + defined) for _ in range(rows + 1)]
    return Nl(rng.normal(size=variables).tolist(), functions[1:], functions[:1], definitions)


def by_casadi(path, x, sigma, y):
    casadi = pytest.importorskip("casadi")
    read = casadi.NlpBuilder()
    read.import_nl(str(path))
    variables, c = casadi.vertcat(*read.x), casadi.vertcat(*read.g)
    point = casadi.SX.sym("x", len(x))
    f, c = casadi.Function("both", [variables], [read.f, c])(point)
    hessian = casadi.hessian(sigma * f + casadi.dot(casadi.DM(y), c), point)[0]
    every = [f, casadi.gradient(f, point), c, casadi.jacobian(c, point), hessian]
    return [np.array(one) for one in casadi.Function("all", [point], every)(x)]


@pytest.mark.parametrize("seed", range(4))
def test_random_files_with_defined_variables_agree_with_casadi(seed, shared_path, either_way):
    rng = np.random.default_rng(seed)
    nl = random_file(rng)
    y = rng.normal(size=len(nl.rows))
    wanted = by_casadi(nl.write(shared_path / "text.nl"), nl.start, 0.7, y)
    model = ptr.read_nl(nl.write(shared_path / "own.nl", [None, "<", ">", None][seed]))
    for ours, theirs in zip(derivatives(model, nl.start, 0.7, y), wanted, strict=True):
        np.testing.assert_allclose(np.ravel(ours), theirs.ravel(), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("seed", range(2))
def test_auxiliary_variables_leave_the_derivatives_as_they_are(seed, shared_path, monkeypatch):
    monkeypatch.setattr(folding, "WIDEST", 2)
    monkeypatch.setattr(folding, "LONGEST_UNROLLED", 2)
    nl = random_file(rng := np.random.default_rng(seed))
    check_by_differences(nl, shared_path / "cut.nl", rng)
    assert ptr.read_nl(shared_path / "cut.nl")._share.depth > 1


@pytest.mark.slow
def test_a_file_from_pyomo_has_pyomos_values(shared_path):
    pyo, path = pytest.importorskip("pyomo.environ"), shared_path / "pyomo.nl"
    stated = pyo.ConcreteModel()
    x = stated.x = pyo.Var(range(4), initialize=lambda _, k: 0.3 + k / 7)
    shared = stated.shared = pyo.Expression(expr=pyo.atanh(x[0] * x[1]) + 2 * x[3] + 1)
    choice = pyo.Expr_if(pyo.inequality(0, x[2], 0.5), shared, abs(x[3] - 2) ** 1.5)
    bodies = [shared / x[2], x[1] + 3 * x[2], choice * shared, pyo.ceil(9 * x[0]) * pyo.log10(x[1])]
    stated.rows = pyo.Constraint(range(4), rule=lambda _, k: bodies[k] <= 0)
    stated.goal = pyo.Objective(expr=2**shared + x[2], sense=pyo.maximize)
    if MPI.COMM_WORLD.rank == 0:
        stated.write(str(path), io_options={"symbolic_solver_labels": True})
    MPI.COMM_WORLD.Barrier()
    model = ptr.read_nl(path)
    point = [stated.find_component(name).value for name in model.variable_names()]
    wanted = [pyo.value(stated.find_component(name).body) for name in model.constraint_names()]
    f, _, c, *_ = derivatives(model, point, 1.0, np.ones(4))
    assert [-f, *c] == pytest.approx([pyo.value(stated.goal), *wanted])


def test_a_branch_that_is_not_taken_may_be_undefined(shared_path, either_way):
    root = (IF, (29, "v0", 0), (MUL, "v1", (SQRT, "v0")), (MUL, "v0", "v1"))
    path = Nl([-2, 3], [root], [(SIN, root)]).write(shared_path / "branch.nl")
    _, g, c, jacobian, hessian = derivatives(ptr.read_nl(path), [-2, 3], 0.0, [1])
    assert (c, jacobian.tolist(), hessian.tolist()) == (-6, [[3, -2]], [[0, 1], [1, 0]])
    np.testing.assert_allclose(g, np.cos(-6) * np.array([3, -2]))


def test_an_undefined_slope_is_not_taken_for_zero(shared_path):
    path = Nl([0], [], [(MUL, (SQRT, "v0"), (SQRT, "v0"))]).write(shared_path / "root.nl")
    assert np.isnan(derivatives(ptr.read_nl(path), [0], 1.0, [])[1]).all()


def test_linear_rows_may_share_defined_variables(shared_path):
    nl = Nl([0, 0], [(ADD, "v2", -4), (SUB, "v2", (MUL, 4, "v0"))], [], [[0, {0: 1, 1: 3}]])
    model = ptr.read_nl(nl.write(shared_path / "linear.nl"))
    assert derivatives(model, [5, 6], 1.0, [1, 1])[3].tolist() == [[1, 3], [-3, 3]]


def hs71(**more):
    x = ["v0", "v1", "v2", "v3"]
    objective = [(MUL, (MUL, "v0", "v3"), (SUM, *x[:3])), {2: 1}]
    rows = [chain(MUL, x), (SUM, *((POW, one, 2) for one in x))]
    limits, bounds = {0: (25, None), 1: (40, 40)}, dict.fromkeys(range(4), (1, 5))
    return Nl([1, 5, 5, 1], rows, [objective], bounds=bounds, limits=limits, **more)


@pytest.mark.parametrize("order", [None, "<", ">"])
def test_results_are_in_the_files_order(order, shared_path):
    """Hock and Schittkowski's problem 71."""
    model = ptr.read_nl(hs71().write(shared_path / "hs71.nl", order))
    with ptr.solve(model) as result:
        assert result.objective == pytest.approx(17.0140173)
        for x in (result[model.x], gather(result.x)):
            np.testing.assert_allclose(x, [1, 4.7429994, 3.8211503, 1.3794082], rtol=1e-5)
        for y in (result.multiplier(model.constraints), gather(result.multipliers)):
            np.testing.assert_allclose(y, [-0.5522937, 0.1614686], rtol=1e-4)
        np.testing.assert_allclose(result.multiplier(model.x), [-1.0878712, 0, 0, 0], atol=1e-4)
        np.testing.assert_allclose(result[model.constraints], [25, 40], rtol=1e-5)
        where, own = result.local(model.x)
        assert (result[model.x][where] == own).all()
        with ptr.solve(model, start=result) as again:
            assert again.success and again.iterations < result.iterations


def test_the_objective_may_be_maximised_one_of_several_or_absent(shared_path):
    goals = [(SUB, 3, (POW, (SUB, "v0", 2), 2)), [(POW, "v0", 2), {0: 2}]]
    nl = Nl([0, 5], [[0, {0: 1, 1: -1}]], goals, maximise=(0,), bounds={1: (None, 1)})
    path = nl.write(shared_path / "goals.nl")
    for number, value, x in ((0, 2, 1), (1, -1, -1)):
        model = ptr.read_nl(path.with_suffix(""), objective=number)
        with ptr.solve(model) as result:
            assert model.maximize == (number == 0)
            assert [result.objective, *result[model.x]] == pytest.approx([value, x, x], abs=1e-5)
    nl.objectives = []
    for model in (ptr.read_nl(path, objective=None), ptr.read_nl(nl.write(path))):
        with ptr.solve(model) as result:
            assert result.success and result.objective == 0 and model.objective is None
    with pytest.raises(ptr.InputError, match="has 0 objectives"):
        ptr.read_nl(path, objective=1)


def test_a_fixed_variable_keeps_its_place_and_has_a_multiplier(shared_path):
    nl = Nl([0, 0], [], [(POW, (SUB, "v1", (MUL, 2, "v0")), 2)], bounds={0: (3, 3), 1: (0, 5)})
    with ptr.solve(ptr.read_nl(nl.write(shared_path / "fixed.nl"))) as result:
        assert gather(result.x) == pytest.approx([3, 5], abs=1e-5)
        assert gather(result.bound_multipliers) == pytest.approx([-4, 2], abs=1e-4)


def test_a_fixed_variable_may_sit_where_a_slope_is_undefined(shared_path):
    """A tank that starts empty."""
    rows = [[(ADD, (SQRT, "v0"), (POW, "v2", 2)), {1: -1}]]
    nl = Nl([1, 0, 1], rows, [(POW, "v1", 2)], bounds={0: (0, 0), 2: (3, 3)})
    with ptr.solve(ptr.read_nl(nl.write(shared_path / "tank.nl"))) as result:
        assert gather(result.x) == pytest.approx([0, 9, 3])
        assert gather(result.bound_multipliers)[2] == pytest.approx(-108)


def test_a_checkpoint_goes_on_with_fewer_ranks(shared_path, either_way):
    path, folder = hs71().write(shared_path / "hs71.nl"), shared_path / "saved"
    with ptr.solve(ptr.read_nl(path), max_it=3, checkpoint=folder) as stopped:
        assert stopped.status == "iteration_limit"
    with ptr.solve(ptr.read_nl(path, MPI.COMM_SELF), restart=folder) as result:
        assert result.success and result.objective == pytest.approx(17.0140173)


@pytest.mark.parametrize("order", [None, ">"])
def test_suffixes_and_the_multipliers_starts(order, shared_path):
    suffixes = [(4, "scaling_factor", {1: 0.25}), (5, "scaling_factor", {0: 0.1}), (0, "n", {3: 7})]
    nl = hs71(suffixes=suffixes, duals={0: 0.55, 1: -0.16})
    model = ptr.read_nl(nl.write(shared_path / "more.nl", order))
    assert model.suffix("n").tolist() == [0, 0, 0, 7] and model.suffix("n", "constraints") is None
    assert model.header.options == (1, 1, 0)
    with compiled(model) as problem, Owner() as owner:
        scales = [
            MPI.COMM_WORLD.allreduce(s.sum()) for s in (problem.x_scale, problem.constraint_scale)
        ]
        y = owner.keep(problem._exported(problem._imported(None, None, owner)[1], rows=True))
        assert (scales, gather(y).tolist()) == ([4, 10], [-0.55, 0.16])
    with ptr.solve(model) as result:
        assert result.objective == pytest.approx(17.0140173)


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.rstrip().encode("utf-16"),
        lambda text: text.encode("cp1252"),
    ],
)
def test_messages_use_the_names_beside_the_file(encode, shared_path):
    path = Nl([1, -1], [(EXP, "v0"), (LOG, "v1")], [0]).write(shared_path / "named.nl")
    written(path.with_suffix(".col"), encode("flow['é']\nlevel\n"))
    written(path.with_suffix(".row"), encode("mass\nénergie[1, 2]\ncost\n"))
    model = ptr.read_nl(path)
    assert model.variable_names() == ["flow['é']", "level"]
    assert model.constraint_names() == ["mass", "énergie[1, 2]"]
    with pytest.raises(ptr.InputError, match=r"énergie\[1, 2\]"):
        ptr.solve(model)
    written(path.with_suffix(".col"), b"one\n")
    with pytest.raises(ptr.InputError, match=r"named\.col has 1 names"):
        ptr.read_nl(path)


def test_like_rows_are_one_term_and_each_rank_keeps_its_share(shared_path):
    """A chain x[k + 1] = x[k] + sin(x[k]) / (k + 2), whose variables are shuffled."""
    n, comm = 600, MPI.COMM_WORLD
    place = np.random.default_rng(0).permutation(n).tolist()
    rows = [
        [(DIV, (SIN, f"v{place[k]}"), k + 2), {place[k]: 1, place[k + 1]: -1}] for k in range(n - 1)
    ]
    nl = Nl([1] * n, rows, [(POW, (SUB, f"v{place[0]}", 0.5), 2)])
    model = ptr.read_nl(nl.write(shared_path / "chain.nl"))
    with compiled(model) as problem:
        evaluation = problem.elements()[0]
        assert len(evaluation.shares) == 2 and len(evaluation.workspace.foreign) <= 2
        assert sum(share.term.rows.size for share in evaluation.shares) <= 3 * n / comm.size + 6
    wanted = [0.5]
    for k in range(n - 1):
        wanted.append(wanted[-1] + np.sin(wanted[-1]) / (k + 2))
    for hessian in ("exact", "partitioned-sr1"):
        with ptr.solve(model, hessian=hessian) as result:
            np.testing.assert_allclose(result[model.x][place], wanted, atol=1e-4)


def test_a_function_of_a_huge_sum_stays_sparse(shared_path):
    n = 1500
    x = [f"v{k}" for k in range(n)]
    sphere = (SQRT, chain(ADD, [(POW, one, 2) for one in x]))
    nl = Nl([0.1] * n, [sphere], [(POW, (SUB, (SUM, *x), 100), 2)], limits={0: (1, 1)})
    model = ptr.read_nl(nl.write(shared_path / "sums.nl"))
    with compiled(model) as problem:
        assert problem.hessian_matrix.getInfo()["nz_used"] <= n + 2
    with ptr.solve(model) as result:
        np.testing.assert_allclose(result[model.x], n**-0.5, rtol=1e-5)


def test_nesting_and_chains_of_definitions_may_be_deep(shared_path):
    depth, nested = 20_000, "v0"
    for _ in range(depth):
        nested = (SIN, nested)
    defined = [(SIN, f"v{k}") for k in range(depth)]
    nl = Nl([1], [nested], [f"v{depth}"], defined)
    f, g, c, jacobian, _ = derivatives(ptr.read_nl(nl.write(shared_path / "deep.nl")), [1], 1, [1])
    x, slope = 1.0, 1.0
    for _ in range(depth):
        x, slope = np.sin(x), slope * np.cos(x)
    assert [f, *c, *g, *jacobian[0]] == pytest.approx([x, x, slope, slope])


def test_a_recurrence_in_every_row_has_few_nonzeros(shared_path):
    n = 1000
    defined = [[(SIN, f"v{n + k - 1}") if k else 0, {k: 1}] for k in range(n)]
    nl = Nl([0.1] * n, [f"v{n + k}" for k in range(n)], [], defined)
    with compiled(ptr.read_nl(nl.write(shared_path / "recurrence.nl"))) as problem:
        assert problem.jacobian_matrix.getInfo()["nz_used"] < 40 * n
        problem.constraints(problem.start, c := problem.constraint_vector)
        seen = problem._exported(c, rows=True)
        np.testing.assert_allclose(gather(seen), nl.values(nl.start))
        seen.destroy()
