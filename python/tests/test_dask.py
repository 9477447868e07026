import runpy
from pathlib import Path

import mvbsde
import pytest
from dask.distributed import Client, LocalCluster
from support import QUICK

example = runpy.run_path(str(Path(__file__).parents[2] / "examples/dask_sweep.py"))
sweep = example["sweep"]


def cluster(workers, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        **options,
    )


def test_a_cluster_gives_the_numbers_of_solving_in_turn():
    problem, seeds = mvbsde.Problem(QUICK), [1, 2]
    with cluster(2) as workers, Client(workers) as client:
        solutions = sweep(client, problem, "solver.seed", seeds)
        # As if the host had two GPUs.
        client.run(lambda: setattr(mvbsde, "gpus", lambda: ["0", "1"]))
        assert sorted(example["deal_gpus"](client).values()) == ["0", "1"]
    for seed, solution in zip(seeds, solutions, strict=True):
        assert solution.result["variables"] == mvbsde.solve(problem, seed=seed).result["variables"]


def test_a_worker_without_an_adapter_raises_a_device_error():
    no_driver = {
        "WGPU_BACKEND": "vulkan",
        "VK_ICD_FILENAMES": "/dev/null",
        "VK_DRIVER_FILES": "/dev/null",
    }
    with (
        cluster(1, env=no_driver) as workers,
        Client(workers) as client,
        pytest.raises(mvbsde.DeviceError),
    ):
        sweep(client, mvbsde.Problem(QUICK), "solver.seed", [1])
