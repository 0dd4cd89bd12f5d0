"""Sparse and matrix-free QPs. `test_hard_cases.py` also runs its cases on both paths."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import sparse
from scipy.optimize import linprog

import jaxgp
from benchmarks import workloads
from jaxgp import Operator, Sparse, Status
from jaxgp.linalg.kkt import sparse as sparse_kkt
from jaxgp.qp.solve import solve_problem
from tests.qp.judges import kkt_error

slow = pytest.mark.slow
KINDS = ["Sparse", "Operator"]


def mpc(seed=0, horizon=41):
    """A problem just past the size of the dense path, with a dense row and coupled costs."""
    data = workloads.stagewise_mpc(seed, batch=1, states=3, inputs=2, horizon=horizon)
    size, rng = len(data["q"]), np.random.default_rng(seed)
    G = sparse.vstack([-np.ones((1, size)), sparse.eye_array(4, size, k=5)])
    return {
        "P": sparse.coo_array(data["P"] + 0.02 * sparse.eye_array(size, k=1)),
        "q": 0.1 * rng.normal(size=size),
        "G": sparse.coo_array(G),
        "h": np.array([-5.0, 0.1, 0.1, 2, 2]),
        "A": sparse.coo_array(data["A"]),
        "b": data["b"][0],
        "lb": data["lb"],
        "ub": data["ub"],
    }


def error_of(data, solution):
    return kkt_error(data | {"P": (data["P"] + data["P"].T) / 2}, solution)


def given(kind, matrix, values=None):
    """A `coo_array` as another kind of matrix, with other values if any."""
    values = matrix.data if values is None else values
    if kind == "Sparse":
        return Sparse(values, matrix.row, matrix.col, matrix.shape)
    blank = jnp.zeros(matrix.shape[0], values.dtype)
    return Operator(lambda x: blank.at[matrix.row].add(values * x[matrix.col]), matrix.shape)


def numbers_of(data):
    return {name: part.data if name in "PGA" else part for name, part in data.items()}


def solve(kind, data, numbers, **options):
    matrices = {name: given(kind, data[name], numbers[name]) for name in "PGA"}
    return jaxgp.solve_qp(**numbers | matrices, **options)


def chosen(data, **options):
    """The solver's name, and whether any array of the program is as large as a dense `P`."""
    program, shapes = jax.make_jaxpr(lambda: jaxgp.solve_qp(**data, **options), return_shape=True)()
    size = len(data["q"])
    return shapes.solver, f"[{size},{size}]" in str(program)


@pytest.mark.slow
def test_every_sparse_format_and_any_mix_gives_the_same_answer():
    data = mpc()
    solution = jaxgp.solve_qp(**data)
    assert solution.success and solution.solver == "InteriorPoint"
    assert error_of(data, solution) < 1e-9 and solution.multipliers.ineq[0] > 0
    formats = (
        sparse.csc_matrix,
        BCOO.from_scipy_sparse,
        BCSR.from_scipy_sparse,
        lambda m: m.toarray(),
    )
    for convert in formats:
        other = jaxgp.solve_qp(**data | {"G": convert(data["G"]), "P": convert(data["P"])})
        np.testing.assert_allclose(other.x, solution.x, atol=1e-9)


@pytest.mark.slow
def test_a_pattern_of_about_the_same_size_compiles_no_new_solver():
    data = mpc()
    jaxgp.solve_qp(**data)
    compiled, A = solve_problem._cache_size(), data["A"]
    for gone in (7, 150, 333):
        kept = np.arange(A.nnz) != gone
        other = data | {"A": sparse.coo_array((A.data[kept], (A.row[kept], A.col[kept])), A.shape)}
        assert error_of(other, jaxgp.solve_qp(**other)) < 1e-9
    assert solve_problem._cache_size() == compiled


def test_failures_get_their_status():
    data = mpc()
    # The diagonal stays positive, so only the factorization can tell.
    indefinite = sparse.coo_array(
        (np.where(data["P"].data == 0.02, 0.9, data["P"].data), data["P"].coords)
    )
    changes = {
        Status.NONCONVEX: {"P": indefinite},
        Status.NONFINITE: {"A": data["A"] * np.nan},
        Status.INFEASIBLE: {"b": 100 * data["b"]},
    }
    for status, change in changes.items():
        assert jaxgp.solve_qp(**data | change).status == status


def test_the_path_follows_the_matrices(monkeypatch):
    data, small = mpc(), mpc(horizon=4)
    assert chosen(small) == ("DualActiveSet", True)
    assert chosen(data | {"G": data["G"].toarray()}) == ("InteriorPoint", False)
    assert chosen(data, solver=jaxgp.ADMM()) == ("ADMM", True)
    assert chosen(data | {"A": given("Operator", data["A"])}) == ("PrimalDual", False)
    monkeypatch.setattr(sparse_kkt, "MAX_FACTOR_BYTES", 1000)
    assert chosen(data) == ("PrimalDual", False)
    with pytest.raises(ValueError, match="cannot factor.*PrimalDual"):
        jaxgp.solve_qp(**data, solver=jaxgp.InteriorPoint())


def test_a_few_dense_rows_may_stand_beside_matrices_past_the_dense_limit():
    size = 16_000
    identity, rows = sparse.eye_array(size), np.ones((2, size))
    data = {"P": identity, "q": rows[0]}
    assert chosen(data, A=rows[:1], b=1.0) == ("InteriorPoint", False)
    assert chosen(data, within=[(jaxgp.SecondOrderCone(), rows, 1.0)]) == ("InteriorPoint", False)
    assert chosen(data | {"P": Operator(lambda x: x, identity.shape)}, G=rows, h=1.0) == (
        "PrimalDual",
        False,
    )
    simplex = jaxgp.Polyhedron(-identity, 0.0, rows[:1], 1.0)
    assert simplex.contains(rows[0] / size) and not simplex.contains(rows[0])


@pytest.mark.parametrize(
    ("matvec", "shape", "words"),
    [
        (lambda x: x**2, (3, 3), "G is an Operator whose matvec is not linear"),
        (lambda x: x + 1e-9, (3, 3), "G.*not linear"),
        (lambda x: jnp.clip(x, -5.0, 5.0), (3, 3), "G.*not linear"),
        (jnp.sqrt, (3, 3), "G.*not linear"),
        (lambda x: x[:2], (3, 3), r"G.*shape \(3,\).*returns shape \(2,\)"),
        (lambda x: jnp.ones((3, 4)) @ x, (3, 3), "G.*fails on a traced vector"),
        (lambda x: x[:3], (3, 4), r"G has shape \(3, 4\).*3 columns"),
    ],
)
def test_a_bad_operator_is_refused(matvec, shape, words):
    call = lambda t: jaxgp.solve_lp(
        np.ones(3), Operator(lambda x: matvec(t * x), shape), np.ones(3)
    )
    for attempt in (call, jax.jit(call)):
        with pytest.raises(ValueError, match=words):
            attempt(2.0)


def test_a_traced_constant_term_gives_nan_unless_it_is_zero():
    project = lambda t: jaxgp.Affine(Operator(lambda x: x[:1] + t, (1, 2)), 1.0).project([3.0, 4.0])
    np.testing.assert_allclose(jax.vmap(project)(jnp.arange(2.0)), [[1, 4], [np.nan, np.nan]])


def test_a_solver_that_needs_entries_refuses_an_operator():
    with pytest.raises(ValueError, match="entries of P.*PrimalDual"):
        jaxgp.solve_qp(Operator(lambda x: x, (2, 2)), [1.0, 1.0], solver=jaxgp.InteriorPoint())


def random_like(numbers, seed=1):
    rng = np.random.default_rng(seed)
    return {name: rng.normal(size=part.shape) for name, part in numbers.items()}


def moved(numbers, change, step):
    return jax.tree.map(lambda part, by: part + step * by, numbers, change)


@pytest.mark.parametrize("kind", ["Sparse", pytest.param("Operator", marks=slow)])
def test_a_batch_with_failures_has_the_gradient_of_finite_differences(kind):
    data, step = mpc(), 1e-6
    numbers = numbers_of(data)
    change, weights = random_like(numbers), random_like(numbers, 2)["q"]

    def loss(numbers):
        solution = solve(kind, data, numbers, tol=1e-11)
        return jnp.where(
            solution.success, weights @ solution.x + solution.value, 0
        ), solution.status

    problems = [moved(numbers, change, by) for by in (0, step, -step)]
    problems += [numbers | {"b": 100 * data["b"]}, numbers | {"A": np.nan * numbers["A"]}]
    batch = jax.tree.map(lambda *parts: np.stack(parts), *problems)
    (values, status), gradients = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))(batch)
    assert list(status) == [Status.SUCCESS] * 3 + [Status.INFEASIBLE, Status.NONFINITE]
    slope = sum(np.vdot(gradients[name][0], change[name]) for name in numbers)
    assert slope == pytest.approx(float(values[1] - values[2]) / (2 * step), rel=1e-4)
    assert all(not np.any(part[3:]) for part in gradients.values())


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_lowers_for_accelerators_with_no_large_array(kind):
    data = mpc(horizon=401)
    loss = lambda numbers: solve(kind, data, numbers).x.sum()
    numbers = jax.tree.map(lambda v: np.stack([v, v]).astype("float32"), numbers_of(data))
    traced = jax.jit(jax.vmap(jax.grad(loss))).trace(numbers)
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    shapes = {shape for shape in re.findall(r"tensor<((?:\d+x)+)", text)}
    largest = max(np.prod([int(size) for size in shape.split("x")[:-1]]) for shape in shapes)
    assert largest < len(data["q"]) ** 2 / 4 and "callback" not in text


@slow
def test_a_warm_start_in_a_closed_loop_takes_fewer_steps():
    data = workloads.stagewise_mpc(0, batch=1, horizon=15)
    drift, first = -data["A"][12:24, 4:16].toarray(), jaxgp.solve_qp(**data | {"b": data["b"][0]})

    def step(last, _):
        b = jnp.zeros(data["b"].size).at[:12].set(drift @ last.x[4:16])
        solution = jaxgp.solve_qp(**data | {"b": b}, warm_start=last)
        return solution, (b, solution)

    _, (sides, warm) = jax.lax.scan(step, first, length=6)
    for index, b in enumerate(sides):
        cold = jaxgp.solve_qp(**data | {"b": b})
        assert warm.success[index] and warm.steps[index] < cold.steps
        np.testing.assert_allclose(warm.x[index], cold.x, atol=1e-8)


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_elastic_and_smoothed_in_forward_mode_agree_with_the_dense_path(kind):
    data = mpc()
    options = {"elastic": 0.01, "derivative": jaxgp.Smoothed(1e-2), "x0": 0.1}
    numbers = numbers_of(data)

    def dense(numbers):
        arrays = {name: given("Sparse", data[name], numbers[name]).todense() for name in "PGA"}
        return jaxgp.solve_qp(**numbers | arrays, **options).x

    forward = lambda f: jax.jit(lambda *both: jax.jvp(f, *both))(
        (numbers,), (random_like(numbers),)
    )
    found = forward(lambda numbers: solve(kind, data, numbers, **options).x)
    np.testing.assert_allclose(found, forward(dense), atol=1e-5)
    assert (data["G"] @ np.asarray(found[0]) > data["h"] + 0.1).any()


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_single_precision(kind):
    data = mpc()
    numbers = jax.tree.map(lambda part: part.astype("float32"), numbers_of(data))
    solution = solve(kind, data, numbers)
    assert solution.success and solution.x.dtype == np.float32
    assert error_of(data, solution) < 1e-3


@slow
def test_a_traced_pattern_with_repeated_entries_is_solved_by_products():
    data = mpc()
    A = data["A"]
    twice = np.tile(np.column_stack(A.coords), (2, 1))
    matrix = BCOO((np.concatenate([3 * A.data, -2 * A.data]), twice), shape=A.shape)
    solution = jax.jit(lambda A: jaxgp.solve_qp(**data | {"A": A}))(matrix)
    assert solution.success and solution.solver == "PrimalDual"
    assert error_of(data, solution) < 1e-7


@slow
def test_an_lp_with_repeated_rows_has_the_value_and_the_gradient_of_scipy():
    data = mpc()
    A, b = sparse.vstack([data["A"], data["A"].tocsr()[:5]]), np.append(data["b"], data["b"][:5])
    limits = data["G"], data["h"], A, b
    peer = linprog(data["q"], *limits, np.column_stack([data["lb"], data["ub"]]))

    def cost(h):
        return data["q"] @ jaxgp.solve_lp(data["q"], data["G"], h, A, b, data["lb"], data["ub"]).x

    value, slopes = jax.jit(jax.value_and_grad(cost))(data["h"])
    assert float(value) == pytest.approx(peer.fun)
    np.testing.assert_allclose(slopes, peer.ineqlin.marginals, atol=1e-8)


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_large_affine_set_projects_as_least_squares_does(kind):
    A, b, y = (mpc()[name] for name in ("A", "b", "q"))
    nearest = y - np.linalg.lstsq(A.toarray(), A @ y - b)[0]
    np.testing.assert_allclose(jaxgp.Affine(given(kind, A), b).project(y), nearest, atol=1e-7)
    polyhedron = jaxgp.Polyhedron(A=given(kind, A), b=b)
    assert polyhedron.contains(nearest) and not polyhedron.contains(y)
    np.testing.assert_allclose(polyhedron.linear_form(y).A, A.toarray())


def test_a_set_sees_each_new_value_that_its_operator_closes_over():
    weights = np.array([1.0, 1.0])
    row = Operator(lambda x: (weights * x).sum(keepdims=True), (1, 2))
    np.testing.assert_allclose(jaxgp.Affine(row, 2.0).project([1.0, 2.0]), [0.5, 1.5])
    weights = np.array([0.0, 2.0])
    np.testing.assert_allclose(jaxgp.Affine(row, 2.0).project([1.0, 2.0]), [1, 1])


@slow
def test_rows_that_barely_touch_some_variables_do_not_spoil_the_units():
    # The least norm with a given moment is a multiple of the moment's weights.
    weights = np.linspace(1e-4, 1, 3000) ** 5
    solution = jaxgp.solve_qp(sparse.eye_array(3000), 0 * weights, A=weights, b=1e3, lb=0.0)
    assert solution.success
    np.testing.assert_allclose(solution.x, 1e3 * weights / (weights @ weights), atol=1e-6)


@slow
def test_only_the_symmetric_part_of_an_operator_counts_also_where_it_is_symmetric():
    rng = np.random.default_rng(0)
    (root, tilt), (q, weights) = rng.normal(size=(2, 8, 8)), rng.normal(size=(2, 8))
    matrix = lambda t: root.T @ root + np.eye(8) + t * tilt
    exact = lambda t: weights @ np.linalg.solve(matrix(t) + matrix(t).T, -2 * q)
    loss = lambda t: weights @ jaxgp.solve_qp(Operator(lambda x: matrix(t) @ x, (8, 8)), q).x
    both = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    for batch in np.array([[0, 0], [0, 0.1], [1e-6, 0]]):
        values, slopes = both(batch)
        np.testing.assert_allclose(values, [exact(t) for t in batch], atol=1e-8)
        differences = [(exact(t + 1e-6) - exact(t - 1e-6)) / 2e-6 for t in batch]
        np.testing.assert_allclose(slopes, differences, atol=1e-7)


@slow
def test_deblurring_and_its_gradient_take_the_memory_of_under_a_hundred_images():
    data = workloads.deblurring(0, side=200)
    size = len(data["y"])

    def loss(kept, y):
        blur = lambda x: data["blur"](x, jnp, kept)
        P = Operator(lambda x: blur(blur(x)) + data["ridge"] * x, (size, size))
        solution = jaxgp.solve_qp(P, -blur(y), A=np.ones(size), b=data["total"], lb=0.0, ub=1.0)
        return jnp.mean((solution.x - data["sharp"]) ** 2)

    both = jax.jit(jax.value_and_grad(loss)).lower(0.5, data["y"]).compile()
    assert both.memory_analysis().temp_size_in_bytes < 100 * data["y"].nbytes
    after, before = (both(kept, data["y"])[0] for kept in (0.5 + 1e-5, 0.5 - 1e-5))
    assert both(0.5, data["y"])[1] == pytest.approx(float(after - before) / 2e-5, rel=1e-3)
