"""A sweep over many machines, on Dask.

python examples/dask_sweep.py                    two workers on this machine
python examples/dask_sweep.py tcp://host:8786    a cluster, with a worker for each GPU
"""

import sys
from collections.abc import Iterable

import mvbsde
from dask.distributed import Client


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
    with (
        Client(*address)
        if address
        else Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client
    ):
        problem = mvbsde.Problem("flocking").set({"solver.tolerance": 0.05})
        solutions = sweep(client, problem, "beta", betas)
    for beta, solution in zip(betas, solutions, strict=True):
        print(f"beta = {beta}: {solution.status}, spread of v at T {solution.std('v')[-1, 0]:.4f}")


if __name__ == "__main__":
    main()
