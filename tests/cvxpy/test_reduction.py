"""What a layer makes of a model. Clarabel stands in for `solve_qp`, so little is compiled."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgp
from jaxgp.cvxpy import Layer
from jaxgp.cvxpy import solve as solve_module
from jaxgp.cvxpy.parametric import times
from tests.cvxpy.models import MODELS

TIGHT = {"solver": "CLARABEL", "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")


def in_cone(cone, s):
    """The constraint that each row of `s` lies in a cone."""
    if isinstance(cone, jaxgp.SecondOrderCone):
        return cp.SOC(s[:, 0], s[:, 1:], axis=1)
    if isinstance(cone, jaxgp.PSDCone):
        order = round(s.shape[1] ** 0.5)
        return cp.reshape(s, (order, order), "C") >> 0
    return (
        cp.ExpCone(*s.T)
        if isinstance(cone, jaxgp.ExponentialCone)
        else cp.PowCone3D(*s.T, cone.alpha)
    )


def clarabel(P, q, G=None, h=None, A=None, b=None, lb=None, ub=None, within=()):
    dense = lambda M: np.asarray(M.todense() if isinstance(M, jaxgp.Sparse) else M)
    x = cp.Variable(len(q))
    cost = q @ x + (0 if P is None else cp.quad_form(x, sp.csc_array(dense(P)), True) / 2)
    rows = [None if G is None else dense(G) @ x <= h, None if A is None else dense(A) @ x == b]
    limits = [np.full(len(q), far) if v is None else v for v, far in ((lb, -1e3), (ub, 1e3))]
    rows += [x >= limits[0].clip(-1e3), x <= limits[1].clip(max=1e3)]
    points = [cp.Variable(g.shape) for _, _, g in within]
    for (cone, F, g), s in zip(within, points, strict=True):
        rows += [dense(F).reshape(g.size, -1) @ x + g.ravel() == cp.vec(s, "C"), in_cone(cone, s)]
    value = cp.Problem(cp.Minimize(cost), [row for row in rows if row is not None]).solve(**TIGHT)
    ineq, eq = (np.zeros(0) if row is None else row.dual_value for row in rows[:2])
    multipliers = jaxgp.Multipliers(ineq, eq, rows[3].dual_value - rows[2].dual_value)
    solution = jaxgp.Solution(x.value, np.float64(value), np.int32(0), 0, 0.0, multipliers)
    return with_cones(solution, tuple(row.dual_value for row in rows[4::2]))


def with_cones(solution, multipliers):
    certificate = jaxgp.Certificate(*solution.multipliers, solution.x)
    return solution.replace(set_multipliers=multipliers, certificate=certificate)


def values_of(problem):
    return [p.value.toarray() if sp.issparse(p.value) else p.value for p in problem.parameters()]


@pytest.fixture
def calls(monkeypatch):
    """The arguments that layers pass on. Clarabel solves them on the host."""
    seen = []

    def solve(P, q, **keywords):
        names = ("G", "h", "A", "b", "lb", "ub", "within")
        data = {"P": P, "q": q} | {name: keywords[name] for name in names if name in keywords}
        seen.append(data)
        zeros = lambda name: np.zeros(len(data.get(name, ())))
        multipliers = jaxgp.Multipliers(zeros("h"), zeros("b"), zeros("q"))
        like = jaxgp.Solution(zeros("q"), np.float64(0), np.int32(0), 0, 0.0, multipliers)
        like = with_cones(like, tuple(g.ravel() for *_, g in data.get("within", ())))
        like = jax.eval_shape(lambda: like)

        def on_host(data):
            with jax.enable_x64(True):
                return clarabel(**jax.tree.map(np.asarray, data))

        return jax.pure_callback(on_host, like, data, vmap_method="sequential")

    monkeypatch.setattr(solve_module, "solve_qp", solve)
    monkeypatch.setattr(solve_module, "solve_lp", lambda q, **rest: solve(None, q, **rest))
    return seen


@pytest.mark.parametrize("name", MODELS)
def test_variables_duals_and_value_are_those_of_cvxpy(name, calls):
    everything = lambda p: p.variables() + [v for c in p.constraints for v in c.dual_variables]
    problem, gp = MODELS[name](0), name == "geometric"
    layer = Layer(problem, problem.parameters(), everything(problem), gp=gp)
    rng = np.random.default_rng(0)
    for _ in range(2):
        solution = layer.solve(*values_of(problem))
        assert solution.value == pytest.approx(problem.solve(gp=gp, **TIGHT), abs=1e-6)
        for found, variable in zip(solution.x, everything(problem), strict=True):
            wanted = variable.value.toarray() if sp.issparse(variable.value) else variable.value
            assert found.shape == variable.shape
            np.testing.assert_allclose(found, np.reshape(wanted, found.shape), atol=5e-4)
        for parameter in problem.parameters():
            if not parameter.sparse_idx:
                parameter.value = parameter.value * rng.uniform(0.8, 1.2)


def shapes_in(name, calls):
    problem = MODELS[name](0)
    layer = Layer(problem, problem.parameters(), problem.variables())
    calls.clear()
    jax.eval_shape(layer, *values_of(problem))
    return {key: getattr(part, "shape", part) for key, part in calls[0].items()}


def test_a_qp_arrives_as_one_would_write_it(calls):
    by_hand = {"P": (4, 4), "q": (4,), "G": (1, 4), "h": (1,), "lb": (4,), "ub": (4,)}
    assert shapes_in("least_squares", calls) == by_hand
    by_hand = {"P": None, "q": (3,), "G": (4, 3), "h": (4,), "lb": (3,), "ub": (3,)}
    assert shapes_in("linear_program", calls) == by_hand


def test_a_norm_below_a_limit_is_one_cone(calls):
    shapes = shapes_in("friction", calls)
    assert shapes["q"] == (9,) and "G" not in shapes
    assert [F.shape for _, F, _ in shapes["within"]] == [(3, 3, 9), (1, 4, 9)]
    assert shapes_in("capped_variance", calls)["q"] == (3,)


def test_long_rows_of_a_large_square_keep_their_variables(calls):
    assert shapes_in("large_and_sparse", calls)["A"] == (2, 222)
    assert len(calls[0]["P"].values) < 3 * 222 + 25


def test_a_batch_shares_the_matrices_whose_parameters_it_shares(calls):
    x, A, b = cp.Variable(2), cp.Parameter((3, 2)), cp.Parameter(3)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [A @ x <= b]), [A, b], [x])
    program = str(jax.make_jaxpr(layer)(np.ones((3, 2)), np.ones((7, 3))))
    assert "[7,2]" in program and "[7,2,2]" not in program and "[7,3,2]" not in program


@settings(max_examples=12)
@given(seed=st.integers(0, 2**31), kind=st.sampled_from(["run", "gather", "dense", "scatter"]))
def test_each_form_of_a_product_agrees_with_scipy(seed, kind):
    rng = np.random.default_rng(seed)
    matrix = {
        "run": sp.eye_array(30, 40, k=rng.integers(-20, 30)) * rng.normal(size=40),
        "gather": sp.eye_array(30, 40, k=-3).tocsr()[rng.integers(30, size=30)] * 2,
        "dense": sp.random_array((30, 40), density=0.5, rng=rng),
        "scatter": sp.random_array((30, 40), density=0.03, rng=rng),
    }[kind]
    vector = rng.normal(size=40)
    np.testing.assert_allclose(
        jax.jit(lambda v: times(matrix, v))(vector), matrix @ vector, atol=1e-12
    )
