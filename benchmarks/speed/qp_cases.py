"""The speed workloads of QPs and projections: each contestant's call, and an independent error.

A contestant builds a function that takes no argument and returns the answers as NumPy arrays.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxgp
from benchmarks import workloads

ORDER = ("P", "q", "G", "h", "A", "b")
RANKS = dict(zip(ORDER, (2, 1, 2, 1, 2, 1), strict=True))


def dense_qp(seed):
    return workloads.dense_qp(seed)


def one_qp(seed):
    return workloads.dense_qp(seed, batch=1)


def projection_layer(seed):
    data = workloads.projection_layer(seed)
    y = data.pop("y")
    return {"P": np.eye(y.shape[1]), "q": -y, **data}


def tiny_qp(seed):
    return workloads.dense_qp(seed, batch=4096, n=2, m=8, p=0)


def in_axes(data):
    return tuple(0 if data[name].ndim > RANKS[name] else None for name in ORDER)


def problems(data):
    for index in range(len(data["q"])):
        pairs = zip(ORDER, in_axes(data), strict=True)
        yield [data[name] if axis is None else data[name][index] for name, axis in pairs]


def kkt_errors(data, points):
    """Each point's KKT residual, with the multipliers that suit it best."""
    errors = []
    for (P, q, G, h, A, b), x in zip(problems(data), points, strict=True):
        if not np.isfinite(x).all():
            errors.append(np.inf)
            continue
        slack = h - G @ x
        system = np.block([[G.T, A.T, -A.T], [np.diag(slack), np.zeros((len(h), 2 * len(b)))]])
        right = np.concatenate([-(P @ x + q), np.zeros_like(h)])
        weights = scipy.optimize.nnls(system, right, maxiter=10_000)[0]
        parts = system @ weights - right, np.minimum(slack, 0), A @ x - b
        errors.append(np.abs(np.concatenate(parts)).max())
    return np.array(errors)


def loss(x):
    return jnp.sum(x**2) / 2


def gradient_errors(data, answers):
    """The KKT residuals, and the distance of each gradient in `q` from its closed form."""
    points, gradients = answers
    misses = []
    for (_, _, G, h, A, _), x, gradient in zip(problems(data), points, gradients, strict=True):
        tight = np.vstack([A, G[h - G @ x < 1e-6]])
        misses.append(np.abs(gradient + x - np.linalg.pinv(tight) @ (tight @ x)).max())
    return kkt_errors(data, points), np.array(misses)


def _mapped(solve, data, mapper=lambda f, axes: jax.jit(jax.vmap(f, axes))):
    call, inputs = mapper(solve, in_axes(data)), [jnp.asarray(data[name]) for name in ORDER]
    return lambda: jax.tree.map(np.asarray, call(*inputs))


def _with_gradient(solve):
    def objective(*problem):
        x = solve(*problem)
        return loss(x), x

    return lambda *problem: jax.grad(objective, 1, has_aux=True)(*problem)[::-1]


def _jaxgp_point(*problem):
    return jaxgp.solve_qp(*problem).x


def _qpax_point(P, q, G, h, A, b):
    import qpax

    return qpax.solve_qp_primal(P, q, A, b, G, h, solver_tol=1e-6)


def jaxgp_vmap(data):
    return _mapped(_jaxgp_point, data)


def jaxgp_batch(data):
    return _mapped(_jaxgp_point, data, jaxgp.batch)


def jaxgp_scan(data):
    in_turn = lambda solve, _: jax.jit(lambda *all: jax.lax.map(lambda one: solve(*one), all))
    return _mapped(_jaxgp_point, data, in_turn)


def jaxgp_gradient(data):
    return _mapped(_with_gradient(_jaxgp_point), data)


def jaxgp_elastic(data):
    return _mapped(lambda *problem: jaxgp.solve_qp(*problem, elastic=1e3).x, data)


def _first_of(data, solve):
    problem = [jnp.asarray(array) for array in next(problems(data))]
    return lambda: np.asarray(solve(*problem))[None]


def jaxgp_eager(data):
    return _first_of(data, _jaxgp_point)


def jaxgp_jit(data):
    return _first_of(data, jax.jit(_jaxgp_point))


def qpax_jit(data):
    return _first_of(data, jax.jit(_qpax_point))


def qpax_vmap(data):
    return _mapped(_qpax_point, data)


def qpax_gradient(data):
    return _mapped(_with_gradient(_qpax_point), data)


def moreau_batch(data):
    import moreau

    (count, size), equalities = data["q"].shape, data["b"].shape[-1]
    rows = np.concatenate([data["A"], data["G"]], axis=-2)
    height = rows.shape[-2]
    sides = np.hstack([np.broadcast_to(data[k], (count, data[k].shape[-1])) for k in "bh"])
    # Moreau reads sparse rows, so an identity costs it only its diagonal.
    pattern = np.abs(data["P"]).reshape(-1, size, size).sum(0) > 0
    solver = moreau.CompiledSolver(
        n=size,
        m=height,
        P_row_offsets=np.concatenate([[0], pattern.sum(1).cumsum()]),
        P_col_indices=pattern.nonzero()[1],
        A_row_offsets=size * np.arange(height + 1),
        A_col_indices=np.tile(np.arange(size), height),
        cones=moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=height - equalities),
        settings=moreau.Settings(solver="active_set", batch_size=count),
    )
    hessian = np.ascontiguousarray(data["P"][..., pattern])
    rows = rows.reshape(*rows.shape[:-2], -1)

    def call():
        solver.setup(hessian, rows)
        return np.asarray(solver.solve(data["q"], sides).x)

    return call


def drifting_qp(seed, count=200):
    """One small QP whose cost drifts, as in a control loop."""
    data = {name: array[0] for name, array in workloads.dense_qp(seed, batch=1).items()}
    steps = 0.02 * np.random.default_rng(seed).normal(size=(count, len(data["q"])))
    return data | {"q": data["q"] + steps.cumsum(0)}


def jaxgp_warm(data):
    P, costs, *constraints = (jnp.asarray(data[name]) for name in ORDER)
    solve = jax.jit(lambda q, last, P, rest: jaxgp.solve_qp(P, q, *rest, warm_start=last))
    first, costs = jaxgp.solve_qp(P, costs[0], *constraints), list(costs)

    def call():
        last, points = first, []
        for q in costs:
            last = solve(q, last, P, constraints)
            points.append(np.asarray(last.x))
        return np.array(points)

    return call


def daqp_loop(data):
    import daqp

    sense = np.array([5] * data["b"].shape[-1] + [0] * data["h"].shape[-1], np.intc)
    given = [
        (P, q, np.vstack([A, G]), np.r_[b, h], np.r_[b, np.full_like(h, -1e30)], sense)
        for P, q, G, h, A, b in problems(data)
    ]
    return lambda: np.array([daqp.solve(*problem)[0] for problem in given])


def daqp_warm(data):
    import daqp

    P, costs, G, h, A, b = (data[name] for name in ORDER)
    upper, lower = np.concatenate([b, h]), np.concatenate([b, np.full_like(h, -1e30)])
    sense = np.array([5] * len(b) + [0] * len(h), np.intc)
    model = daqp.Model()
    model.setup(P, costs[0], np.vstack([A, G]), upper, lower, sense)

    def call():
        points = []
        for q in costs:
            model.update(f=q)
            points.append(model.solve()[0].copy())
        return np.array(points)

    return call


def simplex_errors(y, points):
    """The distance from the projection that sorting gives."""
    ordered = -np.sort(-y, axis=1)
    threshold = ((ordered.cumsum(1) - 1) / np.arange(1, y.shape[1] + 1)).max(1, keepdims=True)
    return np.abs(points - np.maximum(y - threshold, 0)).max(1)


def simplex_call(project, y):
    call, y = jax.jit(jax.vmap(project)), jnp.asarray(y)
    return lambda: np.asarray(call(y))
