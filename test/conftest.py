import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    if not os.environ.get("CATSLAM_DATA"):
        pytest.skip("set CATSLAM_DATA to the folder of real recordings")
    return Path(os.environ["CATSLAM_DATA"]).resolve()
