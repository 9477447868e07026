"""A one-dimensional game or planner's problem on a grid, in f64 and with no network.

With dX = (u - κ X) dt + σ dW and the running cost u² / 2 + f, the substitution w = exp(-V / σ²) turns the
HJB equation into a heat equation with the potential f / σ². The Fokker-Planck equation's density is
w times a solution of the adjoint equation. Both are stepped by Strang splitting.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Function = Callable[[Array], Array]

STEPS = 240
# The grid has this many points per standard deviation of a step's noise.
RESOLUTION = 1.5
TINY = 1e-280


@dataclass
class Game:
    """`kernel` is even and positive definite, so that there is one equilibrium."""

    horizon: float
    sigma: float
    mean: float
    spread: float
    running: Function
    terminal: Function
    kernel: Function
    is_planned: bool
    reversion: float = 0.0
    # The grid's half length.
    reach: float = 4.0


@dataclass
class Solution:
    """Each table is times by points. `mass` sums to 1 at each time."""

    x: Array
    mass: Array
    costate: Array
    cost: float

    def statistics(self, values: Array, node: int) -> dict[str, float]:
        mean = self.mass[node] @ values
        return {"mean": float(mean), "std": float(np.sqrt(self.mass[node] @ (values - mean) ** 2))}


def solve(game: Game, steps: int = STEPS) -> Solution:
    dt, variance = game.horizon / steps, game.sigma**2
    dx = np.sqrt(variance * dt) / RESOLUTION
    x = np.arange(-game.reach, game.reach, dx)
    gaps = x[:, None] - x
    decay = np.exp(-game.reversion * dt)
    noise = variance * ((1 - decay**2) / (2 * game.reversion) if game.reversion else dt)
    heat = np.exp(-((decay * x[:, None] - x) ** 2) / (2 * noise)) * dx / np.sqrt(2 * np.pi * noise)
    heat[heat < 1e-30] = 0
    kernel = game.kernel(gaps)
    start = np.exp(-(((x - game.mean) / game.spread) ** 2) / 2)
    start /= start.sum()

    def best_response(crowding: Array) -> tuple[Array, Array]:
        # A planner's agent also pays for what it costs the others.
        potential = game.running(x) + (1 + game.is_planned) * crowding
        half = np.exp(-potential * dt / (2 * variance))
        w, adjoint = np.empty_like(half), np.empty_like(half)
        w[-1] = np.exp(-game.terminal(x) / variance) + TINY
        for n in reversed(range(steps)):
            w[n] = half[n] * (heat @ (half[n + 1] * w[n + 1])) + TINY
        adjoint[0] = start / w[0]
        for n in range(steps):
            adjoint[n + 1] = half[n + 1] * ((half[n] * adjoint[n]) @ heat)
        return -variance * np.log(w), w * adjoint

    mass, share, last = np.tile(start, (steps + 1, 1)), 0.7, np.inf
    for _ in range(2000):
        value, answer = best_response(mass @ kernel)
        moved = np.abs(answer - mass).sum(axis=1).max()
        if moved < 1e-6:
            break
        share, last = (share if moved < last else share * 0.7), moved
        mass += share * (answer - mass)
    else:
        raise ArithmeticError("the grid's fictitious play has not settled")

    shared = ((mass @ kernel) * mass).sum(axis=1)
    on_others = game.is_planned * dt * (shared.sum() - (shared[0] + shared[-1]) / 2)
    costate = np.gradient(value, dx, axis=1)
    return Solution(x, mass, costate, float(start @ value[0] - on_others))
