import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxgp

CLEAN = {
    "P": np.array([[2.0, 1.0], [1.0, 4.0]]),
    "q": np.array([-6.0, -20.0]),
    "G": np.array([[1.0, 2.0]]),
    "h": np.array([4.0]),
    "lb": np.zeros(2),
    "ub": np.full(2, np.inf),
}
FORMS = {
    "lists": {name: array.tolist() for name, array in CLEAN.items()},
    "tuples of integers": {"P": ((2, 1), (1, 4)), "q": (-6, -20), "G": ((1, 2),), "h": (4,)},
    "integer arrays": {"P": CLEAN["P"].astype(int), "q": jnp.array([-6, -20])},
    "column order": {"P": np.asfortranarray(CLEAN["P"])},
    "sparse": {"P": scipy.sparse.csc_matrix(CLEAN["P"]), "G": scipy.sparse.coo_array(CLEAN["G"])},
    "columns": {"q": CLEAN["q"][:, None], "h": CLEAN["h"][:, None]},
    "one row": {"G": [1, 2], "h": 4},
    "scalar bounds": {"lb": 0, "ub": None},
    "huge bounds": {"ub": [1e20, 1e300]},
    "empty blocks": {"A": np.zeros((0, 2)), "b": []},
    "one triangle doubled": {"P": [[2, 2], [0, 4]]},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("ignore:P holds only")
def test_every_form_of_input_gives_the_same_answer(form):
    solution = jaxgp.solve_qp(**CLEAN | FORMS[form])
    assert solution.success and solution.x.dtype == np.float64
    np.testing.assert_allclose(solution.x, [0, 2], atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"q": np.ones(3)}, r"P has shape \(2, 2\).*q has shape \(3,\)"),
        ({"P": np.ones(2)}, r"P has shape \(2,\).*jnp.diag"),
        ({"P": None}, "solve_lp"),
        ({"h": np.ones(2)}, r"h has shape \(2,\).*G has shape \(1, 2\)"),
        ({"G": np.ones((1, 3))}, r"G has shape \(1, 3\).*q has shape \(2,\)"),
        ({"G": [[1, 2], [3]]}, "G is not a rectangular array"),
        ({"h": None}, "G was given without h"),
        ({"b": [1.0]}, "b was given without A"),
        ({"lb": np.zeros(3)}, r"lb has shape \(3,\)"),
        ({"q": np.array([1j, 0])}, "q is complex"),
        ({"q": ["a", "b"]}, "q must hold real numbers"),
        ({"q": np.ones((5, 2))}, r"q has shape \(5, 2\).*jax.vmap"),
        ({"P": np.ones((5, 2, 2))}, r"P has shape \(5, 2, 2\).*jax.vmap"),
        ({"x0": np.ones(3)}, r"x0 has shape \(3,\)"),
        ({"tol": -1.0}, "tol must be"),
        ({"max_steps": 1.5}, r"max_steps must be a Python int.*int\(\)"),
        ({"G": np.ones((2, 3)), "h": np.ones(3)}, "try the transpose"),
        ({"lb": [0, None]}, "lb holds None.*-inf"),
        ({"G": jaxgp.Box(0, 1), "h": None}, "given a set.*jaxgp.minimize"),
        ({"q": np.sum}, "q must hold real numbers.*order of the arguments"),
        ({"bounds": (0, 1)}, "solve_qp has no keyword 'bounds'.*lb="),
        ({"A_ub": [1, 2]}, "Pass G= and h=.*lb=0"),
        ({"max_iter": 5}, "Pass max_steps="),
        ({"warmstart": None}, "Did you mean 'warm_start'"),
        ({"colour": 1}, "It takes P, q, G"),
        ({"elastic": -1.0}, "elastic"),
        ({"solver": jaxgp.ADMM}, r"Pass an instance: solver=ADMM\(\)"),
        ({"solver": jaxgp.TwoMetric()}, "cannot solve a QP.*DualActiveSet"),
        ({"solver": "admm"}, "cannot solve a QP"),
        ({"solver": jaxgp.AffineScaling()}, "only LPs.*InteriorPoint"),
        ({"derivative": jaxgp.Unrolled()}, r"Unrolled\(\) cannot.*ADMM"),
        ({"warm_start": np.ones(2)}, "warm_start must be an earlier Solution"),
    ],
)
def test_a_mistake_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxgp.solve_qp(**CLEAN | change)


def test_a_traced_step_limit_is_told_to_be_static():
    with pytest.raises(TypeError, match="mark it static"):
        jax.jit(lambda steps: jaxgp.solve_lp([1.0], max_steps=steps))(3)


def test_a_huge_problem_is_refused_before_it_is_made_dense():
    huge = scipy.sparse.eye(10**6, format="csr")
    for build in (
        lambda: jaxgp.solve_qp(huge, np.ones(10**6), solver=jaxgp.ADMM()),
        lambda: jaxgp.solve_lp(np.ones(10**6), lb=0),
        lambda: jaxgp.solve_lp(huge),
        lambda: jaxgp.Polyhedron(huge, np.ones(10**6)).linear_form(np.ones(10**6)),
    ):
        with pytest.raises(ValueError, match="too large.*15,000 variables.*jaxgp.minimize"):
            build()


def test_the_dtype_follows_the_arrays():
    single = {"P": np.eye(2, dtype="float32"), "q": [1.0, 2.0], "lb": 0.0}
    shapes = jax.eval_shape(lambda: jaxgp.solve_qp(**single, history=True))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(shapes)} == {"float32", "int32"}


@pytest.mark.parametrize("form", [np.array, jnp.array, scipy.sparse.csc_array, np.ndarray.tolist])
@pytest.mark.parametrize(("side", "cut"), [("upper", np.triu), ("lower", np.tril)])
def test_one_triangle_of_P_gets_a_warning_at_the_callers_line(form, side, cut):
    P = form(cut(CLEAN["P"]))
    with pytest.warns(UserWarning, match=f"only its {side} triangle") as caught:
        solution = jaxgp.solve_qp(**CLEAN | {"P": P})
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_allclose(solution.x, [0, 2], atol=1e-9)


@pytest.mark.filterwarnings("error")
def test_a_diagonal_a_full_or_a_traced_P_gets_no_warning():
    solve = lambda P: jaxgp.solve_qp(**CLEAN | {"P": P})
    stored_zero = jaxgp.Sparse([2.0, 0.0, 4.0], [0, 0, 1], [0, 1, 1], (2, 2))
    assert all(solve(P).success for P in (np.eye(2), [[2, 1], [0.5, 4]], stored_zero))
    assert jax.eval_shape(solve, np.triu(CLEAN["P"])).x.shape == (2,)
