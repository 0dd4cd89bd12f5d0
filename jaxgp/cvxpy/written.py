"""The model as it was written, with each square as `t'Wt/2` at `t = Mx + m`: its value and check.

Multiplying a square out rounds away the flattest directions of `M`, so the check of the QP cannot
see an error along them. This one takes products with `M` alone. By weak duality, a point whose
Lagrangian has the gradient `g` and the Hessian `H` lies above the least value by at most
`g'H⁻¹g/2` plus its complementary slackness. Conjugate gradients compute that.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgp.core.arrays import epsilon, quotient
from jaxgp.cvxpy.parametric import Inputs, Parametric
from jaxgp.cvxpy.reduced import Reduced
from jaxgp.linalg import matrices
from jaxgp.linalg.matrices import Matrix
from jaxgp.qp.checks.residual import ROUNDINGS
from jaxgp.xla import control

# An excess of this many allowances refutes a point.
REFUTING = 100
# The share of `tol`, times the terms of a sum, that is left to rounding. In float32, 8 epsilons.
_ROUNDING_SHARE = 0.1
_MOST_STEPS = 256


class Excess(NamedTuple):
    """How far a point's value is above the least, in allowances.

    Attributes:
        at_most: A bound, which is infinite if none was found.
        at_least: The gain from the best step that was found.
        is_negligible: Whether the bound is within one allowance, and the step to the minimum is
            so short that the point keeps half of its digits.
    """

    at_most: jax.Array
    at_least: jax.Array
    is_negligible: jax.Array


class _Term(NamedTuple):
    """A square at a point."""

    M: Matrix
    m: jax.Array
    W: Matrix
    c: jax.Array
    t: jax.Array


class Hessian(NamedTuple):
    """The objective's `P + ΣM'WM`, with the `factors` `M` and `W` of each square."""

    P: Matrix
    factors: list[tuple[Matrix, Matrix]]

    @classmethod
    def of(cls, model: Reduced, inputs: Inputs) -> "Hessian":
        """That for these values of the parameters."""
        factors = [(square.M.matrix(inputs), square.W.matrix(inputs)) for square in model.squares]
        return cls(model.P.matrix(inputs), factors)

    @property
    def diagonal(self) -> jax.Array:
        """Its diagonal, if each `W` is diagonal."""
        squares = (matrices.diagonal(W) @ _squared(M) for M, W in self.factors)
        return matrices.diagonal(self.P) + sum(squares)

    def times(self, v: jax.Array) -> jax.Array:
        """Its product with a vector."""
        return self.P @ v + sum((W @ (M @ v)) @ M for M, W in self.factors)


def value(model: Reduced, inputs: Inputs, x: jax.Array) -> jax.Array:
    """The objective, which keeps the digits that `x'Px/2 + q'x + offset` would cancel."""
    own = (model.P.matrix(inputs) @ x / 2 + model.q.values(inputs)) @ x
    squares = sum((W @ t / 2 + c) @ t for _, _, W, c, t in _terms(model, inputs, x))
    return own + squares + model.offset.values(inputs)[0]


def excess(model: Reduced, inputs: Inputs, x: jax.Array, duals: jax.Array, tol: Any) -> Excess:
    """Check a feasible point and the `duals` of its rows."""
    terms, P, q = _terms(model, inputs, x), model.P.matrix(inputs), model.q.values(inputs)
    C, limits = model.rows[0].matrix(inputs), model.rows[1].values(inputs)
    limits, rounding = jnp.where(jnp.isfinite(limits), limits, 0), _ROUNDING_SHARE * tol

    gradient = P @ x + q - duals @ C + sum((W @ t + c) @ M for M, _, W, c, t in terms)
    others = abs(P) @ abs(x) + abs(q) + abs(duals) @ abs(C)
    pulls = sum((abs(W) @ abs(t) + abs(c)) @ abs(M) for M, _, W, c, t in terms)
    # A smaller slope could come from the last bit of `M`. Any larger may lead far.
    negligible = rounding * others + epsilon(x) * pulls
    size = abs(x @ (P @ x)) / 2 + abs(q) @ abs(x)
    size += sum(abs(t @ (W @ t)) / 2 + abs(c) @ abs(t) for _, _, W, c, t in terms)

    # Far out, the rounding of `Mx` can be as large as `m`, and must not excuse a useless point.
    weighed = lambda sizes_of: sum(matrices.diagonal(s.W) @ sizes_of(s) ** 2 for s in terms) / 2
    noise = rounding**2 * weighed(lambda s: abs(s.M) @ abs(x) + abs(s.m))
    bars_origin = jnp.where(model.is_inequality, limits < 0, limits != 0).any()
    noise = jnp.where(bars_origin, noise, jnp.minimum(noise, tol * weighed(lambda s: s.m)))
    allowance = jnp.maximum(tol * size + noise, jnp.finfo(x.dtype).tiny)

    # A multiplier may change by less than its own size, so it stiffens its row. A limit on that
    # stiffness only loosens the bound, and keeps the iteration short.
    hessian = Hessian(P, [(term.M, term.W) for term in terms])
    curvature = hessian.diagonal
    natural = (others + pulls) ** 2 / (size + allowance)
    softest = _squared(C) @ quotient(jnp.ones_like(x), curvature + natural)
    stiffness = _pooled(model, duals**2) / allowance
    stiffness = jnp.minimum(stiffness, quotient(jnp.ones_like(softest), softest))
    # Rounding in the gradient would lead far along a direction that is truly flat.
    damping = negligible**2 / (size + allowance)

    def hessians(step: jax.Array) -> tuple[jax.Array, jax.Array]:
        return hessian.times(step), (stiffness * (C @ step)) @ C + damping * step

    has_no_slope = ~jnp.concatenate([q, *(term.c for term in terms)]).any()
    is_zero = has_no_slope & (size <= allowance)
    diagonal = curvature + stiffness @ _squared(C) + damping
    gradient = jnp.where(is_zero, 0, gradient)
    gain, found = _descend(hessians, diagonal, gradient, negligible, REFUTING * allowance)

    slack_noise = ROUNDINGS * epsilon(x) * abs(duals) @ (abs(C) @ abs(x) + abs(limits))
    slackness = jnp.maximum(abs(duals @ (C @ x + limits)) - slack_noise, 0)
    at_most = jnp.where(is_zero, 0, gain + slackness) / allowance
    is_near = gain <= (epsilon(x) + tol**2) * size + noise
    return Excess(at_most, found / allowance, (at_most <= 1) & is_near)


class _Descent(NamedTuple):
    """The state of conjugate gradients. `bent` is the objective's Hessian times `step`."""

    turns: jax.Array
    step: jax.Array
    bent: jax.Array
    leftover: jax.Array
    direction: jax.Array
    gain: jax.Array


def _descend(
    hessians: Any, diagonal: jax.Array, gradient: jax.Array, negligible: jax.Array, enough: Any
) -> tuple[jax.Array, jax.Array]:
    """`g'H⁻¹g/2`, or infinity if it was not reached; and the objective's own part of the gain."""
    scaled = lambda vector: quotient(vector, diagonal)
    is_done = lambda now: (abs(now.leftover) <= negligible).all()
    found = lambda now: now.step @ now.bent / 2
    limit = min(4 * len(gradient) + 8, _MOST_STEPS)

    def advance(now: _Descent) -> _Descent:
        own, added = hessians(now.direction)
        slope = now.leftover @ scaled(now.leftover)
        length = slope / (now.direction @ (own + added))
        leftover = now.leftover - length * (own + added)
        return _Descent(
            turns=now.turns + 1,
            step=now.step + length * now.direction,
            bent=now.bent + length * own,
            leftover=leftover,
            direction=scaled(leftover) + leftover @ scaled(leftover) / slope * now.direction,
            gain=now.gain + abs(length) * slope / 2,
        )

    zero = jnp.zeros_like(gradient)
    start = _Descent(jnp.int32(0), zero, zero, gradient, scaled(gradient), zero[0])
    running = lambda now: (
        ~is_done(now)
        & (now.turns < limit)
        & (found(now) <= enough)
        & jnp.isfinite(now.direction[0])
    )
    end = control.while_loop(running, advance, start)
    return jnp.where(is_done(end), end.gain, jnp.inf), found(end)


def _terms(model: Reduced, inputs: Inputs, x: jax.Array) -> list[_Term]:
    def at_point(M: Parametric, m: Parametric, W: Parametric, c: Parametric, _: bool) -> _Term:
        matrix, shift = M.matrix(inputs), m.values(inputs)
        return _Term(matrix, shift, W.matrix(inputs), c.values(inputs), matrix @ x + shift)

    return [at_point(*square) for square in model.squares]


def _squared(matrix: Matrix) -> Matrix:
    return matrices.entrywise(matrix, lambda entry, *_: entry**2)


def _pooled(model: Reduced, values: jax.Array) -> jax.Array:
    """For each row, the sum of the `values` in its cone."""
    shapes = [stack.rows.shape for stack in model.stacks]
    ends = len(values) - np.cumsum([count * width for count, width in shapes[::-1]], dtype=int)
    linear, *conic = jnp.split(values, ends[::-1])
    pool = lambda part, shape: jnp.repeat(part.reshape(shape).sum(1), shape[1])
    return jnp.concatenate([linear, *map(pool, conic, shapes)])
