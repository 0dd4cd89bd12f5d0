import jax
import numpy as np
import pytest

import jaxgp


def ill_conditioned(seed, n=8, m=5):
    """A definite P and independent rows, with the best rho for them."""
    rng = np.random.default_rng(seed)
    basis, _ = np.linalg.qr(rng.normal(size=(n, n)))
    P, G = basis * np.logspace(0, 3, n) @ basis.T, rng.normal(size=(m, n))
    eigenvalues = np.linalg.eigvalsh(G @ np.linalg.solve(P, G.T))
    data = P, 10 * rng.normal(size=n), G, rng.normal(size=m)
    return data, (eigenvalues[0] * eigenvalues[-1]) ** -0.5


def run(data, rho=None):
    return jaxgp.solve_qp(*data, solver=jaxgp.ADMM(rho), history=True)


def textbook(P, q, G, h, rho, steps):
    z, u, path = np.maximum(h, 0), np.zeros_like(h), []
    for _ in range(steps):
        path.append(x := -np.linalg.solve(P + rho * G.T @ G, q + rho * G.T @ (z + u - h)))
        z = np.maximum(0, h - G @ x - u)
        u = u + G @ x + z - h
    return np.array(path)


def test_the_steps_and_the_default_rho_follow_the_formulas():
    data, rho = ill_conditioned(0)
    history = run(data).history
    np.testing.assert_allclose(history.rho, rho, rtol=1e-9)
    np.testing.assert_allclose(history.x[1:21], textbook(*data, rho, 20), atol=1e-9)


def test_the_default_rho_beats_ten_times_more_or_less():
    problems = [ill_conditioned(seed) for seed in range(15)]
    default = [run(data) for data, _ in problems]
    assert all(solution.success for solution in default)
    for factor in (10, 0.1):
        others = [run(data, factor * rho).steps for data, rho in problems]
        assert np.median([solution.steps for solution in default]) < np.median(others)


def test_unrolled_derivatives_in_rho_and_the_data():
    (data, rho), (other, _) = ill_conditioned(1), ill_conditioned(2)
    moved = lambda t: [a + t * b for a, b in zip(data, other, strict=True)]

    def end(t, rho):
        options = {"solver": jaxgp.ADMM(rho), "max_steps": 6, "derivative": jaxgp.Unrolled()}
        return jaxgp.solve_qp(*moved(t), **options).x.sum()

    reference, step = lambda t, rho: textbook(*moved(t), rho, 6)[-1].sum(), 1e-6
    by_data = reference(step, rho) - reference(-step, rho)
    by_rho = reference(0, rho + step) - reference(0, rho - step)
    slopes = jax.jit(jax.grad(end, (0, 1)))(0.0, rho)
    np.testing.assert_allclose(slopes, np.array([by_data, by_rho]) / (2 * step), rtol=1e-5)


def test_a_negative_rho_is_refused():
    with pytest.raises(ValueError, match="rho"):
        jaxgp.ADMM(rho=-1.0)


def test_with_no_rows():
    solve = lambda curvature: jaxgp.solve_qp(np.diag([2, curvature]), [1, 1], solver=jaxgp.ADMM())
    np.testing.assert_allclose(solve(1.0).x, [-0.5, -1])
    assert solve(0.0).status == jaxgp.Status.UNBOUNDED
