import shutil

import pytest
from hypothesis import HealthCheck, settings

from benchmarks.datasets import DATA

# Seeded and quick; no deadline, because a first call may compile.
settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

# Workers take whole files in this order, and the rest after them, so that they end together. The first two share no
# kernels, which both workers would otherwise compile at once.
SLOWEST = (
    "samplers/test_curve_sampler.py",
    "atlas/test_atlas_commands.py",
    "models/test_twin.py",
    "models/test_along_tract_model.py",
    "workflows/test_cohort.py",
    "models/test_curve_fits.py",
    "test_scripts.py",
    "docs/test_manual.py",
    "models/test_curve_declarations.py",
    "workflows/test_curve_commands.py",
    "workflows/test_cohort_cluster.py",
    "atlas/test_bundle_declarations.py",
)


def pytest_collection_modifyitems(config, items):
    place = {config.rootpath / "tests" / name: position for position, name in enumerate(SLOWEST)}
    items.sort(key=lambda item: place.get(item.path, len(place)))


@pytest.fixture(scope="session")
def dataset():
    """Gives the folder of a real data set by name, or skips the test."""

    def folder(name):
        if not (DATA / name).is_dir():
            pytest.skip(f"the data set {name} is not in {DATA}; set BAYESFIBER_DATA")
        return DATA / name

    return folder


@pytest.fixture(scope="module")
def chromium():
    """A headless browser, or a skip. For one module, as its event loop would get in the way of other tests."""
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (program := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip(f"none of {', '.join(names)} is on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        # Without a graphics card, WebGL needs the software renderer.
        yield playwright.chromium.launch(executable_path=program, args=["--enable-unsafe-swiftshader"])
