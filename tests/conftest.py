import pytest
from hypothesis import HealthCheck, settings

from benchmarks.datasets import DATA

# Seeded and quick; no deadline, because a first call may compile.
settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def dataset():
    """Gives the folder of a real data set by name, or skips the test."""

    def folder(name):
        if not (DATA / name).is_dir():
            pytest.skip(f"the data set {name} is not in {DATA}; set BAYESFIBER_DATA")
        return DATA / name

    return folder
