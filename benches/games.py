"""Seeded games that are not convex, with references from `grid_game.py`. They need NumPy."""

from collections.abc import Callable
from dataclasses import dataclass
from random import Random

import grid_game
import numpy as np
from generator import Draw, Reference, between
from grid_game import Function

# The running and the terminal cost, as text and as functions.
Costs = tuple[str, str, Function, Function]
Family = Callable[[Random], Costs]


def double_well(rng: Random) -> Costs:
    depth, tilt = between(rng, 0.3, 1.5), round(rng.uniform(-0.2, 0.2), 2)
    text = f"{depth} * (x^2 - 1)^2 + {tilt} * x"
    return "0", text, np.zeros_like, lambda x: depth * (x**2 - 1) ** 2 + tilt * x


def exits(rng: Random) -> Costs:
    depth, rate, pull = between(rng, 0.2, 0.7), between(rng, 2, 4), between(rng, 0.1, 0.4)
    text = f"{depth} * (1 - cos({rate} * x)) + {pull} * x^2"
    return "0", text, np.zeros_like, lambda x: depth * (1 - np.cos(rate * x)) + pull * x**2


def barrier(rng: Random) -> Costs:
    height, width, urgency = between(rng, 0.5, 3), between(rng, 0.25, 0.5), between(rng, 0.5, 2)
    return (
        f"{height} * exp(-((x - 0.6) / {width})^2)",
        f"{urgency} * (x - 1.4)^2",
        lambda x: height * np.exp(-(((x - 0.6) / width) ** 2)),
        lambda x: urgency * (x - 1.4) ** 2,
    )


def far_well(rng: Random) -> Costs:
    depth, place, width = between(rng, 1, 3), between(rng, 1.2, 1.8), between(rng, 0.4, 0.7)
    text = f"0.3 * x^2 + {depth} * (1 - exp(-((x - {place}) / {width})^2))"
    return (
        "0",
        text,
        np.zeros_like,
        lambda x: 0.3 * x**2 + depth * (1 - np.exp(-(((x - place) / width) ** 2))),
    )


FAMILIES = [double_well, exits, barrier, far_well]


@dataclass
class Line:
    """A game on a line, with the text of its costs."""

    game: grid_game.Game
    running: str
    terminal: str

    @staticmethod
    def drawn(rng: Random, family: Family) -> "Line":
        """About one draw in four is a planner's."""
        running, terminal, *costs = family(rng)
        horizon, sigma = between(rng, 0.6, 1.6), between(rng, 0.35, 0.7)
        mean, spread = round(rng.uniform(-0.3, 0.3), 2), between(rng, 0.15, 0.5)
        aversion, reach = between(rng, 0.1, 0.6), between(rng, 0.5, 1.2)

        def kernel(gap: grid_game.Array) -> grid_game.Array:
            return aversion * np.exp(-((gap / reach) ** 2))

        game = grid_game.Game(horizon, sigma, mean, spread, *costs, kernel, rng.random() < 0.25)
        return Line(game, f"{running} + {aversion} * E(exp(-((x - x') / {reach})^2))", terminal)

    def as_draw(self, kind: str, steps: int = grid_game.STEPS) -> Draw:
        game, known = self.game, grid_game.solve(self.game, steps)
        references = [
            Reference(name, statistic, node, 0, value)
            for name, values, node in [("Y_x", known.costate[0], 0), ("x", known.x, -1)]
            for statistic, value in known.statistics(values, node).items()
        ]
        kind += ", planned" if game.is_planned else ""
        x = {
            "initial": f"{game.mean} + {game.spread} * normal(1)",
            "drift": f"u - {game.reversion} * x" if game.reversion else "u",
            "diffusion": game.sigma,
        }
        problem = {
            "name": kind,
            "horizon": game.horizon,
            "controls": {"u": {}},
            "forward": {"x": x},
            "objective": {
                "kind": "control" if game.is_planned else "game",
                "running": f"u^2 / 2 + {self.running}",
                "terminal": self.terminal,
            },
        }
        return Draw(kind, problem, references, known.cost)


def draw(seed: int) -> Draw:
    """Consecutive seeds take the families in turn."""
    family = FAMILIES[seed % len(FAMILIES)]
    return Line.drawn(Random(seed), family).as_draw(family.__name__.replace("_", " "))
