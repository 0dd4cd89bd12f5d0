"""The speed workloads of CVXPY layers, as `smooth_cases` has them."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxgp
from benchmarks import workloads
from benchmarks.speed import qp_cases
from benchmarks.speed.smooth_cases import Case
from jaxgp.cvxpy import Layer

ACCURACY = 1e-6
RIDGE, MOST_FORCE = 0.01, 2.0


def contact_model(W, friction):
    f, wrench = cp.Variable((W.shape[1] // 3, 3)), cp.Parameter(6)
    cost = cp.sum_squares(W @ cp.vec(f, "C") - wrench) + RIDGE * cp.sum_squares(f)
    # With norm(...) <= ..., cvxpylayers 1.2 on Moreau and CVXPY 1.9.4 returns wrong forces.
    cones = cp.SOC(friction * f[:, 2], f[:, :2], axis=1)
    return cp.Problem(cp.Minimize(cost / 2), [cones, f[:, 2] <= MOST_FORCE]), [wrench], [f]


def nearest_forces(flat, friction):
    """The projection onto each foot's capped cone, in closed form."""
    f = flat.reshape(-1, 3)
    width = jnp.linalg.norm(f[:, :2], axis=1, keepdims=True)
    height = jnp.maximum(f[:, 2:], (friction * width + f[:, 2:]) / (1 + friction**2))
    height = height.clip(0, MOST_FORCE)
    return jnp.hstack([jnp.minimum(1, friction * height / width) * f[:, :2], height]).ravel()


def contact_error(W, friction, wrench, gradient, f):
    """How far a projected gradient step moves `f`, and the gradient's distance from its own."""
    miss = lambda f, w: f - nearest_forces(f - (W @ f - w) @ W - RIDGE * f, friction)
    f = f.ravel()
    of_f, of_wrench = jax.jacfwd(miss, (0, 1))(f, wrench)
    errors = miss(f, wrench), gradient + f @ jnp.linalg.solve(of_f, of_wrench)
    return jnp.nan_to_num(abs(jnp.concatenate(errors)).max(), nan=jnp.inf)


def contact_layer(seed):
    """The forces, and the gradient in each wrench of half their squared norm."""
    data = workloads.contact_forces(seed)
    W, wrenches, friction = data["W"], jnp.asarray(data["wrench"]), data["friction"]

    def with_gradient(layer):
        def loss(wrench):
            (f,) = layer(wrench)
            return jnp.sum(f**2) / 2, f

        return jax.grad(loss, has_aux=True)

    @functools.cache
    def peer():
        from cvxpylayers.jax import CvxpyLayer

        return jax.jit(with_gradient(CvxpyLayer(*contact_model(W, friction), solver="MOREAU")))

    error = jax.jit(jax.vmap(functools.partial(contact_error, W, friction)))
    errors = lambda answers: np.asarray(error(wrenches, *answers))
    ours = jaxgp.batch(with_gradient(Layer(*contact_model(W, friction))))
    run = lambda call: jax.tree.map(np.asarray, call(wrenches))
    return Case(lambda: run(ours), lambda: run(peer()), errors, ACCURACY)


def beside_the_qp(data, layer, *values):
    mapped, values = jaxgp.batch(layer), [jnp.asarray(value) for value in values]
    errors = functools.partial(qp_cases.kkt_errors, data)
    by_hand = qp_cases.jaxgp_batch(data)
    return Case(lambda: np.asarray(mapped(*values)[0]), by_hand, errors, ACCURACY)


def projection_model(seed):
    data = qp_cases.projection_layer(seed)
    x = cp.Variable(len(data["P"]))
    y, b = cp.Parameter(x.size), cp.Parameter(len(data["A"]))
    rows = [data["G"] @ x <= data["h"], data["A"] @ x == b]
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), rows), [y, b], [x])
    return beside_the_qp(data, layer, -data["q"], data["b"])


def dense_model(seed):
    data = qp_cases.dense_qp(seed)
    parameters = [cp.Parameter(data[k].shape[1:], PSD=k == "P") for k in qp_cases.ORDER]
    (P, q, G, h, A, b), x = parameters, cp.Variable(data["q"].shape[1])
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + q @ x), [G @ x <= h, A @ x == b])
    return beside_the_qp(data, Layer(problem, parameters, [x]), *map(data.get, qp_cases.ORDER))
