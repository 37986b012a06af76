"""Structures that must, or must not, get a back end."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from ptr.linalg.backends.normal import has_dense_columns
from ptr.linalg.backends.substructure import Substructured
from ptr.linalg.selection import Fallbacks, candidates
from ptr.runtime.thresholds import Thresholds
from support.whole_problems import WORLD, bench, chain, nearest

pytestmark = pytest.mark.mpi


def posed(jacobian, **options):
    return bench(nearest(np.zeros(jacobian.shape[1]), jacobian), **options)


def with_column(jacobian, every):
    column = sparse.csr_matrix(1.0 * (np.arange(jacobian.shape[0])[:, None] % every == 0))
    return sparse.hstack([jacobian, column]).tocsr()


@pytest.mark.parametrize(
    ("m", "every", "dense"), [(10**6, 60, True), (120, 1, False), (180, 1, True), (9000, 30, False)]
)
def test_a_dense_column_is_found_at_any_size_and_on_any_ranks(m, every, dense):
    with posed(with_column(chain(m, m + 1), every)) as made:
        assert has_dense_columns(made.nlp.jacobian) == dense


def test_a_column_that_every_rank_uses_is_not_substructured():
    scenarios = sparse.block_diag([chain(30, 40)] * WORLD.size)
    with posed(with_column(scenarios, 6)) as made:
        suits = made.keep(Substructured(made.nlp.run)).analyse(made.nlp.jacobian)
        assert suits == (WORLD.size <= 2)


@pytest.mark.parametrize("large", [False, True])
def test_without_mumps_one_switch_leads_from_cholesky_to_cg(large):
    unbanded = sparse.eye(400, 1200) + sparse.random(400, 1200, 0.004, random_state=0)
    with posed(unbanded.tocsr(), hide_packages="mumps") as made:
        made.nlp.run.thresholds = replace(Thresholds(), redundant_factorisation=400 - large)
        assert candidates(made.nlp, "auto") == ["cholesky", "cg" if large else "augmented"]
        backend = made.keep(Fallbacks(made.nlp))
        backend.prepare(made.nlp.jacobian)
        assert backend.choice == ("cg" if large and WORLD.size > 1 else "cholesky")


@pytest.mark.parametrize(
    ("stencil", "elliptic"),
    [
        ((-1, 2, -1), True),
        ((1, -2, 1), True),
        ((-3, 4, -1), True),
        ((1, -16, 30, -16, 1), True),
        ((100, 1, -100.5), False),
        ((1, 1, -1), False),
    ],
)
def test_multigrid_needs_a_diagonal_that_dominates_in_size(stencil, elliptic):
    offsets = np.arange(len(stencil)) - len(stencil) // 2
    with posed(sparse.diags(np.array(stencil, float), offsets, (1200, 1200)).tocsr()) as made:
        assert (candidates(made.nlp, "auto")[0] == "multigrid") == elliptic
