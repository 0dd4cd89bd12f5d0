"""Seeded convex quadratics, with answers from SciPy."""

from typing import NamedTuple

import numpy as np
import scipy.optimize


class Quadratic(NamedTuple):
    """`|Cx - d|²/2`."""

    C: np.ndarray
    d: np.ndarray

    def __call__(self, x):
        return ((self.C @ x - self.d) ** 2).sum() / 2

    def gradient(self, x):
        return self.C.T @ (self.C @ x - self.d)

    def spectrum(self):
        return np.linalg.eigvalsh(self.C.T @ self.C)

    def box_minimum(self, lb=0.0, ub=1.0):
        return scipy.optimize.lsq_linear(self.C, self.d, (lb, ub), method="bvls", tol=1e-15).x


def quadratic(seed, size=6, condition=100.0):
    rng = np.random.default_rng(seed)
    left, right = np.linalg.qr(rng.normal(size=(2, size, size)))[0]
    C = left * np.geomspace(1, condition**-0.5, size) @ right * 3
    return Quadratic(C, C @ rng.uniform(-0.5, 1.5, size))


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()
