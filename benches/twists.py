"""The games of `games.py`, each made harder in one way. They need NumPy."""

import math
import re
from dataclasses import replace
from random import Random

import numpy as np
from games import FAMILIES, Costs, Line
from generator import Draw, Reference, between


def moved(text: str, state: str) -> str:
    """`text` with the expression `state`, which is in x, wherever it has x."""
    return re.sub(r"\bx\b('?)", lambda it: "(" + re.sub(r"\bx\b", "x" + it[1], state) + ")", text)


def two_states(rng: Random) -> Draw:
    """Two games side by side, seen from axes that are turned against theirs."""
    lines = [Line.drawn(rng, rng.choice(FAMILIES)) for _ in range(2)]
    first = lines[0].game
    lines[1].game = replace(lines[1].game, horizon=first.horizon, is_planned=first.is_planned)
    draws, angle = [line.as_draw("two states") for line in lines], rng.uniform(0, math.pi)
    turn = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    references = []
    for one, other in zip(*(it.references for it in draws)):
        both = np.array([one.value, other.value])
        turned = turn @ both if one.statistic == "mean" else np.sqrt(turn**2 @ both**2)
        references += [replace(one, component=k, value=float(turned[k])) for k in range(2)]
    states = [f"{turn[0, k]} * x[0] + {turn[1, k]} * x[1]" for k in range(2)]
    means, spreads, sigmas = ([getattr(it.game, key) for it in lines] for key in ("mean", "spread", "sigma"))
    problem = draws[0].problem | {
        "params": {"R": turn.tolist()},
        "noise": 2,
        "controls": {"u": {"size": 2}},
        "forward": {
            "x": {
                "initial": f"R @ ({means} + {spreads} * normal(2))",
                "drift": "u",
                "diffusion": f"R @ diag({sigmas})",
            }
        },
    }
    problem["objective"] |= {
        "running": " + ".join(["norm2(u) / 2", *map(moved, (it.running for it in lines), states)]),
        "terminal": " + ".join(map(moved, (it.terminal for it in lines), states)),
    }
    return Draw(draws[0].kind, problem, references, sum(it.cost or 0 for it in draws))


def kinked(rng: Random) -> Costs:
    slope, toll, cap = between(rng, 0.3, 2), between(rng, 0.3, 2), between(rng, 0.5, 2)
    goal, start = round(rng.uniform(-1, 1), 2), round(rng.uniform(-0.5, 0.5), 2)
    return (
        f"{toll} * max(x - {start}, 0)",
        f"min({slope} * abs(x - {goal}), {cap})",
        lambda x: toll * np.maximum(x - start, 0),
        lambda x: np.minimum(slope * np.abs(x - goal), cap),
    )


def kinks(rng: Random) -> Draw:
    return Line.drawn(rng, kinked).as_draw("kinks", 480)


def stiff_drift(rng: Random) -> Draw:
    line = Line.drawn(rng, rng.choice(FAMILIES))
    line.game.reversion = between(rng, 5, 60)
    return line.as_draw("stiff drift", 480)


def scales(rng: Random) -> Draw:
    """The same game in other units of length, time and cost, and far from the origin."""
    line = Line.drawn(rng, rng.choice(FAMILIES))
    drawn, game = line.as_draw("scales"), line.game
    length, time, cost = between(rng, 1e-6, 1e6), between(rng, 1e-3, 1e3), between(rng, 1e-6, 1e6)
    origin = length * rng.choice([0, 3, 30])
    state = f"(x - {origin}) / {length}"
    drawn.problem["horizon"] = game.horizon * time
    drawn.problem["forward"]["x"] = {
        "initial": f"{origin} + {length} * ({game.mean} + {game.spread} * normal(1))",
        "drift": "u",
        "diffusion": game.sigma * length / math.sqrt(time),
    }
    drawn.problem["objective"] |= {
        "running": f"{cost / time} * (({time / length} * u)^2 / 2 + {moved(line.running, state)})",
        "terminal": f"{cost} * ({moved(line.terminal, state)})",
    }

    def in_units(it: Reference) -> Reference:
        if it.variable == "Y_x":
            return replace(it, value=it.value * cost / length)
        return replace(it, value=it.value * length + origin * (it.statistic == "mean"))

    return replace(drawn, references=list(map(in_units, drawn.references)), cost=cost * (drawn.cost or 0))


def lasting(rng: Random) -> Costs:
    """Wells that cost all along the way."""
    _, text, _, wells = rng.choice(FAMILIES[:2])(rng)
    return f"({text}) / 4", "0", lambda x: wells(x) / 4, np.zeros_like


def long_horizon(rng: Random) -> Draw:
    line = Line.drawn(rng, lasting)
    line.game.horizon, line.game.reach = between(rng, 8, 30), 9
    return line.as_draw("long horizon", round(40 * line.game.horizon))


TWISTS = [two_states, kinks, stiff_drift, scales, long_horizon]


def draw(seed: int) -> Draw:
    """Consecutive seeds take the twists in turn."""
    return TWISTS[seed % len(TWISTS)](Random(seed))
