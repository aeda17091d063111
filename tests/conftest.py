import pytest
from hypothesis import HealthCheck, settings

# Each example overwrites the last one's files, so they can share a folder.
settings.register_profile(
    "quick",
    max_examples=50,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
# pytest --hypothesis-profile=long --timeout=0 tries new examples each time.
settings.register_profile(
    "long", settings.get_profile("quick"), max_examples=2_000, derandomize=False, print_blob=True
)
settings.load_profile("quick")


@pytest.fixture
def headless():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")
