import numpy as np

# The exact solution is y = x exp(t - 1).
QUICK = {
    "horizon": 1,
    "noise": 2,
    "params": {"rate": np.float32(1), "start": np.array([0.5, -0.5])},
    "forward": {"x": {"initial": "start + normal(2)", "drift": "-rate * x", "diffusion": 1}},
    "backward": {"y": {"terminal": "x"}},
    "solver": {"stages": 4, "iterations": 60, "steps": 6, "tolerance": 0.1},
}
