import shutil

import nibabel
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from bayesfiber.core.notes import collect_notes
from benchmarks.datasets import CASES, DATA

# Seeded and quick; no deadline, because a first call may compile.
settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

# Workers take whole files in this order, and the rest after them, so that they end together. The first two share no
# kernels, which both workers would otherwise compile at once.
SLOWEST = (
    "curves/test_curve_sampler.py",
    "atlas/test_atlas_commands.py",
    "twins/test_twin.py",
    "along_tract/test_along_tract_model.py",
    "cohort/test_cohort.py",
    "curves/test_curve_fits.py",
    "test_scripts.py",
    "docs/test_manual.py",
    "curves/test_curve_declarations.py",
    "curves/test_curve_commands.py",
    "cohort/test_cohort_cluster.py",
    "atlas/test_bundle_declarations.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if "chromium" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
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


@pytest.fixture(scope="session")
def case():
    """Gives the folder of a hard input by name, or skips the test."""

    def folder(name):
        if not (CASES / name).is_dir():
            pytest.skip(f"the case {name} is not in {CASES}; set BAYESFIBER_DATA")
        return CASES / name

    return folder


@pytest.fixture
def notes():
    """Gives everything noted so far in this test, as one text."""
    with collect_notes() as ledger:
        yield lambda: "\n".join(ledger.lines())


@pytest.fixture
def write_image(tmp_path):
    def write(data, name="image.nii.gz", affine=None):
        kind = nibabel.MGHImage if name.endswith(".mgz") else nibabel.Nifti1Image
        kind(data, np.eye(4) if affine is None else affine).to_filename(tmp_path / name)
        return tmp_path / name

    return write


@pytest.fixture
def write_file(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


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
