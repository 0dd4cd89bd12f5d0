"""What `least_squares` returns."""

import jax

from jaxgp.core.module import PyTree
from jaxgp.core.solution import Solution


class Fit(Solution):
    """A `Solution` with error bars. Past 2,000 variables, or for a huge Jacobian, it has none.

    Attributes:
        variance: `‖r‖²`, which is twice the value, over the degrees of freedom: the residuals, less
            the parameters that the data determine and no constraint holds. With none, infinity.
            Padding, a residual that is zero and stays so, does not count.
        covariance: `variance·(J'J)⁻¹` on the active face, over the flattened `x`.
        standard_errors: The roots of its diagonal, shaped like `x0`. They are zero where a bound
            holds a parameter, and infinite where the data do not determine it.

    Examples:
        >>> fit = jaxgp.least_squares(lambda mean: jnp.array([1.0, 3.0]) - mean, 0.0)
        >>> print(fit.x.round(6), fit.variance.round(6), fit.standard_errors.round(6))
        2.0 2.0 1.0
    """

    variance: jax.Array | None = None
    covariance: jax.Array | None = None
    standard_errors: PyTree = None

    __repr__ = Solution.__repr__
