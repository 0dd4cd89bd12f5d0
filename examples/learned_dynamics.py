"""Learn the dynamics of a stage-wise MPC controller by imitating an expert through the solve.

The states stay variables, so the QP is large and sparse: each stage's rows say
`next = drift @ state + push @ input`. Those two matrices are the values of a `Sparse`, and the
gradient comes back in its pattern.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgp

jax.config.update("jax_enable_x64", True)

STATES, INPUTS, HORIZON, EXAMPLES = 4, 2, 40, 16
STAGE = INPUTS + STATES
SIZE = HORIZON * STAGE
# The variables are (input 0, state 1, input 1, state 2, ...). A stage's rows read the state before
# it, its input and the state after it. The first state is given, and so has no columns.
_, ROWS, COLUMNS = places = np.indices((HORIZON, STATES, STATES + STAGE))
ROWS, COLUMNS = ROWS + STATES * places[0], COLUMNS + STAGE * places[0] - STATES
KEPT = COLUMNS >= 0
WEIGHTS = np.tile(np.r_[np.full(INPUTS, 0.1), np.ones(STATES)], HORIZON)
COST = jaxgp.Sparse(WEIGHTS, np.arange(SIZE), np.arange(SIZE), (SIZE, SIZE))
LIMITS = np.tile(np.r_[np.ones(INPUTS), np.full(STATES, np.inf)], HORIZON)


def plan(model, state):
    """The inputs of the first five stages."""
    drift, push = model
    stage = jnp.hstack([-drift, -push, jnp.eye(STATES)])
    values = jnp.broadcast_to(stage, KEPT.shape)[KEPT]
    A = jaxgp.Sparse(values, ROWS[KEPT], COLUMNS[KEPT], (HORIZON * STATES, SIZE))
    b = jnp.zeros(HORIZON * STATES).at[:STATES].set(drift @ state)
    solution = jaxgp.solve_qp(COST, jnp.zeros(SIZE), A=A, b=b, lb=-LIMITS, ub=LIMITS)
    return solution.x.reshape(HORIZON, STAGE)[:5, :INPUTS]


@jax.jit
def imitation(model, states, wanted):
    """The error in the plans with the plans themselves, and its gradient in the model."""

    def loss(model):
        plans = jax.vmap(plan, (None, 0))(model, states)
        return jnp.mean((plans - wanted) ** 2), plans

    return jax.value_and_grad(loss, has_aux=True)(model)


def main(steps):
    rng = np.random.default_rng(0)
    # Two masses joined by a spring: their positions, and then their speeds.
    spring = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, -0.1, 0], [1, -2, 0, -0.1]])
    truth = jax.scipy.linalg.expm(0.2 * spring), 0.2 * jnp.eye(STATES, INPUTS, -INPUTS)
    states = rng.normal(size=(EXAMPLES, STATES))
    (_, expert), _ = imitation(truth, states, jnp.zeros((EXAMPLES, 5, INPUTS)))

    model = tuple(0.9 * part + 0.03 * rng.normal(size=part.shape) for part in truth)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, steps))
    memory = optimizer.init(model)
    for step in range(steps + 1):
        (loss, _), gradient = imitation(model, states, expert)
        if step in (0, steps):
            print(f"step {step:3}: imitation loss {loss:.6f}")
        updates, memory = optimizer.update(gradient, memory)
        model = optax.apply_updates(model, updates)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="take only a few steps")
    main(steps=10 if parser.parse_args().short else 200)
