"""Each `published` preset beside its paper's own counts.

The counts depend on details that no paper gives in full, so they are compared as geometric means.
"""

from importlib.util import find_spec
from itertools import pairwise

import pytest

import ptr
from ptr import problems
from ptr.globalisation.barrier_update import BarrierUpdate
from ptr.linalg.backends import basis
from ptr.methods.barrier_trust_region import BarrierTrustRegion
from ptr.problems.cutest import S2mpj
from studies.scoring import lalee, lalee_runs
from studies.scoring.common import mean_ratio, read_table
from studies.scoring.runner import Setup, attempt
from studies.scoring.vardi import solve_row
from studies.scoring.vardi_problems import ROWS
from support.whole_problems import needs_mumps, published, solved

PUBLISHED = {"preset": "published"}
needs_cutest = pytest.mark.skipif(not find_spec("optiprofiler"), reason="needs the CUTEst problems")


def assert_alike(pairs, factor=1.3):
    assert 1 / factor < mean_ratio(pairs) < factor


def test_etr_is_sqp_as_published():
    etr, sqp = solved(published("hs77"), "etr"), solved(published("hs77"), "sqp", **PUBLISHED)
    assert [x.tolist() for x in etr.iterates.values()] == [
        x.tolist() for x in sqp.iterates.values()
    ]


@needs_cutest
@pytest.mark.slow
def test_etr_against_table_5_5():
    rows = [r for r in read_table("lalee.tsv") if (r["table"], r["column"]) == ("5.5", "exact")]
    outcomes = [lalee_runs.solve(row["problem"], lalee.settings(row)[0]) for row in rows]
    assert len(rows) == 28 and all(outcome.solved for outcome in outcomes)
    assert_alike([(o.functions, int(r["functions"])) for o, r in zip(outcomes, rows, strict=True)])


def test_heuristic_ii_saves_evaluations_on_dtoc6_as_in_table_5_4():
    counts = []
    for rule in ("heuristic", "simple"):
        with ptr.solve(problems.build("DTOC6", 101), "etr", penalty_rule=rule) as result:
            counts.append(result.function_evaluations)
    assert counts[0] < counts[1]


def test_heuristic_i_chooses_fewer_bases_than_always_as_in_table_5_3(monkeypatch):
    """On ORTHREGC the paper chooses 1, 4 and 15."""
    chosen, choose = [], basis.choose_basis
    monkeypatch.setattr(basis, "choose_basis", lambda j: chosen.append(rule) or choose(j))
    for rule in ("never", "heuristic", "always"):
        with ptr.solve(problems.build("ORTHREGC", 100), "etr", basis_change=rule) as result:
            assert result.success
    assert 1 == chosen.count("never") < chosen.count("heuristic") < chosen.count("always")


@pytest.mark.slow
def test_vardi_against_his_table():
    runs = [solve_row(row, "vardi", PUBLISHED) for row in ROWS]
    assert all(result.success for result, _, _ in runs)
    assert_alike([(run[1], row.functions) for run, row in zip(runs, ROWS, strict=True)])
    assert_alike([(run[2], row.gradients) for run, row in zip(runs, ROWS, strict=True)])


@needs_cutest
@needs_mumps
@pytest.mark.parametrize(
    ("method", "column"), [("filter-auglag", "functions"), ("auglag", "lancelot_functions")]
)
@pytest.mark.slow
def test_the_augmented_lagrangians_against_niu_and_yuans_tables(method, column):
    """Sartenaer gives no counts, but these tables have LANCELOT's."""
    rows = [r for r in read_table("niu-yuan.tsv") if r["name"][:2] in ("HS", "BT")]
    rows = [row for row in rows if row[column] != "F"]
    setup = Setup(method=method, options=PUBLISHED | {"max_it": "60"})
    runs = [(attempt((row["name"], ()), setup), int(row[column])) for row in rows]
    pairs = [(run["evaluations"], count) for run, count in runs if run["claimed"]]
    assert len(pairs) >= 0.9 * len(rows) > 35
    assert_alike(pairs)


@needs_cutest
@needs_mumps
@pytest.mark.slow
def test_interior_takes_no_more_trust_region_steps_than_in_table_1(monkeypatch):
    """The paper's share is 22.3% of the iterations, on a harder set that it does not list."""
    safeguarded, step, shares = [], BarrierTrustRegion.step, []
    monkeypatch.setattr(
        BarrierTrustRegion, "step", lambda *a, **k: safeguarded.append(1) or step(*a, **k)
    )
    for number in (*range(10, 25), *range(29, 38), *range(71, 77)):
        safeguarded.clear()
        arguments = S2mpj(f"HS{number}").arguments()
        result = ptr.minimize(method="interior", options=PUBLISHED | {"maxiter": 99}, **arguments)
        shares += [len(safeguarded) / result.nit] * result.success
    assert len(shares) >= 27
    assert 0 < sum(shares) / len(shares) < 0.223


@needs_mumps
def test_interior_divides_mu_by_5_or_100(monkeypatch):
    mus, update = [], BarrierUpdate.update
    monkeypatch.setattr(BarrierUpdate, "update", lambda s, *a: mus.append(s.mu) or update(s, *a))
    assert solved(published("hs71"), "interior", **PUBLISHED).success
    levels = sorted(set(mus), reverse=True)
    assert levels[0] == 0.1 and len(levels) > 3
    assert {round(a / b) for a, b in pairwise(levels[:-1])} <= {5, 100}
