import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

# For the workers, which start after this is read: each has one core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Many tests start a process, and without saved bytecode each takes twice as long to import PyMC.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data that TERRACAL_DATA names."""
    folder = os.environ.get("TERRACAL_DATA")
    if not folder:
        pytest.skip("needs real data: set TERRACAL_DATA")
    return Path(folder)
