"""The derivative of a solution, from the equation `u = Π(u - t∇L(u, θ), θ)` that it satisfies.

`u` is the point with its multipliers, `L` the Lagrangian, `Π` a projection or a proximal map, and
`t` a diagonal step, which for multipliers may be negative. With the Hessian `K` of `L`, and the
derivative `P` of `Π`, a change of the data `θ` gives

    A·du = ∂Π/t - P·∂∇L,    A = (I - P)/t + PK.

`K` and `P` are symmetric, and `P` commutes with `t`. So `A` needs only one *solve on the face*,
`F = PM⁺P`, with the symmetric matrix `M = (P - P²)/t + PKP`:

    A⁻¹ = t(I - P) + F(2I - P - Kt(I - P))

Where `Π` only holds rows and bounds, `F` is `KKT.solve_on_face`.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
from jax import lax

from jaxgp.core.module import PyTree
from jaxgp.linalg.krylov.minres import Operator
from jaxgp.xla import control

# A function of `u`, or of a point to project, and of the data.
Part = Callable[[jax.Array, PyTree], jax.Array]


class Conditions(NamedTuple):
    """`K`, `P` and `t`, and what a change of the data alone does to `∇L` and to `Π`."""

    hessian: Operator
    projector: Operator
    step: jax.Array
    dgradient: jax.Array
    dprojection: jax.Array

    @classmethod
    def linearized(
        cls,
        gradient: Part,
        project: Part,
        step: jax.Array,
        u: jax.Array,
        data: PyTree,
        change: PyTree,
        linearize: Callable = jax.linearize,
    ) -> Self:
        """The equation at its solution `u`, for this `change` of the `data`."""
        slope, hessian = linearize(lambda u: gradient(u, data), u)
        y = u - step * slope
        projector = linearize(lambda y: project(y, data), y)[1]
        both = linearize(lambda data: (gradient(u, data), project(y, data)), data)[1]
        return cls(hessian, projector, step, *both(change))

    @property
    def right(self) -> jax.Array:
        """`A·du`."""
        return self.dprojection / self.step - self.projector(self.dgradient)

    def reduced(self, v: jax.Array) -> jax.Array:
        """`Mv`."""
        inside = self.projector(v)
        return self.projector((v - inside) / self.step + self.hessian(inside))

    def solve(self, on_face: Operator) -> jax.Array:
        """`du`, given `F`. It can be differentiated and transposed, though `on_face` need not."""
        K, P, t, *_ = self
        outside, right = lambda v: v - P(v), control.vary_like(self.right, t)

        def forward(_: Operator, b: jax.Array) -> jax.Array:
            normal = outside(b)
            return t * normal + on_face(b + normal - K(t * normal))

        def backward(_: Operator, c: jax.Array) -> jax.Array:
            inside = on_face(c)
            return inside + outside(inside + t * (c - K(inside)))

        return lax.custom_linear_solve(lambda v: outside(v) / t + P(K(v)), right, forward, backward)

    def solve_by(self, inverse: Operator) -> jax.Array:
        """`du`, given `M⁺`."""
        return self.solve(lambda b: self.projector(inverse(self.projector(b))))
