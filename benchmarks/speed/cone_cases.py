"""The speed workloads with cones, beside Clarabel in a loop, as `smooth_cases` has them."""

import functools

import jax
import numpy as np
from scipy import sparse

import jaxgp
from benchmarks import workloads
from benchmarks.speed.smooth_cases import Case

ACCURACY = 1e-6
RIDGE, MOST_FORCE = 0.01, 2.0


def beside_clarabel(P, costs, G, h, A, b, F, g, lb=None):
    """Problems that differ in `q`, with `Fx + g` in second-order cones, one for each row of `g`."""
    size, rows = costs.shape[1], sparse.csr_array(F.reshape(g.size, -1))
    floors = -sparse.eye(0 if lb is None else size, size)
    # Clarabel's form, in which the answers of both are judged: `d - Cx` lies in a product of cones.
    C = sparse.vstack([sparse.csr_array(A), sparse.csr_array(G), floors, -rows], format="csc")
    d = np.r_[b, h, np.full(floors.shape[0], -(lb or 0)), g.ravel()]
    first_cone = len(d) - g.size

    def solve(q):
        rest = {"lb": lb, "within": [(jaxgp.SecondOrderCone(), F, g)]}
        solve = jaxgp.solve_lp if P is None else functools.partial(jaxgp.solve_qp, P)
        solution = solve(q, G, h, A, b, **rest)
        (ineq, eq, bounds), (normals,) = solution.multipliers, solution.set_multipliers
        return solution.x, jax.numpy.hstack(
            [eq, ineq, -bounds[: floors.shape[0]], -normals.ravel()]
        )

    bend = sparse.csc_array((size, size) if P is None else P)

    @functools.cache
    def clarabel_solver():
        import clarabel

        cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(first_cone - len(b))]
        cones += [clarabel.SecondOrderConeT(g.shape[1])] * len(g)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        return clarabel.DefaultSolver(
            sparse.triu(bend, format="csc"), costs[0], C, d, cones, settings
        )

    def peer(q):
        clarabel_solver().update(q=q)
        solution = clarabel_solver().solve()
        return solution.x, solution.z

    def error(q, x, z):
        """The largest error in stationarity, in the cones and their duals, and in the gap."""
        x, z, s = np.asarray(x), np.asarray(z), d - C @ x
        errors = [*abs(bend @ x + q + z @ C), *abs(s[: len(b)]), abs(s @ z)]
        for v in (s, z):
            points = v[first_cone:].reshape(g.shape)
            errors += [
                *-v[len(b) : first_cone],
                *np.linalg.norm(points[:, 1:], axis=1) - points[:, 0],
            ]
        return np.nan_to_num(np.max(errors), nan=np.inf)

    mapped = jaxgp.batch(solve)
    return Case(
        lambda: jax.tree.map(np.asarray, mapped(costs)),
        lambda: list(zip(*map(peer, costs), strict=True)),
        lambda answers: np.array(list(map(error, costs, *answers))),
        ACCURACY,
    )


def contact_forces(seed):
    data = workloads.contact_forces(seed)
    W, eye = data["W"], np.eye(data["W"].shape[1])
    feet = eye.reshape(-1, 3, len(eye))[:, [2, 0, 1]]
    caps, none = (feet[:, 0], np.full(len(feet), MOST_FORCE)), (eye[:0], np.zeros(0))
    cones = feet * np.array([[data["friction"]], [1], [1]]), np.zeros((len(feet), 3))
    return beside_clarabel(W.T @ W + RIDGE * eye, -data["wrench"] @ W, *caps, *none, *cones)


def capped_portfolio(seed):
    data = workloads.capped_portfolio(seed)
    root, size = data["root"], data["root"].shape[1]
    F = sparse.vstack([sparse.csr_array((1, size)), root], format="csr")
    g = np.eye(1, F.shape[0]) * data["variance"] ** 0.5
    rows = np.zeros((0, size)), np.zeros(0), np.ones((1, size)), np.ones(1)
    return beside_clarabel(None, -data["returns"], *rows, F, g, lb=0.0)
