"""Textbook problems of optimal control, written once for JAX, NumPy and CasADi.

Each function takes the namespace `m` of one of those, and lists of scalars. The data are those of
Bryson and Ho (1975), Betts (2010) and the COPS set (Dolan, Moré and Munson, 2004), where these have
the problem.
"""

from collections.abc import Callable
from math import inf, pi
from typing import NamedTuple

import numpy as np

GRAVITY = 9.81


class Problem(NamedTuple):
    """Minimize the integral of `cost` plus `final_cost`, over a `duration` or a range of them.

    A free duration is a last state, which a last control sets at the first step. `goal` has a
    value or None for each state. `guess` is a typical control, and the guess of the states is a
    straight line to the goal.
    """

    rates: Callable
    x0: list
    duration: float | tuple[float, float]
    controls: list[tuple[float, float]]
    guess: list[float]
    goal: list | None = None
    cost: Callable = lambda m, x, u: 0 * u[0]
    final_cost: Callable = lambda m, x: 0 * x[0]
    states: list[tuple[float, float]] | None = None
    final_eq: Callable = lambda m, x: []
    ineq: Callable = lambda m, x, u: []
    steps: int = 50

    @property
    def is_free(self):
        return isinstance(self.duration, tuple)

    def step(self, m, x, u, is_first):
        """The next state by a step of Runge-Kutta, and the cost."""
        count = len(self.x0)
        duration = is_first * u[-1] + (1 - is_first) * x[-1] if self.is_free else self.duration
        dt, x, u = duration / self.steps, x[:count], u[: len(self.controls)]
        slopes = [self.rates(m, x, u)]
        for share in 0.5, 0.5, 1:
            ahead = [a + share * dt * b for a, b in zip(x, slopes[-1], strict=True)]
            slopes.append(self.rates(m, ahead, u))
        new = [
            a + dt / 6 * (b + 2 * c + 2 * d + e) for a, b, c, d, e in zip(x, *slopes, strict=True)
        ]
        return new + [duration] * self.is_free, dt * self.cost(m, x, u)

    def ends(self, m, x):
        """The rows that are zero at the last state."""
        misses = [x[i] - value for i, value in enumerate(self.goal or []) if value is not None]
        return misses + self.final_eq(m, x)

    def bounds(self):
        """The lower and the upper bounds of the controls, and those of the states."""
        states, extra = self.states or [FREE] * len(self.x0), [self.duration] * self.is_free
        return np.array(self.controls + extra, float).T, np.array(states + extra, float).T

    def start(self, seed):
        """The first state, and a naive guess of the controls and the later states."""
        rng, (limits, _) = np.random.default_rng(seed), self.bounds()
        duration = [np.sqrt(np.prod(self.duration)) * 2 ** rng.uniform(-1, 1)] * self.is_free
        spread = np.minimum(np.diff(limits, axis=0)[0, : len(self.guess)] / 10, 1)
        noise = rng.normal(size=len(spread)) + rng.normal(size=(self.steps, len(spread))) / 2
        controls = np.c_[
            self.guess + (seed > 0) * spread * noise, np.tile(duration, (self.steps, 1))
        ]
        goal = [a if b is None else b for a, b in zip(self.x0, self.goal or self.x0, strict=True)]
        states = np.linspace(self.x0 + duration, goal + duration, self.steps + 1)
        return states[0], controls.clip(*limits), states[1:]


FREE = (-inf, inf)
effort = lambda m, x, u: sum(entry**2 for entry in u)
time = lambda m, x: x[-1]


def pendulum(m, x, u):
    return [x[1], u[0] - GRAVITY * m.sin(x[0])]


def cart_pole(m, x, u):
    cart, bob, length, sine, cosine = 1.0, 0.3, 0.5, m.sin(x[1]), m.cos(x[1])
    push = (u[0] + bob * sine * (length * x[3] ** 2 + GRAVITY * cosine)) / (cart + bob * sine**2)
    return [x[2], x[3], push, -(push * cosine + GRAVITY * sine) / length]


def acrobot(m, x, u):
    """Two uniform rods of a metre and a kilogram, with a motor at the elbow."""
    cosine, sine, lower = m.cos(x[1]), m.sin(x[1]) / 2, GRAVITY * m.sin(x[0] + x[1]) / 2
    a, b, c = 5 / 3 + cosine, 1 / 3 + cosine / 2, 1 / 3
    first = sine * x[3] * (2 * x[2] + x[3]) - 1.5 * GRAVITY * m.sin(x[0]) - lower
    second = u[0] - sine * x[2] ** 2 - lower
    size = a * c - b**2
    return [x[2], x[3], (c * first - b * second) / size, (a * second - b * first) / size]


def bead(m, x, u):
    return [x[2] * m.sin(u[0]), x[2] * m.cos(u[0]), GRAVITY * m.cos(u[0])]


def goddard(m, x, u):
    height, speed, mass = x
    drag = 310 * speed**2 * m.exp(500 * (1 - height))
    return [speed, (u[0] - drag) / mass - 1 / height**2, -2 * u[0]]


def van_der_pol(m, x, u):
    return [(1 - x[1] ** 2) * x[0] - x[1] + u[0], x[0]]


def stirred_tank(m, x, u):
    reaction = (x[1] + 0.5) * m.exp(25 * x[0] / (x[0] + 2))
    return [reaction - (2 + u[0]) * (x[0] + 0.25), 0.5 - x[1] - reaction]


def hang_glider(m, x, u):
    ring = (x[0] / 100 - 2.5) ** 2
    sink = x[3] - 2.5 * (1 - ring) * m.exp(-ring)
    pressure = 0.5 * 1.13 * 14 * m.sqrt(x[2] ** 2 + sink**2) / 100
    lift, drag = pressure * u[0], pressure * (0.034 + 0.069662 * u[0] ** 2)
    return [x[2], x[3], -lift * sink - drag * x[2], lift * x[2] - drag * sink - GRAVITY]


def orbit(m, x, u):
    radius, out, around, mass = x
    thrust = 0.1405 / mass
    climb = around**2 / radius - 1 / radius**2 + thrust * u[0]
    return [out, climb, thrust * u[1] - out * around / radius, 0 * mass - 0.0749]


def rigid_body(m, x, u):
    (w, i, j, k), (p, q, r), (a, b, c) = x[:4], x[4:], (1.0, 2.0, 3.0)
    turn = [
        -i * p - j * q - k * r,
        w * p + j * r - k * q,
        w * q + k * p - i * r,
        w * r + i * q - j * p,
    ]
    spin = [
        (u[0] + (b - c) * q * r) / a,
        (u[1] + (c - a) * r * p) / b,
        (u[2] + (a - b) * p * q) / c,
    ]
    return [part / 2 for part in turn] + spin


def steering(m, x, u):
    return [x[2], x[3], 100 * m.cos(u[0]), 100 * m.sin(u[0])]


def catalyst(m, x, u):
    return [u[0] * (10 * x[1] - x[0]), u[0] * (x[0] - 10 * x[1]) - (1 - u[0]) * x[1]]


def robot_arm(m, x, u):
    inertia = ((5 - x[0]) ** 3 + x[0] ** 3) / 3
    return [*x[3:], u[0] / 5, u[1] / (inertia * m.sin(x[2]) ** 2), u[2] / inertia]


def car(m, x, u):
    return [u[0] * m.cos(x[2]), u[0] * m.sin(x[2]), u[0] * u[1]]


def slider(m, x, u):
    return [x[1], u[0]]


UNIT, HALF_TURN = (-1, 1), (-pi / 2, pi / 2)
PROBLEMS = {
    "pendulum": Problem(pendulum, [0, 0], 4.0, [(-4, 4)], [0], [pi, 0], effort),
    "pendulum_in_least_time": Problem(
        pendulum, [0, 0], (1, 16), [(-5, 5)], [0], [pi, 0], final_cost=time
    ),
    "cart_pole": Problem(cart_pole, [0] * 4, 3.0, [(-10, 10)], [0], [1, pi, 0, 0], effort),
    "acrobot": Problem(acrobot, [0] * 4, 4.0, [(-10, 10)], [0], [pi, 0, 0, 0], effort, steps=80),
    "slider_in_least_time": Problem(
        slider, [1, 2], (1, 100), [UNIT], [0], [0, 0], final_cost=time, states=[(0, 5), FREE]
    ),
    "bryson_denham": Problem(
        slider, [0, 1], 1.0, [FREE], [0], [0, -1], effort, states=[(-inf, 1 / 9), FREE]
    ),
    "brachistochrone": Problem(
        bead, [0] * 3, (0.5, 10), [(0, pi)], [1], [10, 5, None], final_cost=time
    ),
    "goddard_rocket": Problem(
        goddard,
        [1, 0, 1],
        (0.05, 1),
        [(0, 3.5)],
        [1.75],
        [None, None, 0.6],
        final_cost=lambda m, x: -x[0],
        states=[(1, inf), (0, inf), (0.5, 1)],
    ),
    "van_der_pol": Problem(
        van_der_pol,
        [0, 1],
        10.0,
        [UNIT],
        [0],
        cost=lambda m, x, u: effort(m, x, x + u),
        states=[(-0.25, inf), FREE],
    ),
    "stirred_tank": Problem(
        stirred_tank,
        [0.09, 0.09],
        0.78,
        [FREE],
        [1],
        cost=lambda m, x, u: effort(m, x, x) + 0.1 * u[0] ** 2,
    ),
    "hang_glider": Problem(
        hang_glider,
        [0, 1000, 13.23, -1.288],
        (50, 200),
        [(0, 1.4)],
        [0.7],
        [None, 900, 13.23, -1.288],
        final_cost=lambda m, x: -x[0],
        states=[(0, inf), FREE, (0, inf), FREE],
        steps=100,
    ),
    "orbit_raising": Problem(
        orbit,
        [1, 0, 1, 1],
        3.32,
        [UNIT] * 2,
        [0, 0.5],
        [None, 0, None, None],
        final_cost=lambda m, x: -x[0],
        final_eq=lambda m, x: [x[2] ** 2 * x[0] - 1],
        ineq=lambda m, x, u: [u[0] ** 2 + u[1] ** 2 - 1],
    ),
    # The four entries of a unit quaternion are dependent rows.
    "attitude": Problem(
        rigid_body, [1] + [0] * 6, 5.0, [UNIT] * 3, [0] * 3, [0.5] * 4 + [0] * 3, effort
    ),
    "particle_steering": Problem(
        steering, [0] * 4, (0.1, 10), [HALF_TURN], [0], [None, 5, 45, 0], final_cost=time
    ),
    "catalyst_mixing": Problem(
        catalyst, [1, 0], 1.0, [(0, 1)], [0.5], final_cost=lambda m, x: x[0] + x[1] - 1
    ),
    "robot_arm": Problem(
        robot_arm,
        [4.5, 0, pi / 4, 0, 0, 0],
        (1, 50),
        [UNIT] * 3,
        [0] * 3,
        [4.5, 2 * pi / 3, pi / 4, 0, 0, 0],
        final_cost=time,
        states=[(0, 5), (-pi, pi), (0, pi), FREE, FREE, FREE],
    ),
    "parallel_parking": Problem(car, [0, 1, 0], 6.0, [UNIT] * 2, [0, 0], [0, 0, 0], effort),
}
