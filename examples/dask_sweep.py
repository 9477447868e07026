"""A sweep over many machines, on Dask.

python examples/dask_sweep.py                    a worker for each GPU here, or two on the CPU
python examples/dask_sweep.py tcp://host:8786    a cluster, with a worker for each GPU
"""

import os
import sys
from collections import defaultdict
from collections.abc import Iterable

import mvbsde
from dask.distributed import Client


def take_gpu(turn: int) -> str | None:
    """Gives this worker the GPU of its turn on its host, unless it has been given one."""
    if gpus := mvbsde.gpus():
        os.environ.setdefault("MVBSDE_ADAPTER", gpus[turn % len(gpus)])
    return os.environ.get("MVBSDE_ADAPTER")


def deal_gpus(client: Client) -> dict[str, str | None]:
    """Deals each host's GPUs to its workers, and says which each has."""
    hosts = defaultdict(list)
    for address, host in sorted(client.run(lambda dask_worker: dask_worker.ip).items()):
        hosts[host].append(address)
    return {
        address: client.run(take_gpu, turn, workers=[address])[address]
        for addresses in hosts.values()
        for turn, address in enumerate(addresses)
    }


def sweep(
    client: Client, problem: mvbsde.Problem, key: str, values: Iterable[float]
) -> list[mvbsde.Solution]:
    """One solve per value. The problem and the solutions travel by pickle, so no disk is shared."""
    futures = [
        client.submit(mvbsde.solve, problem.set({key: value}), pure=False) for value in values
    ]
    return client.gather(futures)


def main() -> None:
    betas = [0.0, 0.1, 0.2, 0.3]
    address = sys.argv[1:]
    workers = len(mvbsde.gpus()) or 2
    with (
        Client(*address)
        if address
        else Client(n_workers=workers, threads_per_worker=1, dashboard_address=None) as client
    ):
        deal_gpus(client)
        problem = mvbsde.Problem("flocking").set({"solver.tolerance": 0.05})
        solutions = sweep(client, problem, "beta", betas)
    for beta, solution in zip(betas, solutions, strict=True):
        print(f"beta = {beta}: {solution.status}, spread of v at T {solution.std('v')[-1, 0]:.4f}")


if __name__ == "__main__":
    main()
