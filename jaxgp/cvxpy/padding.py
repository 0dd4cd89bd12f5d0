"""Padding small problems to a few sizes, so that they share their compiled programs.

Compiling takes seconds, and solving one of these sizes takes milliseconds.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxgp.cvxpy.internals import Numbers
from jaxgp.cvxpy.parametric import selection
from jaxgp.cvxpy.program import Stack
from jaxgp.linalg.structured import Sparse
from jaxgp.sets.cones import PSDCone, SecondOrderCone
from jaxgp.sets.nonsymmetric import PowerCone

# The smallest sizes, which most textbook models fit. The others are these times powers of two.
VARIABLES, INEQUALITIES, EQUALITIES, CONES, CONE_ENTRIES, MATRIX_ORDER = 16, 32, 16, 8, 8, 4
# Past these, a dense solve of the padded problem is no longer quick.
MOST_VARIABLES, MOST_ROWS = 128, 1024


class Block(NamedTuple):
    """The rows `reader @ (Ax + b) + filler`, shaped like `filler`. The filler always holds."""

    reader: sp.sparray
    filler: np.ndarray
    cone: Any = None


def arguments(numbers: Numbers) -> tuple[Any, Any, dict[str, Any], sp.sparray]:
    """`P`, `q` and the constraints for `solve_qp`, and the matrix from its multipliers to duals."""
    P, q, A, b, lb, ub, _ = numbers
    size, blocks = _rounded(len(q), VARIABLES), _blocks(numbers, padded=True)
    padded = size <= MOST_VARIABLES and sum(block.filler.size for block in blocks) <= MOST_ROWS
    if not padded:
        size, blocks = len(q), _blocks(numbers, padded=False)
    # The added variables are fixed at zero.
    widen = sp.eye_array(len(q), size, format="csr")

    def rows(block: Block, sign: int) -> tuple[Any, np.ndarray]:
        matrix, shape = sign * block.reader @ A @ widen, block.filler.shape
        side = (block.reader @ b).reshape(shape) + block.filler
        return matrix.toarray().reshape(*shape, size) if padded else _sparse(matrix), side

    constraints = dict(zip("GhAb", (*rows(blocks[0], -1), *rows(blocks[1], -1)), strict=True))
    constraints |= {"lb": lb @ widen, "ub": ub @ widen}
    if within := [(block.cone, *rows(block, 1)) for block in blocks[2:]]:
        constraints["within"] = within
    if P is not None:
        P = (widen.T @ P @ widen).toarray() if padded else _sparse(P)
    signed = [block.reader if block.cone is None else -block.reader for block in blocks]
    return P, q @ widen, constraints, sp.vstack(signed).T


def _sparse(matrix: sp.sparray) -> Sparse:
    entries = sp.coo_array(matrix)
    return Sparse(entries.data, entries.row, entries.col, entries.shape)


def _rounded(count: int, least: int) -> int:
    return least << ((max(count, 1) - 1) // least).bit_length()


def _blocks(numbers: Numbers, padded: bool) -> list[Block]:
    """The inequalities, the equalities and the stacks of cones."""
    (equalities, inequalities, stacks), height = numbers.layout, len(numbers.b)
    blocks = []
    for rows, least, limit in (
        (equalities + np.arange(inequalities), INEQUALITIES, np.inf),
        (np.arange(equalities), EQUALITIES, 0.0),
    ):
        count = _rounded(len(rows), least) if padded else len(rows)
        reader = selection(np.arange(len(rows)), count).T @ selection(rows, height)
        blocks.append(Block(reader, np.where(np.arange(count) < len(rows), 0, limit)))
    if not padded:
        return blocks + [Block(s.reader(height), np.zeros(s.rows.shape), s.cone) for s in stacks]
    for kind in dict.fromkeys(type(stack.cone) for stack in stacks):
        blocks.append(_joined([stack for stack in stacks if type(stack.cone) is kind], height))
    return blocks


def _joined(stacks: list[Stack], height: int) -> Block:
    """Cones of one kind as one padded stack. Each takes a corner of a larger cone."""
    cone, widest = stacks[0].cone, max(stack.rows.shape[1] for stack in stacks)
    count = _rounded(sum(len(stack.rows) for stack in stacks), CONES)
    corner = np.arange
    if isinstance(cone, SecondOrderCone):
        center = np.eye(1, _rounded(widest, CONE_ENTRIES))[0]
    elif isinstance(cone, PSDCone):
        order = _rounded(math.isqrt(widest), MATRIX_ORDER)
        grid, center = np.arange(order**2).reshape(order, order), np.eye(order).ravel()
        corner = lambda size: grid[: math.isqrt(size), : math.isqrt(size)].ravel()  # type: ignore[assignment]
    elif isinstance(cone, PowerCone):
        center, alpha = np.array([1.0, 1.0, 0.0]), np.asarray(cone.alpha)
        cone = PowerCone(np.pad(alpha, (0, count - len(alpha)), constant_values=0.5))
    else:
        center = np.array([-1.0, 1.0, 1.0])
    filler = np.tile(center, (count, 1))
    corners = [corner(stack.rows.shape[1]) for stack in stacks for _ in stack.rows]
    used = np.concatenate([k * len(center) + at for k, at in enumerate(corners)])
    filler.flat[used] = 0
    reader = selection(used, filler.size).T @ sp.vstack([stack.reader(height) for stack in stacks])
    return Block(reader, filler, cone)
