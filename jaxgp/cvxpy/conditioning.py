"""Whether squares can be multiplied out at the cost of at most half of the digits.

Then the check of the QP is as good as one on the model.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from jaxgp.core.arrays import diagonal
from jaxgp.cvxpy.parametric import Parametric
from jaxgp.cvxpy.squares import Square
from jaxgp.linalg import dense


def is_exact(square: Square) -> bool:
    """Whether each term of the square holds one variable, so that forming it adds nothing up."""
    M, m, W = square[:3]
    is_single = np.bincount(M.places() // M.shape[1]).max(initial=0) <= 1
    return not len(W.rows) or (is_single and (not len(m.rows) or (W.rows == W.columns).all()))


def is_safe(P: Parametric, squares: list[Square], dtype: np.dtype) -> bool:
    """Whether that is known for all values of the parameters."""
    if all(map(is_exact, squares)):
        return True
    is_known = lambda square: square.M.is_constant and square.W.is_constant
    if not all(is_known(square) or is_exact(square) for square in squares):
        return False
    # What is left out is semidefinite, and either diagonal or the user's own.
    hessian = P.constant() if P.is_constant else sp.csr_array(P.shape)
    for M, _, W, *_ in filter(is_known, squares):
        hessian = hessian + M.constant().T @ W.constant() @ M.constant()
    entries = hessian.diagonal()
    return _is_definite(hessian + sp.diags_array(np.where(entries, -_margin(dtype) * entries, 1)))


def is_well_conditioned(hessian: jax.Array) -> jax.Array:
    """Whether that holds for the dense Hessian that forming gave."""
    entries = diagonal(hessian)
    shift = jnp.where(entries == 0, 1, -_margin(hessian.dtype) * entries)
    return dense.is_definite(hessian + jnp.diag(shift))


def _margin(dtype: np.dtype) -> float:
    """The least eigenvalue allowed in the nonzero rows, once their diagonal is scaled to one."""
    return float(np.finfo(dtype).eps) ** 0.5


def _is_definite(matrix: sp.sparray) -> bool:
    try:
        # With pivots taken from the diagonal, their signs are those of the eigenvalues.
        factors = splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
