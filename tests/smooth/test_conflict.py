"""After a nonlinear `INFEASIBLE`, the certificate names the rows that conflict, and no others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgp
from jaxgp import Status


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "dtype"), [(None, "f8"), (jaxgp.Barrier(), "f8"), (jaxgp.Rosen(), "f4")]
)
def test_the_certificate_names_the_rows_that_stay_violated(solver, dtype):
    @jax.jit
    def solve(x0, units, distance, floor, lb):
        """Two discs, a curve and a limit on other variables, and a strip."""
        discs = lambda x: (x[0] - jnp.stack([0, distance])) ** 2 + x[1] ** 2 - 1
        rows = jaxgp.Nonlinear(
            ineq=lambda x: units[:3] * jnp.append(discs(x), x[2] ** 2 - 4),
            eq=lambda x: units[3] * (x[3] - jnp.sin(x[2])),
            within=jaxgp.Polyhedron(np.outer([1, -1], np.eye(5)[4]), [1, -floor], lb=lb, ub=9),
        )
        return jaxgp.minimize(lambda x: x @ x, x0, rows, solver=solver)

    def named(status, *data):
        solution = jax.device_get(solve(*(np.asarray(each, dtype) for each in data)))
        assert solution.status == status
        return solution.certificate

    lb = np.full(5, -9)
    for rng in map(np.random.default_rng, range(10)):
        x0, units = 3 * rng.normal(size=5), 10 ** rng.uniform(-3, 3, 4)
        ineq, *rest = named(Status.INFEASIBLE, x0, units, 3, 0, lb)
        assert np.flatnonzero(ineq).tolist() == [0, 1] and not np.hstack(rest).any()
        # The point lay on the line between the centers.
        assert_allclose(np.sqrt(ineq[:2] / units[:2] + 1).sum(), 3, rtol=1e-2)
        assert not np.hstack(named(Status.SUCCESS, x0, units, 1.5, 0, lb)).any()
        strip = named(Status.INFEASIBLE, x0, units, 1.5, 2, lb)
        assert np.flatnonzero(np.hstack(strip)).tolist() == [3, 4]
    crossed = named(Status.INFEASIBLE, x0, units, 1.5, 0, [0, 0, 10, 0, 0])
    assert_array_equal(np.hstack(crossed), np.eye(16)[8])
