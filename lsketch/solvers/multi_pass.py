"""Low-rank approximation in two or more passes. Choose it whenever A can be read twice."""

from lsketch.sketch.base import Sketch
from lsketch.sketch.basis import row_basis
from lsketch.sketch.matrix import Matrix
from lsketch.solvers import resident
from lsketch.solvers.factors import Factors, truncate


def multi_pass_svd(S: Sketch, A: Matrix, rank: int, passes: int) -> Factors:
    """The best rank-k approximation of A in row(SA), after `passes` − 2 half steps of subspace iteration.

    The result is always an orthogonal projection of A, so its squared error is ‖A‖² − Σs².
    """
    if A.device.type != "cpu" and rank <= S.shape[0] <= min(A.shape):
        return resident.multi_pass_svd(S, A, rank, passes)
    basis = row_basis(S.apply(A)).rows
    for _ in range(passes - 2):
        basis, A = row_basis(A.times(basis.T).T).rows, A.T
    factors = truncate(A.times(basis.T), basis, rank, A.dtype)
    return factors.transposed() if passes % 2 else factors
