"""CVXPY models with unique solutions, whose parameters hold values drawn from a generator."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

MODELS = {}


def model(build):
    def problem(seed):
        rng = np.random.default_rng(seed)

        def parameter(*shape, value=None, **attributes):
            value = rng.normal(size=shape) if value is None else value
            return cp.Parameter(np.shape(value), value=value, **attributes)

        return cp.Problem(*build(rng, parameter))

    MODELS[build.__name__] = problem
    return problem


def definite(rng, order):
    root = rng.normal(size=(order, order))
    return root @ root.T + np.eye(order)


@model
def least_squares(rng, parameter):
    x, weight = cp.Variable(4), parameter(value=rng.uniform(1, 2), nonneg=True)
    cost = cp.sum_squares(parameter(7, 4) @ x - parameter(7))
    cost += weight * cp.sum_squares(rng.normal(size=(3, 4)) @ x - 1) + cp.sum_squares(cp.diff(x))
    return cp.Minimize(cost), [2 * x >= parameter(4) - 1, x[:3] <= 2, x[0] <= 3]


@model
def quadratic_forms(rng, parameter):
    x, y = cp.Variable(3), cp.Variable(2, bounds=[-2, parameter(value=rng.uniform(1, 2, 2))])
    gain = parameter(3) @ x - cp.quad_form(x, parameter(value=definite(rng, 3), PSD=True))
    gain -= cp.quad_form(x - parameter(3), definite(rng, 3)) + parameter() + y[0] - y[1]
    return cp.Maximize(gain), [cp.sum(x) == 1, parameter(2, 3) @ x <= 5]


@model
def matrices(rng, parameter):
    X, S = cp.Variable((2, 3), nonneg=True), cp.Variable((3, 3), symmetric=True)
    D, T = cp.Variable((3, 3), diag=True), cp.Variable((2, 2, 3))
    Z = cp.Variable((2, 3), sparsity=([1, 0, 0], [0, 1, 2]))
    sparse = cp.Parameter((2, 3), sparsity=([0, 1], [2, 0]))
    sparse.value_sparse = sp.coo_array((rng.normal(size=2), ([0, 1], [2, 0])), (2, 3))
    targets = [
        X - parameter(2, 3),
        S - parameter(value=definite(rng, 3), symmetric=True),
        D - parameter(value=np.diag(rng.normal(size=3)), diag=True),
        Z - sparse - X,
        T - parameter(2, 2, 3),
    ]
    cost = sum(map(cp.sum_squares, targets))
    return cp.Minimize(cost), [
        X @ parameter(3, 2) <= np.array([[1, 2], [3, 0.1]]),
        S[0] == 2 * D[0],
    ]


@model
def lasso_in_a_box(rng, parameter):
    x, limit = cp.Variable(4), parameter(value=rng.uniform(0.1, 0.5, 4))
    cost = cp.sum_squares(parameter(6, 4) @ x - 3 * parameter(6)) + 0.1 * cp.norm1(x)
    return cp.Minimize(cost), [cp.abs(x) <= limit, cp.min(x[:2] + x[2:]) >= -0.2]


@model
def linear_program(rng, parameter):
    x = cp.Variable(3)
    rows = [parameter(4, 3) @ x <= 1, cp.norm(x, "inf") <= 2]
    return cp.Minimize(parameter(3) @ x + 1), rows


@model
def large_and_sparse(rng, parameter):
    x = cp.Variable(220)
    cost = cp.sum_squares(x - parameter(220)) + cp.sum_squares(rng.normal(size=(2, 220)) @ x)
    cost += cp.sum(cp.multiply(parameter(value=rng.random(219), nonneg=True), cp.diff(x) ** 2))
    cost += cp.sum_squares(parameter(9, 5) @ x[3:8])
    return cp.Minimize(cost), [x >= -1, x[:50] + x[50:100] <= 1]


@model
def friction(rng, parameter):
    f, grip = cp.Variable((3, 3)), parameter(value=rng.uniform(0.3, 1), nonneg=True)
    cones = [cp.norm(f[:, :2], axis=1) <= grip * f[:, 2], cp.SOC(1 + f[0, 0], f[1])]
    return cp.Minimize(cp.sum_squares(f - parameter(3, 3) - 1)), [*cones, f[:, 2] <= 2]


@model
def capped_variance(rng, parameter):
    x, most = cp.Variable(3), parameter(value=rng.uniform(0.5, 1), nonneg=True)
    risk = cp.quad_form(x - parameter(3), definite(rng, 3))
    return cp.Maximize(parameter(3) @ x), [risk <= most, cp.sum_squares(x) <= 100]


@model
def semidefinite(rng, parameter):
    X, Y = cp.Variable((3, 3), PSD=True), cp.Variable((2, 2))
    cost = cp.sum_squares(X - parameter(3, 3)) + cp.sum_squares(Y - parameter(2, 2))
    return cp.Minimize(cost), [cp.trace(X) == 1, Y >> np.eye(2)]


@model
def entropy_and_powers(rng, parameter):
    x, u = cp.Variable(3), cp.Variable((3, 2))
    cost = (
        parameter(3) @ x
        - cp.sum(cp.entr(x))
        + cp.sum_squares(u - parameter(3, 2) - [[0, 0, 3]] * 2)
    )
    cones = [cp.PowCone3D(*u, np.array([0.3, 0.6])), cp.exp(x[0]) <= 1.2]
    return cp.Minimize(cost), [cp.sum(x) == 1, *cones]


@model
def geometric(rng, parameter):
    x = cp.Variable(2, pos=True)
    a, b = (parameter(value=rng.uniform(1, 2), pos=True) for _ in "ab")
    return cp.Maximize(x[0] ** a * x[1]), [b * x[0] + x[1] <= 3, x[0] <= 2 * b]


@model
def perspective(rng, parameter):
    x, s = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True)
    cost = cp.perspective(cp.sum_squares(x) + 1, s) + cp.sum_squares(x - parameter(2) - 3)
    return cp.Minimize(cost), [s >= 0.1]
