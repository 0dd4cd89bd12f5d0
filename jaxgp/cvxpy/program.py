"""The cone program that CVXPY makes of a model."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jaxgp.cvxpy.parametric import Parametric, selection
from jaxgp.sets.base import Set
from jaxgp.sets.cones import PSDCone, SecondOrderCone
from jaxgp.sets.nonsymmetric import ExponentialCone, PowerCone


class Stack(NamedTuple):
    """Cones of one kind and size: each row of `weights · s[rows]` lies in `cone`.

    Attributes:
        slopes: For each entry of a cone, 1 if a point stays inside when that entry grows, -1 if it
            does when the entry falls, and 0 otherwise.
    """

    cone: Set
    rows: np.ndarray
    weights: np.ndarray
    slopes: np.ndarray

    def reader(self, size: int) -> sp.csr_array:
        """The matrix that takes `s` of this size to the cones' entries."""
        return selection(self.rows, size, self.weights)


class Layout(NamedTuple):
    """What the rows `s = Ax + b` must be: first zero, then nonnegative, then within cones."""

    equalities: int
    inequalities: int
    stacks: list[Stack]


class Program(NamedTuple):
    """Minimize `x'Px/2 + q'x + offset`, with `Ax + b` as `layout` says. Vectors are columns.

    Attributes:
        extras: The columns of each variable that CVXPY has added.
    """

    P: Parametric
    q: Parametric
    offset: Parametric
    A: Parametric
    b: Parametric
    layout: Layout
    extras: list[np.ndarray]


def lay_out(
    zero: int, nonneg: int, soc: list[int], psd: list[int], exp: int, alphas: list[float]
) -> Layout:
    """Group CVXPY's cones, which come in the order of the arguments, into few stacks."""
    stacks, start = [], zero + nonneg

    def add(cone: Set, starts: np.ndarray, at: np.ndarray, slopes: np.ndarray) -> None:
        is_halved = isinstance(cone, PSDCone) & (slopes == 0)
        stacks.append(Stack(cone, starts[:, None] + at, np.where(is_halved, 0.5**0.5, 1), slopes))

    sizes = np.array(soc, int)
    for size in np.unique(sizes):
        starts, at = start + np.cumsum(sizes) - sizes, np.arange(size)
        add(SecondOrderCone(), starts[sizes == size], at, 1 * (at == 0))
    start += sizes.sum()

    orders = np.array(psd, int)
    sizes = orders * (orders + 1) // 2
    for order in np.unique(orders):
        # A packed triangle holds each entry off the diagonal once, times √2.
        starts, at = start + np.cumsum(sizes) - sizes, triangle_places(order).ravel()
        add(PSDCone(), starts[orders == order], at, np.eye(order, dtype=int).ravel())
    start += sizes.sum()

    starts = start + 3 * np.arange(exp + len(alphas))
    if exp:
        add(ExponentialCone(), starts[:exp], np.arange(3), np.array([-1, 0, 1]))
    if len(alphas):
        add(PowerCone(np.array(alphas, float)), starts[exp:], np.arange(3), np.array([1, 1, 0]))
    return Layout(zero, nonneg, stacks)


def triangle_places(order: int) -> np.ndarray:
    """Where each entry of a symmetric matrix lies among the rows of its upper triangle."""
    places, upper = np.zeros((order, order), int), np.triu_indices(order)
    places[upper] = places.T[upper] = np.arange(len(upper[0]))
    return places
