import matplotlib
import pytest
import sklearn.ensemble  # noqa: F401  Loads OpenMP, so that it is limited too.
from threadpoolctl import threadpool_limits

matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    """The tests run in parallel already."""
    with threadpool_limits(1):
        yield


@pytest.fixture(params=["scan", "cpfind"])
def method(request):
    return request.param
