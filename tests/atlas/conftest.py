import numpy as np
import pytest

import bayesfiber as bf
from bayesfiber.simulate.labelled_cohort import labelled_cohort


@pytest.fixture(scope="session")
def cohort():
    return labelled_cohort(np.random.default_rng(1), subjects=4, streamlines=40)


@pytest.fixture(scope="session")
def profiles(cohort):
    """Of the subject that the atlas has not seen."""
    return bf.connectivity_profiles(cohort[3].tracts, cohort[3].parcellation)


@pytest.fixture(scope="session")
def atlas(cohort):
    training = cohort[:3]
    return bf.Atlas.build(*zip(*((scan.tracts, scan.parcellation, scan.labels) for scan in training), strict=True))
