"""`Nonlinear` with affine functions, within a cone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgp

CONE = jaxgp.SecondOrderCone()


def nearest(a, ineq):
    constraint = jaxgp.Nonlinear(ineq=ineq, within=CONE)
    return jaxgp.minimize(lambda x: jnp.sum((x - a) ** 2) / 2, jnp.ones(3), constraint)


@pytest.mark.slow
def test_a_capped_cone_is_solved_on_its_rim_and_at_its_tip():
    solve = jax.jit(lambda a, cap: nearest(a, lambda x: jnp.eye(1, 3) @ x - cap))
    rim, tip = (solve(jnp.array([height, 3.0, 4.0]), 1.0) for height in (0.0, -9.0))
    assert rim.success and tip.success
    assert_allclose([rim.x, tip.x], [[1, 0.6, 0.8], np.zeros(3)], atol=1e-7)
    assert_allclose(rim.multipliers.ineq, [3], atol=1e-6)


@pytest.mark.parametrize("curved", [jnp.abs, jax.nn.relu, lambda x: x @ x, lambda x: x[0] * x[1]])
def test_a_function_that_is_not_affine_is_refused(curved):
    with pytest.raises(TypeError, match="only if both are affine"):
        jax.eval_shape(lambda: nearest(jnp.ones(3), curved))
