import mvbsde
import pytest
from support import QUICK


@pytest.fixture(scope="session")
def solution():
    return mvbsde.solve(QUICK, seed=1)
