import json
import os
import pickle
import signal
import subprocess
import sys
import threading
from pathlib import Path

import mvbsde
import numpy as np
import pytest
from mvbsde._device import device
from support import QUICK

COMMAND = Path(sys.executable).with_name("mvbsde")
ENDLESS = {"solver.stages": 100_000, "solver.iterations": 5}


def test_a_solution_has_the_right_values_in_the_documented_shapes(solution):
    assert solution.status == "converged"
    assert solution.cost is None
    assert solution.mean("x").shape == solution.std("y").shape == (len(solution.times), 2)
    assert solution.paths["x"].shape[1:] == (len(solution.times), 2)
    np.testing.assert_allclose(solution.mean("y")[0], np.array([0.5, -0.5]) / np.e, atol=0.02)
    values = solution.evaluate(t=0.5, x=[[1.0, 0.0], [0.0, -1.0]])
    np.testing.assert_allclose(values["y"], np.exp(-0.5) * np.diag([1, -1]), atol=0.05)
    assert solution.simulate(1e4).particles == 10_000
    assert "converged" in str(solution)
    assert solution._repr_html_().count("&lt;svg") >= 4


def test_the_command_gives_the_same_bits(solution, tmp_path):
    (tmp_path / "problem.json").write_text(json.dumps(mvbsde.Problem(QUICK).to_dict()))
    subprocess.run(
        [COMMAND, "solve", "problem.json", "--seed", "1", "--out", "run", "-q"],
        cwd=tmp_path,
        check=True,
    )
    loaded = mvbsde.load(tmp_path / "run")
    assert loaded.result["variables"] == solution.result["variables"]
    assert np.array_equal(np.load(tmp_path / "run/paths.npz")["y"], solution.paths["y"])
    assert subprocess.run([COMMAND, "check", "missing.json"], capture_output=True).returncode == 2


def test_a_second_solve_compiles_nothing(solution):
    before = device(None).compiled_kernels()
    assert mvbsde.solve(QUICK, seed=2).result["variables"] != solution.result["variables"]
    assert device(None).compiled_kernels() == before > 0


def test_any_order_stride_and_real_type_is_read_alike(solution):
    points = np.array([[1, 0], [0, -1], [1, 1]])
    wanted = solution.evaluate(t=0.5, x=points.astype(np.float32))["y"]
    strided = np.repeat(points, 2, axis=0)[::2]
    for x in [
        points,
        np.asfortranarray(points),
        strided,
        points.astype(">f8"),
        points.astype(np.float16),
        points.tolist(),
    ]:
        assert np.array_equal(solution.evaluate(t=np.full(3, 0.5), x=x)["y"], wanted)
    assert np.array_equal(solution.evaluate(0.5, x=points[0])["y"], wanted[:1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"t": 0, "x": np.zeros((4, 3))}, "shape"),
        ({"t": 0, "x": [[0, np.nan]]}, r"x\[0, 1\]` is nan"),
        ({"t": 0, "x": [[0, 1e300]]}, "single precision"),
        ({"t": 0, "x": [[0, 1j]]}, "real numbers"),
        ({"t": 0, "x": [[0, 1], [2]]}, "not an array"),
        ({"t": [0, 1], "x": np.zeros((3, 2))}, "numbers of points differ"),
        ({"t": 0, "v": [0, 0]}, "needs x"),
        ({"t": 2, "x": [0, 0]}, "only from 0 to 1"),
    ],
)
def test_bad_points_are_refused(solution, arguments, words):
    with pytest.raises(mvbsde.InputError, match=words):
        solution.evaluate(**arguments)


def test_failures_and_doubts_have_their_types():
    with pytest.raises(mvbsde.InputError, match="params.rate"):
        mvbsde.Problem({**QUICK, "params": {"rate": np.nan}})
    with pytest.raises(mvbsde.InputError, match="flocking"):
        mvbsde.Problem("flockin")
    with pytest.raises(mvbsde.DivergedError):
        mvbsde.solve(QUICK, set={"forward.x.drift": "exp(x^2)"})
    with pytest.warns(mvbsde.ConvergenceWarning, match="solver.iterations"):
        mvbsde.solve(QUICK, set={"solver.iterations": 1, "solver.tolerance": 0.01})
    with pytest.warns(mvbsde.ProblemWarning, match="cholesky"):
        mvbsde.Problem(QUICK).set({"forward.x.diffusion": "sqrt([[1, 0.6], [0.6, 2]])"})


def test_problems_and_solutions_pickle_with_their_data(solution, tmp_path):
    copy = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(solution))))
    assert copy.result == solution.result
    assert np.array_equal(copy.evaluate(0.3, x=[1, 1])["y"], solution.evaluate(0.3, x=[1, 1])["y"])

    np.save(tmp_path / "rows.npy", np.array([[1.0], [3.0]]))
    stored = pickle.dumps(
        mvbsde.Problem(
            {"horizon": 1, "forward": {"x": {"initial": {"file": tmp_path / "rows.npy"}}}}
        )
    )
    (tmp_path / "rows.npy").unlink()
    assert mvbsde.solve(pickle.loads(stored), seed=3).mean("x")[-1] == pytest.approx(2)


def test_a_solve_frees_the_gil_shows_progress_and_stops_on_ctrl_c(solution, tmp_path, capsys):
    def interrupt():
        while not (tmp_path / "stages.csv").exists():
            threading.Event().wait(0.01)
        threading.Event().wait(0.3)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        mvbsde.solve(QUICK, set=ENDLESS, out=tmp_path, progress=True)
    assert "stage 1/100000" in capsys.readouterr().err
    assert all(thread.name != "mvbsde" for thread in threading.enumerate())
    with pytest.raises(mvbsde.InputError, match="resume=True"):
        mvbsde.solve(QUICK, out=tmp_path)
    assert solution.simulate(10).particles == 10


def test_a_pair_sum_agrees_with_numpy():
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(301, 3)), rng.normal(size=(1027, 3))
    wanted = np.exp(-((a[:, None] - b) ** 2).sum(axis=2)).mean(axis=1, keepdims=True)
    found = mvbsde.pair_sum("E(exp(-norm2(x - x')))", targets={"x": a}, sources={"x": b})
    np.testing.assert_allclose(found, wanted, rtol=1e-5)
    with pytest.raises(mvbsde.InputError, match="shape"):
        mvbsde.pair_sum("E(x - x')", targets={"x": a}, sources={"x": b[:, :2]})


def test_a_pair_sum_stops_on_ctrl_c():
    points = {"x": np.random.default_rng(1).normal(size=(3_000_000, 1))}
    threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        mvbsde.pair_sum("E(exp(-norm2(x - x')))", targets=points)
    assert all(thread.name != "mvbsde" for thread in threading.enumerate())


FORKING = """
import os, pickle, sys, mvbsde
solution = mvbsde.load(sys.argv[1])
copy = pickle.loads(pickle.dumps(solution))
if os.fork() == 0:
    try:
        solution.evaluate(0, x=[0, 0])
    except mvbsde.DeviceError as error:
        sys.exit("spawn" not in str(error))
    sys.exit(1)
assert os.wait()[1] == 0
assert copy.evaluate(0, x=[0, 0])["y"].shape == (1, 2)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Windows has no fork")
def test_a_forked_child_neither_hangs_nor_deletes_its_parents_files(solution, tmp_path):
    solution.save(tmp_path)
    with_workers = {**os.environ, "LP_NUM_THREADS": "2"}
    command = [sys.executable, "-c", FORKING, tmp_path]
    subprocess.run(command, check=True, timeout=120, env=with_workers)


def test_a_grid_gives_a_games_control_and_marks_what_it_does_not_cover():
    game = {
        "horizon": 1,
        "controls": {"u": {}},
        "forward": {"x": {"initial": "normal(1)", "drift": "u", "diffusion": 0.3}},
        "objective": {"kind": "game", "running": "u^2 / 2", "terminal": "(x - E(x))^2 / 2"},
    }
    solution = pickle.loads(pickle.dumps(mvbsde.solve(game)))
    assert (solution.status, solution.result["settings"]["method"]) == ("converged", "grid")
    with pytest.warns(mvbsde.ProblemWarning, match="outside"):
        values = solution.evaluate(t=0, x=[[1.0], [100.0]])
    assert values["u"][0, 0] == pytest.approx(-0.5, rel=2e-3)
    assert values["outside"].ravel().tolist() == [0, 1]
