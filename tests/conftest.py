import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# The tests run side by side on small data, where more threads only wait for each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session", params=["untied", "tied"])
def data(request):
    """A cohort, with R's answers for it as `.r`."""
    from tests.reference import cohort

    return cohort(request.param)
