"""`Sparse`, `Operator`, and the conversion of other libraries' sparse matrices."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import jaxgp
from jaxgp.linalg.structured import Operator, Sparse, as_structured

MATRIX = np.array([[1.0, 0, 2, 0], [0, 0, 0, 0], [0, 3, 4, 5]])
JAX_FORMS = {
    "BCOO": lambda: BCOO.fromdense(MATRIX),
    "padded": lambda: BCOO.fromdense(MATRIX, nse=8),
    "by rows": lambda: BCOO.fromdense(MATRIX, n_batch=1),
    "dense rows": lambda: BCOO.fromdense(MATRIX, n_dense=1),
    "BCSR": lambda: BCSR.fromdense(MATRIX, nse=8),
}


@pytest.mark.parametrize("form", ["coo", "csr", "csc", "bsr", "dia", "dok", "lil"])
@pytest.mark.parametrize("kind", [sparse.coo_array, sparse.coo_matrix])
def test_every_format_of_scipy_is_read(kind, form):
    np.testing.assert_array_equal(as_structured("G", kind(MATRIX).asformat(form)).todense(), MATRIX)


@pytest.mark.parametrize("form", JAX_FORMS)
def test_a_matrix_of_jax_keeps_its_pattern_unless_that_is_traced(form):
    matrix = JAX_FORMS[form]()
    closed_over = jax.jit(lambda: as_structured("G", matrix))()
    passed = jax.jit(lambda matrix: as_structured("G", matrix))(matrix)
    assert closed_over.pattern and not passed.pattern
    for read in (closed_over, passed):
        np.testing.assert_array_equal(read.todense(), MATRIX)


def test_repeated_entries_add_up_and_only_the_values_are_leaves():
    matrix = Sparse([1.0, 2.0, 4.0], [0, 0, 1], [1, 1, 0], (2, 2))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(matrix)).todense(), [[0, 3], [4, 0]])
    gradient = jax.grad(lambda matrix: matrix.todense()[0, 1])(matrix)
    np.testing.assert_array_equal(gradient.values, [1, 1, 0])
    same, other = (Sparse(np.zeros(3), [0, 0, last], [1, 1, 0], (2, 2)) for last in (1, 0))
    assert jax.tree.structure(same) == jax.tree.structure(matrix) != jax.tree.structure(other)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: Sparse([1.0, 2.0], [0], [0], (2, 2)), ValueError, r"values.*\(2,\), \(1,\)"),
        (lambda: Sparse([1.0], [0], [0, 1], (2, 2)), ValueError, "columns.*one length"),
        (lambda: Sparse([1.0], [2], [0], (2, 3)), ValueError, "rows holds 2.*out of range"),
        (lambda: Sparse([1.0], [0], [-1], (2, 3)), ValueError, "columns holds -1"),
        (lambda: Sparse([1.0], [0.5], [0], (2, 2)), TypeError, "rows must hold integers"),
        (lambda: Sparse([1.0], [[0]], [0], (2, 2)), ValueError, "rows.*must be a vector"),
        (lambda: Sparse([1j], [0], [0], (2, 2)), TypeError, "values is complex"),
        (lambda: Sparse([1.0], [0], [0], 2), ValueError, "shape must be two"),
        (lambda: Operator(jnp.eye(2), (2, 2)), TypeError, "matvec must be a function"),
        (lambda: Operator(jnp.cumsum, (2, -2)), ValueError, "shape must be two"),
        (lambda: as_structured("G", Sparse([[1.0]], [0], [0], (2, 2))), ValueError, "G.*vmap"),
    ],
)
def test_a_bad_matrix_is_refused(build, error, words):
    with pytest.raises(error, match=words):
        build()


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_negative_index_of_jax_counts_from_the_end(wrap):
    indices = jnp.array([[-1, 0], [0, -2], [-3, -4], [2, -4], [3, -1]], jnp.int8)
    matrix = BCOO((jnp.arange(1.0, 6), indices), shape=(3, 4))
    found = wrap(lambda matrix: as_structured("G", matrix).todense())(matrix)
    np.testing.assert_array_equal(found, [[3, 0, 2, 0], [0, 0, 0, 0], [5, 0, 0, 0]])


@pytest.mark.parametrize(
    "call",
    [
        lambda M: jaxgp.solve_qp(M, np.ones(2)),
        lambda M: jaxgp.solve_lp(np.ones(2), M, np.ones(2)),
        lambda M: jaxgp.solve_lp(np.ones(2), within=[(jaxgp.L2Ball(), M, np.ones(2))]),
        lambda M: jaxgp.Polyhedron(M, np.ones(2)).project(np.ones(2)),
    ],
)
def test_an_operator_of_scipy_is_refused_with_the_remedy(call):
    with pytest.raises(TypeError, match=r"LinearOperator.*jaxgp.Operator\(matvec, \(2, 2\)\)"):
        call(aslinearoperator(np.eye(2)))
