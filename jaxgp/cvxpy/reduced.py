"""A program without CVXPY's extra variables, as the arguments of `solve_qp`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxgp.core.solution import Solution
from jaxgp.cvxpy import squares
from jaxgp.cvxpy.parametric import Inputs, Parametric, hidden, selection, times
from jaxgp.cvxpy.program import Program
from jaxgp.cvxpy.rows import find_bounds, find_caps
from jaxgp.linalg.structured import Sparse
from jaxgp.qp.paths import is_small


class Reduced:
    """All the work on structure, done once. Only squares that pass `may_form` are multiplied out.

    Attributes:
        columns: The program's variables that are left.
        equalities: Its equalities that are left.
        rows: `A` and `b` for the constraints on `Ax + b`, in the order of `duals(solution)`.
        is_inequality: Which of those rows must not be negative.
        to_point: The matrix from the solution's `x` to the program's, with zero for what is gone.
        to_duals: The matrix from `duals(solution)` to the duals of the program's rows.
    """

    def __init__(
        self, program: Program, may_form: Callable[[squares.Square], bool] | None = None
    ) -> None:
        (height, size), (equalities, inequalities, self.stacks) = program.A.shape, program.layout
        caps, definitions = find_caps(program), squares.find_definitions(program)
        if may_form:
            others = lambda definition: np.delete(np.arange(size), definition.columns)
            square = lambda each: squares.square_of(program, each, False, others(each))
            definitions = [each for each in definitions if may_form(square(each))]
        defined = sum(len(definition.rows) for definition in definitions) + len(caps.rows)
        self.is_small = is_small(size - defined, height - defined)
        chosen = squares.choose(program, definitions, self.is_small)
        gone: list[Any] = [caps, *(definition for definition, _ in chosen)]
        kept = np.delete(np.arange(size), np.concatenate([part.columns for part in gone]))
        rows = np.arange(equalities + inequalities)
        rows = np.delete(rows, np.concatenate([part.rows for part in gone]))

        self.squares = [squares.square_of(program, *each, kept) for each in chosen]
        self.P, self.q, self.offset = (
            program.P.part(kept, kept),
            program.q.part(kept),
            program.offset,
        )
        A, b = program.A.combine(caps.mixture).part(columns=kept), program.b.combine(caps.mixture)
        lower, upper = (find_bounds(A, rows[rows >= equalities], sign) for sign in (1, -1))
        general = np.setdiff1d(rows[rows >= equalities], np.r_[lower.indices, upper.indices])
        self.columns, self.equalities = kept, rows[rows < equalities]
        linear = [selection(each, height) for each in (general, self.equalities)]
        conic = [stack.reader(height) for stack in self.stacks]
        self.linear = [(A.combine(-reader), b.combine(reader)) for reader in linear]
        self.bounds = [
            (b.combine(sign * reader), np.where(np.diff(reader.indptr), 0, sign * np.inf))
            for sign, reader in ((-1, lower), (1, upper))
        ]
        self.conic = [(A.combine(reader), b.combine(reader)) for reader in conic]
        self.to_point = selection(kept, size).T
        readers = [*linear, lower, upper, *conic]
        self.rows = A.combine(sp.vstack(readers)), b.combine(sp.vstack(readers))
        kinds = [True, False, True, True] + [False] * len(conic)
        self.is_inequality = np.repeat(kinds, [reader.shape[0] for reader in readers])
        self.to_duals = (sp.vstack(readers) @ caps.mixture).T

    def arguments(self, inputs: Inputs) -> tuple[Any, Any, dict[str, Any], Any]:
        """`P` (None for an LP), `q`, the constraints as keywords, and the offset of the value."""
        expansions = [square.expand(inputs) for square in self.squares]
        q = sum((each.q for each in expansions), self.q.values(inputs))
        offset = sum((each.offset for each in expansions), self.offset.values(inputs)[0])
        constraints: dict[str, Any] = {}
        for (left, right), (matrix, side) in zip(
            (("G", "h"), ("A", "b")), self.linear, strict=True
        ):
            if matrix.shape[0]:
                constraints |= {left: self._matrix(matrix, inputs), right: side.values(inputs)}
        for name, (bound, absent) in zip(("lb", "ub"), self.bounds, strict=True):
            if not absent.all():
                constraints[name] = bound.values(inputs) + absent.astype(inputs.dtype)
        within = []
        for stack, (matrix, side) in zip(self.stacks, self.conic, strict=True):
            F, shape = self._matrix(matrix, inputs), stack.rows.shape
            F = F if isinstance(F, Sparse) else F.reshape(*shape, -1)
            cone = jax.tree.map(lambda number: number.astype(inputs.dtype), stack.cone)
            within.append((cone, F, side.values(inputs).reshape(shape)))
        constraints |= {"within": within} if within else {}
        return jax.tree.map(hidden, (self._hessian(expansions, inputs), q, constraints, offset))

    def duals(self, solution: Solution) -> jax.Array:
        """The multipliers in one vector, with CVXPY's signs."""
        ineq, eq, bounds = solution.multipliers
        lower, upper = jnp.where(bounds < 0, -bounds, 0), jnp.where(bounds > 0, bounds, 0)
        conic = [-each.ravel() for each in solution.set_multipliers] if self.stacks else []
        return jnp.concatenate([ineq, eq, lower, upper, *conic])

    def _matrix(self, matrix: Parametric, inputs: Inputs) -> Any:
        return matrix.dense(inputs) if self.is_small else matrix.sparse(inputs)

    def _hessian(self, expansions: list[squares.Expansion], inputs: Inputs) -> Any:
        size = self.P.shape[0]
        places = np.unique(np.concatenate([self.P.places(), *(each.places for each in expansions)]))
        if not len(places):
            return None
        places = np.arange(size**2) if self.is_small else places
        values = self.P.values(inputs, places)
        for each in expansions:
            values = values + times(
                selection(places.searchsorted(each.places), len(places)).T, each.P
            )
        if self.is_small:
            return values.reshape(size, size)
        return Sparse(values, *np.divmod(places, size), self.P.shape)
