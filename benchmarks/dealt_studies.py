"""Studies with a known truth, dealt from real people's profiles and networks.

A subject is one real person's residuals from a curve of age. A null study only relabels people, so it keeps their
skew, gaps, outliers and correlation along the tracts. Repeated scans and twins are sums of different people.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import bayesfiber as bf
from bayesfiber.networks.tables import ScanNetworks
from bayesfiber.studies.tract_profiles import TractProfiles
from benchmarks.datasets import dataset

Dealer = Callable[[np.random.Generator, int], TractProfiles]
NODES = 100


@cache
def real_residuals() -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """The 125 people of the lifespan and ALS studies, each less their study's regression; the mean; the nodes."""
    residuals = []
    for name, columns in ("afq_yeatman_lifespan", ["Age"]), ("afq_sarica_als", ["age", "class"]):
        with warnings.catch_warnings(action="ignore"):
            profiles = bf.load_profiles(dataset(name) / "nodes.csv.gz", dataset(name) / "subjects.csv")
        values, covariates = profiles.values["fa"], pd.get_dummies(profiles.scans[columns]).to_numpy(float)
        design = np.column_stack([np.ones(len(values)), covariates, np.log(covariates[:, 0])])
        mean = np.nanmean(values, axis=0)
        residuals.append(values - mean - design @ np.linalg.lstsq(design, np.nan_to_num(values - mean))[0])
    return np.vstack(residuals), mean, profiles.nodes


def dealt(rng: np.random.Generator, tracts: int, people: int, layers: int = 1) -> tuple[np.ndarray, TractProfiles]:
    """Residuals (layers, people, nodes) on some tracts, and their mean profiles. Only the first layer has gaps."""
    residuals, mean, nodes = real_residuals()
    chosen = (np.sort(rng.permutation(20)[:tracts])[:, None] * NODES + np.arange(NODES)).ravel()
    values = np.stack([residuals[rng.permutation(len(residuals))[:people]][:, chosen] for _ in range(layers)])
    values[1:] = np.nan_to_num(values[1:])
    scans = pd.DataFrame({"subjectID": [f"s{number:03}" for number in range(people)]})
    return values, TractProfiles({"fa": mean[chosen]}, scans, nodes.iloc[chosen].reset_index(drop=True), "dealt")


def _study(template: TractProfiles, residuals: np.ndarray, patient: np.ndarray, **columns: object) -> TractProfiles:
    scans = template.scans.assign(group=np.where(patient, "patient", "control"), **columns)
    return replace(template, values={"fa": template.values["fa"] + residuals}, scans=scans)


def two_groups(patients: int, controls: int, ratio: float = 1.0) -> Dealer:
    """The patients' standard deviation is ``ratio`` times the controls'."""

    def deal(rng: np.random.Generator, tracts: int) -> TractProfiles:
        (residuals,), template = dealt(rng, tracts, patients + controls)
        patient = np.arange(len(residuals)) < patients
        return _study(template, residuals * np.where(patient, ratio, 1)[:, None], patient)

    return deal


def visits_of(counts: np.ndarray, slope: float) -> Dealer:
    """Forty people with these numbers of visits. Their own slopes are ``slope`` of their spread a visit."""

    def deal(rng: np.random.Generator, tracts: int) -> TractProfiles:
        (level, slopes, *noise), template = dealt(rng, tracts, len(counts), 2 + counts.max())
        subject, visit = np.nonzero(np.arange(counts.max()) < counts[:, None])
        values = (
            0.9 * level[subject] + slope * visit[:, None] * slopes[subject] + 0.45 * np.array(noise)[visit, subject]
        )
        template = replace(template, scans=template.scans.iloc[subject].reset_index(drop=True))
        return _study(template, values, subject < len(counts) // 2, visit=visit, sessionID=visit.astype(str))

    return deal


def twins_in_one_group(rng: np.random.Generator, tracts: int) -> TractProfiles:
    """Thirty pairs that correlate by 0.6, each wholly patients or wholly controls."""
    (residuals,), template = dealt(rng, tracts, 90)
    family = np.arange(60) // 2
    values = np.sqrt(0.4) * residuals[:60] + np.sqrt(0.6) * np.nan_to_num(residuals[60:])[family]
    return _study(replace(template, scans=template.scans[:60]), values, family < 15, family=family)


def three_sites(rng: np.random.Generator, tracts: int) -> TractProfiles:
    """Sites coded 1, 2 and 3, with their own means and spreads, and with 20%, 80% and 50% patients."""
    (residuals, offsets), template = dealt(rng, tracts, 75, 2)
    site = np.arange(75) // 25
    values = residuals * np.array([1, 1.4, 0.8])[site, None] + offsets[site] + 0.03 * (site == 1)[:, None]
    return _study(template, values, np.arange(75) % 25 < np.array([5, 20, 12])[site], site=site + 1)


NULL_STUDIES: dict[str, tuple[Dealer, str, str]] = {
    **{f"12 against 60, SD ratio {ratio}": (two_groups(12, 60, ratio), "group", "group") for ratio in (0.5, 1.5, 2)},
    "own slopes over four visits": (visits_of(np.full(40, 4), 0.25), "group * visit", "group:visit"),
    "four scans a patient, one a control": (visits_of(np.repeat([4, 1], 20), 0), "group", "group"),
    "twins in one group": (twins_in_one_group, "group", "group"),
    "three sites confounded with the group": (three_sites, "group + site", "group"),
    "4 against 4": (two_groups(4, 4), "group", "group"),
}
"""For each, how it is dealt, its terms, and the one to test."""


def planted(
    rng: np.random.Generator, tracts: int, width: int, size: float, smooth: bool
) -> tuple[TractProfiles, np.ndarray]:
    """24 against 24, with ``width`` nodes of one tract raised by ``size`` standard deviations; and that effect."""
    study, effect = two_groups(24, 24)(rng, tracts), np.zeros(tracts * NODES)
    nodes = NODES * rng.integers(tracts) + rng.integers(NODES - width + 1) + np.arange(width)
    shape = np.sin(np.pi * (np.arange(width) + 0.5) / width) if smooth else 1
    effect[nodes] = size * np.nanstd(study.values["fa"][:, nodes], axis=0).mean() * shape
    study.values["fa"][:24] += effect
    return study, effect


@cache
def real_networks() -> ScanNetworks:
    """The first scans of the 57 people of BNU1."""
    folder = dataset("ndmg_testretest_connectomes") / "bnu1"
    with warnings.catch_warnings(action="ignore"):
        return bf.load_networks(folder / "connectomes.npz", folder / "scans.csv").where("session=1")


def split_at_random(people: ScanNetworks, patients: int, rng: np.random.Generator) -> ScanNetworks:
    """Some of the people are called patients."""
    group = np.where(rng.permutation(len(people.scans)) < patients, "patient", "control")
    return replace(people, scans=people.scans.assign(group=group))


def halved_connections(people: ScanNetworks, rng: np.random.Generator) -> tuple[ScanNetworks, np.ndarray]:
    """The eight strongest connections of one of the ten strongest regions are halved in the patients; and which."""
    networks, weights = people.networks, people.networks.weights.copy()
    typical = np.median(weights, axis=0)
    region = networks.regions[rng.choice(np.argsort(np.nansum(networks.square(typical), axis=0))[-10:])]
    halved = np.isin(range(len(typical)), np.argsort(typical * (networks.pairs == region).any(axis=1).to_numpy())[-8:])
    weights[np.ix_(people.scans["group"] == "patient", halved)] /= 2
    return replace(people, networks=replace(networks, weights=weights)), halved
