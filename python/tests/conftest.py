import pytest
from support import QUICK

import mvbsde


@pytest.fixture(scope="session")
def solution():
    return mvbsde.solve(QUICK, seed=1)
