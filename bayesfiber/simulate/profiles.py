"""Simulated tract profiles, with a known effect."""

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from bayesfiber.studies.tract_profiles import TractProfiles

RESIDUAL_SD = 0.04


def planted_effect(tracts: int, nodes: int, size: float, width: float = 0.3) -> np.ndarray:
    """A smooth bump in the middle of the first tract, ``size`` high and ``width`` of the tract wide, (all nodes,)."""
    distance = np.abs(np.linspace(-0.5, 0.5, nodes)) / width
    return np.pad(np.where(distance < 0.5, size * np.cos(np.pi * distance), 0), (0, (tracts - 1) * nodes))


def simulate_profiles(
    rng: np.random.Generator,
    *,
    subjects: int = 48,
    tracts: int = 4,
    nodes: int = 50,
    effect: np.ndarray | float = 0.0,
    confounding: float = 0.0,
    missing: float = 0.0,
    visits: int | np.ndarray = 1,
) -> TractProfiles:
    """FA of two equal groups, ``control`` and ``patient``, with ``age`` and ``visit`` as covariates.

    Errors are smooth, and their size and reach change along each tract. So they do not follow the Bayesian model.

    Parameters
    ----------
    effect : (all nodes,)
        Added to the patients.
    confounding
        Patients are older by this many standard deviations. FA always falls with age.
    missing
        About this share of profiles is absent, and three times as many lack a run of nodes.
    visits : int or (subjects,)
        Scans of each subject; the controls come first.
    """
    patient = np.arange(subjects) >= subjects // 2
    age = 50 + 10 * (rng.standard_normal(subjects) + confounding * patient)
    counts = np.broadcast_to(visits, subjects)
    subject = np.repeat(np.arange(subjects), counts)
    visit = np.concatenate([np.arange(count) for count in counts])
    position = np.linspace(0, 1, nodes)
    phase = np.arange(tracts)[:, None]
    typical = 0.5 + 0.08 * np.sin(5 * position + phase) + 0.08 * position
    lasting = 0.45 * rng.standard_normal((subjects, 1, 1)) + 0.7 * _curves(rng, (subjects, tracts, nodes))
    errors = lasting[subject] + 0.55 * _curves(rng, (len(subject), tracts, nodes))
    values = (
        typical
        - 0.002 * (age[subject, None, None] - 50)
        + RESIDUAL_SD * errors * (1 + 0.3 * np.sin(7 * position + phase))
    )
    chance, start = rng.random((2, len(subject), tracts, 1))
    values[(chance < missing) | ((chance < 4 * missing) & (np.abs(position - start) < 0.1))] = np.nan
    scans = pd.DataFrame(
        {
            "subjectID": [f"sim-{number:03}" for number in subject],
            "sessionID": visit.astype(str),
            "group": np.where(patient, "patient", "control")[subject],
            "age": age[subject].round(1),
            "visit": visit,
        }
    )
    names = [f"tract {number + 1}" for number in range(tracts)]
    places = pd.DataFrame({"tractID": np.repeat(names, nodes), "nodeID": np.tile(np.arange(nodes), tracts)})
    fa = values.reshape(len(subject), -1) + patient[subject, None] * effect
    return TractProfiles({"fa": fa}, scans, places, "simulated profiles")


def _curves(rng: np.random.Generator, shape: tuple[int, int, int]) -> np.ndarray:
    """Curves of unit variance, which grow rougher from one end to the other."""
    nodes = shape[2]
    broad, fine = (gaussian_filter1d(np.eye(nodes), nodes * share, axis=0) for share in (0.08, 0.02))
    rough = np.linspace(0.2, 0.7, nodes)
    kernels = np.stack([broad, fine, np.eye(nodes)])
    sizes = np.stack([np.sqrt(0.99 - rough**2), rough, np.full(nodes, 0.1)]) / np.linalg.norm(kernels, axis=1)
    return rng.standard_normal((*shape[:2], 3 * nodes)) @ (kernels * sizes[:, None]).reshape(-1, nodes)
