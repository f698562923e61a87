import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(params=["scan", "cpfind"])
def method(request):
    return request.param
