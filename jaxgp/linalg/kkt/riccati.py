"""The KKT systems of optimal control, solved by a Riccati recursion in time linear in the horizon.

Every array has a row for each stage. A stage's variables are its controls and then its state. Its
rows are, in this order: the state that the stage before leads to, less its own; its general rows;
its lower bounds; and its upper bounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import cut, entry, epsilon, largest
from jaxgp.core.module import Module
from jaxgp.linalg.kkt.base import KKT, Unknowns
from jaxgp.linalg.small import transposed_times as times
from jaxgp.xla import control
from jaxgp.xla.batching import chunked

# A tight row yields by this power of epsilon, and a flat direction has as much curvature. Less
# would drown the other terms of a stage in rounding.
FLOOR_POWER = 0.7
# Refinement ends once a correction is more than this share of the last, or after this many.
_STAGNANT, _MOST_REFINEMENTS = 0.9, 20


class Blocks(Module):
    """A block-diagonal matrix, with a block for each stage."""

    blocks: jax.Array

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return jax.vmap(jnp.matmul)(self.blocks, x)

    def __rmatmul__(self, y: jax.Array) -> jax.Array:
        return jax.vmap(jnp.matmul)(y, self.blocks)

    def __abs__(self) -> "Blocks":
        return Blocks(jnp.abs(self.blocks))


class StageRows(Module):
    """The rows' matrix. `dynamics` maps each stage to the next state, and the last to zero."""

    dynamics: Blocks
    general: Blocks

    @property
    def states(self) -> int:
        """The size of a state."""
        return self.dynamics.blocks.shape[1]

    def parts(self, rows: jax.Array) -> list[jax.Array]:
        """The entries for the dynamics, the general rows, the lower bounds and the upper."""
        _, count, size = self.general.blocks.shape
        return cut(rows, self.states, self.states + count, self.states + count + size)

    def times(self, x: jax.Array, minus: int = -1) -> jax.Array:
        """`C @ x` or, with `minus=1` and absolute values, the size of its terms."""
        reached = jnp.pad((self.dynamics @ x)[:-1], ((1, 0), (0, 0)))
        return jnp.hstack([reached + minus * x[:, -self.states :], self.general @ x, minus * x, x])

    def combine(self, y: jax.Array, minus: int = -1) -> jax.Array:
        """Likewise, `y @ C`."""
        costates, general, lower, upper = self.parts(y)
        ahead = jnp.pad(costates[1:], ((0, 1), (0, 0))) @ self.dynamics
        own = jnp.pad(costates, ((0, 0), (upper.shape[1] - self.states, 0)))
        return ahead + general @ self.general + minus * (own + lower) + upper

    def squared(self, weights: jax.Array) -> jax.Array:
        """The blocks of `C'·diag(weights)·C`, without the dynamics."""
        (_, general, lower, upper), G = self.parts(weights), self.general.blocks
        return G.mT @ (general[..., None] * G) + jax.vmap(jnp.diag)(lower + upper)

    __matmul__, __rmatmul__ = times, combine

    def __abs__(self) -> "StageRows":
        return StageRows(abs(self.dynamics), abs(self.general))


class Stage(NamedTuple):
    """A stage's Hessian, with all later stages and then its controls eliminated.

    Attributes:
        lines: Each control's row at its turn, over its pivot.
        cost_to_go: The Hessian that is left, in the state.
    """

    lines: jax.Array
    pivots: jax.Array
    cost_to_go: jax.Array

    def controlled(self, targets: jax.Array, state: jax.Array) -> jax.Array:
        """The stage's variables, with the controls that give the `lines` these values."""
        count, index = len(targets), jnp.arange(len(targets) + len(state))

        def substitute(x: jax.Array, turn: jax.Array) -> tuple[jax.Array, None]:
            k = count - 1 - turn
            return jnp.where(index == k, entry(targets, k) - entry(self.lines, k) @ x, x), None

        return control.short_scan(substitute, jnp.pad(state, (count, 0)), count)[0]


class Riccati(NamedTuple):
    """A factored system. Rows other than the dynamics are eliminated, with these `weights`."""

    stages: Stage
    rows: StageRows
    weights: jax.Array

    @property
    def is_definite(self) -> jax.Array:
        """Whether the Hessian is positive definite along the dynamics."""
        return (self.stages.pivots > 0).all()

    def gains(self) -> jax.Array:
        """The derivative of each stage's controls in its state."""
        count, unit = (
            self.stages.pivots.shape[1],
            jnp.eye(self.rows.states, dtype=self.weights.dtype),
        )
        column = lambda stage, state: stage.controlled(0 * stage.pivots, state)[:count]
        return jax.vmap(jax.vmap(column, (None, 0), 1), (0, None))(self.stages, unit)

    def solve(self, top: jax.Array, bottom: jax.Array) -> Unknowns:
        """`x` and `z`."""
        C, states = self.rows, self.rows.states
        _, general, lower, upper = C.parts(self.weights * bottom)
        top += general @ C.general - lower + upper
        x, costates = _sweep(self.stages, C.dynamics.blocks, top, bottom[:, :states])
        values = jnp.hstack([C.general @ x, -x, x]) - bottom[:, states:]
        return x, jnp.hstack([costates, self.weights[:, states:] * values])


class RiccatiKKT(KKT):
    """For `Blocks` and `StageRows`. The dynamics hold exactly, whatever their `dual`.

    Attributes:
        stiffness: The size of each variable's curvature, which is the unit of the floors.
        compliance: For each row, the size of its gradient squared, in that unit.
    """

    stiffness: jax.Array
    compliance: jax.Array

    def factor(  # type: ignore[override]
        self, P: Blocks, C: StageRows, primal: jax.Array | float, dual: jax.Array
    ) -> Riccati:
        floor = epsilon(dual) ** FLOOR_POWER
        weights = 1 / (dual + floor * self.compliance)
        _, general, lower, upper = C.parts(weights)
        diagonal = primal + floor * self.stiffness + lower + upper
        return Riccati(
            _factor(P.blocks, C.dynamics.blocks, C.general.blocks, diagonal, general), C, weights
        )

    def on_face(self, P: Blocks, C: StageRows, active: jax.Array) -> Riccati:
        """`factor`, with the `active` rows tight and the others free."""
        return self.factor(P, C, 0.0, jnp.where(active, 0, jnp.inf).astype(self.stiffness.dtype))

    def solve_on_face(
        self, P: Blocks, C: StageRows, active: jax.Array, top: jax.Array, bottom: jax.Array
    ) -> Unknowns:
        factored = self.on_face(P, C, active)
        Refined = tuple[Unknowns, jax.Array, jax.Array, jax.Array]

        def refine(now: Refined) -> Refined:
            (x, z), before, count, _ = now
            dx, dz = factored.solve(top - P @ x - z @ C, jnp.where(active, bottom - C @ x, 0))
            x, z, size = x + dx, z + dz, self.size(dx, dz)
            helps = (size < _STAGNANT * before) & (
                size > epsilon(x) ** FLOOR_POWER * self.size(x, z)
            )
            return (x, z), size, count + 1, (helps | (count == 0)) & (count < _MOST_REFINEMENTS)

        zero, unknown = (jnp.zeros_like(top), jnp.zeros_like(bottom)), jnp.array(jnp.inf, top.dtype)
        start: Refined = zero, unknown, jnp.int32(0), jnp.array(True)
        return control.while_loop(lambda now: now[3], refine, start)[0]

    def size(self, x: jax.Array, z: jax.Array) -> jax.Array:
        """The largest of the unknowns, in units that make them comparable."""
        return jnp.maximum(largest(x * self.stiffness**0.5), largest(z * self.compliance**0.5))


def _eliminate_stages(*stages: jax.Array) -> Stage:
    _, states, size = stages[1].shape
    count, unit = size - states, jnp.eye(size, dtype=stages[0].dtype)

    def eliminate(hessian: jax.Array, k: jax.Array) -> tuple[jax.Array, Unknowns]:
        row = entry(hessian, k)
        line = jnp.where(jnp.arange(size) >= k, row, 0) / entry(row, k)
        return hessian - line[:, None] * row, (line, entry(row, k))

    def backward(ahead: jax.Array, stage: tuple[jax.Array, ...]) -> tuple[jax.Array, Stage]:
        P, F, G, diagonal, weights = stage
        hessian = P + unit * diagonal + times(F, times(ahead, F)) + times(G, weights[:, None] * G)
        hessian, (lines, pivots) = control.short_scan(eliminate, hessian, count)
        # Unstable dynamics would magnify the skew part of the rounding from stage to stage.
        rest = hessian[count:, count:]
        rest = (rest + rest.T) / 2
        return rest, Stage(lines, pivots, rest)

    return control.scan(backward, 0 * unit[count:, count:], stages, reverse=True)[1]


def _sweep_stages(stages: Stage, F: jax.Array, top: jax.Array, bottom: jax.Array) -> Unknowns:
    count = stages.pivots.shape[1]

    def backward(ahead: jax.Array, given: tuple) -> tuple[jax.Array, jax.Array]:
        stage, F, top, bottom = given
        index = jnp.arange(len(top))
        line = lambda k: jnp.where(index > k, entry(stage.lines, k), 0)
        eliminate = lambda v, k: (v - line(k) * entry(v, k), None)
        force = control.short_scan(eliminate, top + times(ahead, F), count)[0]
        return force[count:] + times(bottom, stage.cost_to_go), force

    def forward(reached: jax.Array, given: tuple) -> tuple[jax.Array, Unknowns]:
        stage, F, force, bottom = given
        state = reached - bottom
        x = stage.controlled(force[:count] / stage.pivots, state)
        return F @ x, (x, times(state, stage.cost_to_go) - force[count:])

    zero = jnp.zeros_like(bottom[0])
    forces = control.scan(backward, zero, (stages, F, top, bottom), reverse=True)[1]
    return control.scan(forward, zero, (stages, F, forces, bottom))[1]


_factor, _sweep = chunked(_eliminate_stages, 1), chunked(_sweep_stages, 1)
