import os

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session", params=["untied", "tied"])
def data(request):
    """A cohort, with R's answers for it as `.r`."""
    from tests.reference import cohort

    return cohort(request.param)
