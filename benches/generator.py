"""Seeded problems with known answers, so that defaults are tuned on kinds and not on cases.

usage: generator.py SEED     prints that draw's problem file

A draw has an `exact` block, or references from quadrature and ODEs. None uses a network.
"""

import json
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random
from typing import Any


@dataclass
class Reference:
    """The `mean` or `std` of one component of a variable at a node, which is 0 or -1."""

    variable: str
    statistic: str
    node: int
    component: int
    value: float


@dataclass
class Draw:
    kind: str
    problem: dict[str, Any]
    references: list[Reference] = field(default_factory=list)
    cost: float | None = None


def between(rng: Random, low: float, high: float) -> float:
    """Log-uniform, to three digits."""
    return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.3g}")


def dimension(rng: Random) -> int:
    return rng.choice([1, 1, 2, 2, 3, 4, 6, 10, 20])


def manufactured(rng: Random) -> Draw:
    """Picks u(t, x), a coupling and a law term, and derives the driver by Ito's formula.

    u is a profile of s, a weighted sum of the components of x in units of `length`.
    """
    d, horizon = dimension(rng), between(rng, 0.3, 3)
    weights = [rng.uniform(0.5, 1.5) for _ in range(d)]
    params = {
        "d": d,
        "w": [round(w / math.hypot(*weights), 4) for w in weights],
        "length": between(rng, 0.01, 100),
        "size": between(rng, 0.01, 100),
        "level": rng.choice([0, 0.5, 2]),
        "noise_level": between(rng, 0.3, 1.2) / math.sqrt(horizon),
        "speed": rng.uniform(-1, 1) / horizon,
        "revert": rng.choice([0, between(rng, 0.3, 3)]) / horizon,
        "coupling": between(rng, 0.3, 3) / horizon,
        "steep": between(rng, 0.2, 2),
        "decay": rng.uniform(-1, 2) / horizon,
        "herd": between(rng, 0.2, 1) / horizon,
    }
    profile, first, second = rng.choice(
        [
            ("sin(p)", "cos(p)", "-sin(p)"),
            ("tanh(p)", "1 - tanh(p)^2", "-2 * tanh(p) * (1 - tanh(p)^2)"),
            ("exp(-p^2 / 2)", "-p * exp(-p^2 / 2)", "(p^2 - 1) * exp(-p^2 / 2)"),
            ("softplus(2 * p) / 2", "sigmoid(2 * p)", "2 * sigmoid(2 * p) * sigmoid(-2 * p)"),
        ]
    )
    coupling, push = rng.choice(
        [
            ("decoupled", "0"),
            ("y", "cos({y} / size) * w"),
            ("y", "-({y} / size - level) * w"),
            ("z", "-{z} / (size * noise_level)"),
        ]
    )
    law, pull, source = rng.choice(
        [
            ("no law", "0", "0"),
            ("moments", "(E(x) - x) / length + w * (E(y) - E(u)) / size", "E(y) - E(u)"),
            ("moments", "0", "(E(y^2) - E(u^2)) / (size * (1 + 2 * level))"),
            ("pair term", "w * E(exp(-(s - s')^2))", "0"),
        ]
    )

    def drift(y: str, z: str) -> str:
        pushed = push.format(y=y, z=z)
        return f"length * (coupling * {pushed} + herd * pull) - revert * x"

    def nonlinear(y: str, z: str) -> str:
        return f"(-decay * {y} - steep * norm2({z}) / (2 * size))"

    spread = rng.choice([0, 0.5])
    problem = {
        "params": params,
        "horizon": horizon,
        "noise": "d",
        "define": {
            "s": "dot(w, x) / length",
            "p": "s + speed * t",
            "u": f"size * (level + {profile})",
            "du": f"size * ({first})",
            "uz": "du * noise_level * w",
            "pull": pull,
            "ito": f"du * (speed + dot(w, {drift('u', 'uz')}) / length)"
            f" + size * ({second}) * noise_level^2 * norm2(w) / 2",
        },
        "forward": {
            "x": {
                "initial": f"length * ({rng.uniform(-0.7, 0.7):.2f} * w + {spread} * normal(d))",
                "drift": drift("y", "Z(y)"),
                "diffusion": "length * noise_level",
            }
        },
        "backward": {
            "y": {
                "terminal": "u",
                "driver": f"{nonlinear('y', 'Z(y)')} - {nonlinear('u', 'uz')} - ito"
                f" - herd * ({source})",
            }
        },
        "exact": {"y": "u", "Z(y)": "uz"},
    }
    return Draw(f"manufactured, {coupling}, {law}", problem)


def integrate(
    rate: Callable[[int, list[float]], list[float]], state: list[float], dt: float, steps: int
) -> list[list[float]]:
    """Heun's method. `rate` takes the number of a node."""
    path = [state]
    for step in range(steps):
        first = rate(step, state)
        second = rate(step + 1, [v + dt * r for v, r in zip(state, first)])
        state = [v + dt * (a + b) / 2 for v, a, b in zip(state, first, second)]
        path.append(state)
    return path


def riccati(rng: Random) -> Draw:
    """Steering dx = (a x + u) dt + sigma dW at a cost of (u² + q x²) / 2, and g x² / 2 at T.

    It is stated for the value, so that Z steers X, or for the costate, with a mean field.
    """
    is_value, horizon, steps = rng.random() < 0.5, between(rng, 0.3, 4), 4000
    d = dimension(rng) if is_value else min(dimension(rng), 6)
    length, spread = between(rng, 0.1, 10), rng.choice([0, 0.4])
    herd = 0 if is_value else round(rng.uniform(-1, 0.8), 2)
    params = {
        "a": [round(rng.uniform(-1, 0.5) / horizon, 3) for _ in range(d)],
        "q": [between(rng, 0.3, 10) / horizon**2 for _ in range(d)],
        "g": [between(rng, 0.3, 6) / horizon for _ in range(d)],
        "sigma": [length * between(rng, 0.2, 1) / math.sqrt(horizon) for _ in range(d)],
        "x0": [length * rng.uniform(0.3, 1.2) for _ in range(d)],
    }
    references, value, dt = [], 0.0, horizon / steps
    for i, (a, q, g, sigma, x0) in enumerate(zip(*params.values())):
        # The gradient of the value is P (x - mean) + M mean. R is the value at 0.
        def backward(_: int, v: list[float]) -> list[float]:
            p, m = v[:2]
            return [q + 2 * a * p - p * p, q * (1 - herd) + 2 * a * m - m * m, sigma**2 * p / 2]

        gains = integrate(backward, [g, g, 0.0], dt, steps)[::-1]

        def forward(node: int, v: list[float]) -> list[float]:
            return [(a - gains[node][1]) * v[0], 2 * (a - gains[node][0]) * v[1] + sigma**2]

        mean, variance = integrate(forward, [x0, (spread * length) ** 2], dt, steps)[-1]
        references += [
            Reference("x", "mean", -1, i, mean),
            Reference("x", "std", -1, i, math.sqrt(variance)),
        ]
        p, m, rest = gains[0]
        value += p * (x0**2 + (spread * length) ** 2) / 2 + rest
        if not is_value:
            references += [
                Reference("y", "mean", 0, i, m * x0),
                Reference("y", "std", 0, i, p * spread * length),
            ]
    if is_value:
        references.append(Reference("y", "mean", 0, 0, value))
        control = "Z(y) / sigma"
        y = {"terminal": "dot(g, x^2) / 2", "driver": f"(dot(q, x^2) + norm2({control})) / 2"}
    else:
        control, y = "y", {"terminal": "g * x", "driver": f"a * y + q * (x - {herd} * E(x))"}
    x = {
        "initial": f"x0 + {spread * length} * normal({d})",
        "drift": f"a * x - {control}",
        "diffusion": "sigma",
    }
    problem = {
        "params": params,
        "horizon": horizon,
        "noise": d,
        "forward": {"x": x},
        "backward": {"y": y},
    }
    return Draw(f"Riccati, {'value' if is_value else 'costate'}", problem, references)


def average(of: Callable[[float], float], log_weight: Callable[[float], float], low: float) -> float:
    """The mean under a density on (low, 12) that is known up to a factor, by the midpoint rule."""
    points = [low + (12 - low) * (k + 0.5) / 6000 for k in range(6000)]
    logs = [log_weight(point) for point in points]
    largest = max(logs)
    weights = [math.exp(log - largest) for log in logs]
    return sum(w * of(point) for w, point in zip(weights, points)) / sum(weights)


def cole_hopf(rng: Random) -> Draw:
    """A driver that is quadratic in Z: exp(-steep Y) is a martingale."""
    d, horizon, steep = dimension(rng), between(rng, 0.3, 3), between(rng, 1, 12)
    reach, size = between(rng, 0.6, 1.5), between(rng, 0.1, 10)
    # g is a function of v, which at T is `reach` times a normal draw, or the length of d of them.
    text, g, is_radial = rng.choice(
        [
            ("log(1 + norm2(v))", lambda v: math.log(1 + v * v), True),
            ("sqrt(1 + norm2(v))", lambda v: math.sqrt(1 + v * v), True),
            ("1 + sin(sum(v) / sqrt(d)) / 2", lambda v: 1 + math.sin(v) / 2, False),
            ("softplus(1 + sum(v) / sqrt(d))", lambda v: math.log(1 + math.exp(1 + v)), False),
        ]
    )

    def mean(of: Callable[[float], float]) -> float:
        power, low = (d - 1, 0) if is_radial else (0, -12)
        return average(lambda r: of(g(reach * r)), lambda r: power * math.log(abs(r)) - r * r / 2, low)

    last = mean(lambda g: g)
    references = [
        Reference("y", "mean", 0, 0, -size * math.log(mean(lambda g: math.exp(-steep * g))) / steep),
        Reference("y", "mean", -1, 0, size * last),
        Reference("y", "std", -1, 0, size * math.sqrt(mean(lambda g: (g - last) ** 2))),
    ]
    problem = {
        "params": {"d": d, "steep": steep, "size": size, "reach": reach},
        "horizon": horizon,
        "noise": "d",
        "define": {"v": "reach * x / sqrt(T)"},
        "forward": {"x": {"initial": "zeros(d)", "diffusion": 1}},
        "backward": {
            "y": {"terminal": f"size * ({text})", "driver": "-steep / (2 * size) * norm2(Z(y))"}
        },
    }
    return Draw("Cole-Hopf, HJB", problem, references)


def burgers(rng: Random) -> Draw:
    """A drift of -Y: the viscous Burgers equation, whose solution is the gradient of a Cole-Hopf one."""
    d, horizon = dimension(rng), between(rng, 0.3, 3)
    reach, strength, start = between(rng, 0.4, 1.2), between(rng, 0.5, 3), round(rng.uniform(0.3, 1), 2)
    text, g, potential = rng.choice(
        [
            ("sin(s)", math.sin, lambda s: -math.cos(s)),
            ("tanh(s)", math.tanh, lambda s: math.log(math.cosh(s))),
            ("-tanh(s) / 2", lambda s: -math.tanh(s) / 2, lambda s: -math.log(math.cosh(s)) / 2),
        ]
    )

    def log_weight(r: float) -> float:
        return -r * r / 2 - strength * potential(start + reach * r) / reach**2

    # Y is a martingale, and the optimal paths' last point has this density.
    first = average(lambda r: g(start + reach * r), log_weight, -12)
    square = average(lambda r: g(start + reach * r) ** 2, log_weight, -12)
    references = [
        Reference("y", "mean", 0, 0, first),
        Reference("y", "std", -1, 0, math.sqrt(square - first**2)),
        Reference("x", "mean", -1, 0, (start - strength * first) / math.sqrt(d)),
    ]
    x = {
        "initial": f"{start} * ones(d) / sqrt(d)",
        "drift": f"-{strength} * y / (T * sqrt(d))",
        "diffusion": f"{reach} / sqrt(T)",
    }
    problem = {
        "params": {"d": d},
        "horizon": horizon,
        "noise": "d",
        "define": {"s": "sum(x) / sqrt(d)"},
        "forward": {"x": x},
        "backward": {"y": {"terminal": text}},
    }
    return Draw("Cole-Hopf, Burgers", problem, references)


FAMILIES = [manufactured, riccati, cole_hopf, manufactured, burgers]


def draw(seed: int) -> Draw:
    """Consecutive seeds take the families in turn."""
    drawn = FAMILIES[seed % len(FAMILIES)](Random(seed))
    drawn.problem = {"name": f"Draw {seed}: {drawn.kind}"} | drawn.problem
    return drawn


if __name__ == "__main__":
    if len(sys.argv) != 2 or not sys.argv[1].isdigit():
        sys.exit(__doc__)
    print(json.dumps(draw(int(sys.argv[1])).problem, indent=2))
