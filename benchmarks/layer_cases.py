"""The speed workloads of CVXPY layers, as `smooth_cases` has them."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxgp
from benchmarks import qp_cases, workloads
from benchmarks.smooth_cases import Case
from jaxgp.cvxpy import Layer

ACCURACY = 1e-6
RIDGE, MOST_FORCE = 0.01, 2.0


def contact_model(W, friction):
    f, wrench = cp.Variable((W.shape[1] // 3, 3)), cp.Parameter(6)
    cost = cp.sum_squares(W @ cp.vec(f, "C") - wrench) + RIDGE * cp.sum_squares(f)
    # With norm(...) <= ..., cvxpylayers 1.2 on Moreau and CVXPY 1.9.4 returns wrong forces.
    cones = cp.SOC(friction * f[:, 2], f[:, :2], axis=1)
    return cp.Problem(cp.Minimize(cost / 2), [cones, f[:, 2] <= MOST_FORCE]), [wrench], [f]


def nearest_forces(f, friction):
    """The projection onto each foot's capped cone."""
    width = np.linalg.norm(f[..., :2], axis=-1, keepdims=True)
    height = np.maximum(f[..., 2:], (friction * width + f[..., 2:]) / (1 + friction**2))
    height = height.clip(0, MOST_FORCE)
    shrink = np.minimum(1, friction * height / np.maximum(width, 1e-300))
    return np.concatenate([shrink * f[..., :2], height], -1)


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

    def errors(answers):
        f = answers[1]
        flat = f.reshape(len(f), -1)
        slope = ((flat @ W.T - data["wrench"]) @ W + RIDGE * flat).reshape(f.shape)
        return np.nan_to_num(abs(f - nearest_forces(f - slope, friction)).max((1, 2)), nan=np.inf)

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
