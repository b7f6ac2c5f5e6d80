import os
from pathlib import Path

import pytest

# Tests run side by side, so threads that spin while they wait would starve each other.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def real_data():
    if "MPGRECON_TEST_DATA" not in os.environ:
        pytest.skip("MPGRECON_TEST_DATA does not name the folder of public scans")
    return Path(os.environ["MPGRECON_TEST_DATA"])
