"""The evidence that a small gradient is due only to ill conditioning.

Along a direction that barely curves, the slope is below the rounding of the steep ones while much
is still to gain. Newton's step tells how much, if it is found without squaring the condition.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgp.core.arrays import diagonal, epsilon, largest
from jaxgp.linalg.dense import inverse_cholesky
from jaxgp.smooth.checks.scale import DEFAULT_TOL, Scale
from jaxgp.smooth.curvature.hessian import has_exact_hessian
from jaxgp.smooth.method import State
from jaxgp.smooth.problem import Problem
from jaxgp.xla import control

# A success leaves at most this share of the value to gain.
LARGEST_GAIN = 5e-3
# A step that would gain this share shows a value on its way to zero, whatever else is hidden.
VANISHING = 0.25
# A ridge of this many epsilons keeps the rounding of an exact dependence from passing for a gain.
RIDGE = 32
# A direction within these factors of the ridge may be such a dependence, or is blurred by it.
DEPENDENT, BLURRED = 1.1, 1.5
# A pivot below epsilon to the first power can hide a gain, and one below the second is weak.
SOFT_POWER, WEAK_POWER = 1 / 3, 0.38
# A fit is exact if its residuals are within this many epsilons of their terms.
EXACT = 4
# The shift on a Hessian's diagonal falls from the ridge to its square in this many rounds.
REFINEMENTS = 3
# Where all curvatures exceed this many epsilons of it, the solver's own steps were accurate.
TRUSTED = 256
# The Hessian is formed up to this many variables, or the second where default solvers do so anyway.
LARGEST, LARGEST_FOR_NEWTON = 32, 256


class NewtonStep(NamedTuple):
    """The step to the minimum of a quadratic model with the Hessian `H`, at a point.

    Attributes:
        basis: Rows `W` with `W(H + ridge²·diag H)W' = I`, for a ridge of `RIDGE` epsilons.
        roots: Those of the diagonal of `H`, or zero for a variable that is held.
        net: `x'Hx`, which for a fit is the squared size of the model after its terms cancel.
    """

    problem: Problem
    point: State
    basis: jax.Array
    roots: jax.Array
    net: jax.Array

    @property
    def move(self) -> jax.Array:
        """The step."""
        return -self._slopes @ self.basis

    @property
    def gain(self) -> jax.Array:
        """The fall that the model foretells."""
        return self._slopes @ self._slopes / 2

    @property
    def _slopes(self) -> jax.Array:
        return self.basis @ jnp.where(self.roots > 0, self.point.gradient, 0)

    def is_needless(self, is_trusted: jax.Array | bool = True) -> jax.Array:
        """Whether the value is zero to rounding, or a trusted step is within the tolerance."""
        x, eps = self.point.x, epsilon(self.net)
        rounding = jnp.minimum((EXACT * eps * (self.roots @ jnp.abs(x))) ** 2, eps * self.net)
        is_short = largest(self.move / self.problem.sizes(x)) <= self.problem.tol
        return (is_short & is_trusted) | (2 * jnp.abs(self.point.value) <= rounding)

    def shows_more_to_gain(self) -> jax.Array:
        """Whether the value is well above the model's least, or rounding hides by how much."""
        eps = epsilon(self.net)
        # In these units a Jacobian has columns of unit length, and one over the length of a row
        # with a small pivot estimates a singular value.
        rows = self.basis * self.roots
        is_weak = jnp.abs(diagonal(rows)) > eps**-WEAK_POWER
        ridges = 1 / (RIDGE * eps * jnp.linalg.norm(rows, axis=1))
        # An exact dependence stands apart. Beside a weak direction, it is likelier a weaker one.
        is_hidden = jnp.any(is_weak & (ridges > DEPENDENT)) & jnp.any(is_weak & (ridges < BLURRED))
        # The solver has gained what stiff directions offer. Their rounding counts only beside a
        # soft one, whose large terms cause it.
        is_soft = jnp.abs(diagonal(rows)) > eps**-SOFT_POWER
        gain = largest(jnp.where(is_soft, self._slopes**2 / 2, 0))
        gain = jnp.where(jnp.any(is_soft & (ridges > DEPENDENT)), self.gain, gain)
        is_high = gain > LARGEST_GAIN * jnp.abs(self.point.value)
        # A user who loosens the tolerance does not care for the last digits.
        is_strict = self.problem.tol <= DEFAULT_TOL[self.net.dtype]
        is_trusted = ~is_hidden | (self.gain > VANISHING * jnp.abs(self.point.value))
        return (is_high | is_hidden) & is_strict & ~self.is_needless(is_trusted)


def hides_a_gain(problem: Problem, point: State, scale: Scale, wanted: jax.Array) -> jax.Array:
    """In float32, whether Newton's step on the unconstrained variables `shows_more_to_gain`.

    Rounding in the Hessian's entries swamps its small eigenvalues, but a product with a direction
    that barely curves is accurate. So the Hessian is formed again in the basis that the last factor
    gave, as in shifted CholeskyQR.
    """
    x, eps = point.x, epsilon(point.x)
    is_small = problem.size <= (LARGEST_FOR_NEWTON if problem.is_box else LARGEST)
    if x.dtype.itemsize > 4 or problem.penalty or not (is_small and has_exact_hessian(problem)):
        return jnp.array(False)
    is_loose = (x > problem.lb) & (x < problem.ub)
    is_loose &= jnp.abs(point.gradient) <= 2 * problem.tol * scale.slope
    identity = jnp.eye(x.size, dtype=x.dtype)
    times = lambda v: jax.jvp(problem.gradient, (x,), (problem.varying(v),))[1]
    Round = tuple[jax.Array, jax.Array, jax.Array, jax.Array]

    def refine(last: Round) -> Round:
        basis, norms, count, _ = last
        images = jnp.where(is_loose, jax.vmap(times)(basis), 0)
        norms = jnp.where(count == 0, diagonal(images), norms)
        ridge = (RIDGE * eps) ** (1 + count.astype(x.dtype) / REFINEMENTS) * norms
        matrix = jnp.where((norms > 0)[:, None] & (norms > 0), images + ridge * basis, identity)
        # The later rows are the flatter, so the lower triangle is the accurate one.
        lower = jnp.tril(matrix @ basis.T)
        basis = inverse_cholesky(lower + jnp.tril(lower, -1).T) @ basis
        is_weak = jnp.any(TRUSTED * eps * (basis**2 @ norms) > 1)
        return basis, norms, count + 1, is_weak & (count < REFINEMENTS)

    start: Round = identity, jnp.zeros_like(x), jnp.int32(0), wanted
    basis, norms, count, _ = control.while_loop(lambda last: last[3], refine, start)
    step = NewtonStep(problem, point, basis, jnp.sqrt(jnp.maximum(norms, 0)), x @ times(x))
    return (count > REFINEMENTS) & step.shows_more_to_gain()
