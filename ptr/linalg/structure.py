"""The facts about a Jacobian by which a back end is chosen."""

import math

import numpy as np

from ptr.linalg.backends.basis import is_square
from ptr.linalg.backends.normal import has_dense_columns
from ptr.model.nlp import Nlp
from ptr.runtime.matrices import has_entries, is_assembled
from ptr.runtime.resources import Owner
from ptr.runtime.shared_rows import sparse_part
from ptr.runtime.sparsity import row_lengths
from ptr.runtime.vectors import maxima, sums

_USUAL_ROW_SUM, _ROW_SUM_SPREAD = 0.4, 0.61  # of the diagonal: from just below 0 to just above 1
_HEAVIEST = 1.75  # of the diagonal: the other entries' sizes in a row of quadratic elements
_SAMPLED_ROWS = 500  # PETSc sums no sizes by row, so rows are read one by one
_DENSE_ROW = 10  # times the root of the number of variables, as in AMD
_MOST_ROWS = 0.9  # boundary conditions may take the others


def is_small(nlp: Nlp) -> bool:
    """Whether an SVD of the Jacobian takes no longer than a sparse solver's overhead."""
    n, m, sizes = nlp.n, nlp.m, nlp.run.thresholds
    return n * m * min(n, m) <= sizes.dense_work and max(n, m) <= sizes.dense_jacobian


class Structure:
    """Every fact is the same on all ranks. The properties read entries, and are collective.

    Attributes:
        euclidean: Whether there is no inner product.
        plain: Whether J is assembled and there is no inner product.
        factorable: Whether J and any inner product are assembled.
        pde: Whether the problem gives its states, or a preconditioner for a square J.
        separate_basis: Whether the option `null_space` asks for a basis beside the back end.
        too_large_to_factor: Whether every rank would factor more than it can afford.
    """

    def __init__(self, nlp: Nlp) -> None:
        """Collective."""
        run, self.nlp, self.n, self.m = nlp.run, nlp, nlp.n, nlp.m
        self.small, self.square = is_small(nlp), is_square(nlp)
        self.assembled, self.euclidean = has_entries(nlp.jacobian), nlp.metric is None
        self.plain = self.assembled and self.euclidean
        self.factorable = self.assembled and (nlp.metric is None or is_assembled(nlp.metric))
        self.pde = nlp.states is not None or (self.square and nlp.preconditioner is not None)
        self.separate_basis = run.options.null_space != "backend"
        self.too_large_to_factor = (
            not run.has("mumps") and nlp.m > run.thresholds.redundant_factorisation
        )

    @property
    def dense_columns(self) -> bool:
        return has_dense_columns(self.nlp.jacobian)

    @property
    def bordered(self) -> bool:
        """Whether J has dense columns, or dense rows, which would make J J' no band."""
        longest = maxima(self.nlp.run.comm, [row_lengths(self.nlp.jacobian).max(initial=0)])[0]
        return bool(longest > _DENSE_ROW * math.sqrt(self.n)) or self.dense_columns

    @property
    def elliptic(self) -> bool:
        """Whether a square Jacobian's diagonal has one sign and roughly dominates its rows."""
        nlp, jacobian = self.nlp, sparse_part(self.nlp.jacobian)
        with Owner() as owner:
            diagonal, row_sums = owner.new_vector(nlp.rows), owner.new_vector(nlp.rows)
            jacobian.getDiagonal(diagonal)
            jacobian.getRowSum(row_sums)
            entries = diagonal.array_r
            ratios = row_sums.array_r / np.where(entries == 0, np.nan, entries)
            dominated = np.count_nonzero(np.abs(ratios - _USUAL_ROW_SUM) < _ROW_SUM_SPREAD)
            negative, dominated = sums(nlp.run.comm, [np.count_nonzero(entries < 0), dominated])
        return bool(negative in (0, nlp.m) and dominated > _MOST_ROWS * nlp.m) and self._is_light()

    def _is_light(self) -> bool:
        """Whether the rows' small sums come from small entries, and not from cancellation."""
        jacobian, light = sparse_part(self.nlp.jacobian), 0
        first, last = jacobian.getOwnershipRange()
        sample = np.random.default_rng(0).integers(self.m, size=_SAMPLED_ROWS)
        for row in sample[(first <= sample) & (sample < last)]:
            columns, values = jacobian.getRow(row)
            sizes, own = np.abs(values), columns == row
            light += sizes[~own].sum() <= _HEAVIEST * sizes[own].sum()
        return bool(sums(self.nlp.run.comm, [light])[0] > _MOST_ROWS * _SAMPLED_ROWS)
