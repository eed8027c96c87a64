"""Does a norm flag healthy people 5% of the time, and patients more often than simpler scores do?"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

import bayesfiber as bf
from bayesfiber.normative.scores import NormativeScores
from bayesfiber.report.page import Listing, Page, Section
from bayesfiber.studies.tract_profiles import TractProfiles, tract_offsets
from benchmarks.datasets import dataset
from diagnostics.frame import FailedCheck, run_script

FOLDS, LESIONS = 8, 3


def studies(scalar: str) -> dict[str, tuple[TractProfiles, np.ndarray, str]]:
    """The profiles, who is healthy, and the norm's terms."""
    lifespan, als = (
        bf.load_profiles(dataset(name) / "nodes.csv.gz", dataset(name) / "subjects.csv")
        for name in ("afq_yeatman_lifespan", "afq_sarica_als")
    )
    found = {
        "lifespan": (lifespan, np.ones(len(lifespan.scans), bool), "log(Age)"),
        "ALS": (als, (als.scans["class"] == "CTRL").to_numpy(), "age"),
    }
    if scalar == "fa":
        ms = bf.load_profiles(dataset("refund_dti_ms") / "dti.csv").where("visit=1")
        found["MS"] = ms, (ms.scans["case"] == 0).to_numpy(), "sex"
    return found


def lesioned(profiles: TractProfiles, rng: np.random.Generator, blur: float) -> TractProfiles:
    """FA lowered by 45% over a quarter of one tract that the person has, with edges ``blur`` nodes wide."""
    values, offsets = profiles.side_by_side(["fa"])[0].copy(), tract_offsets(profiles.nodes)
    for row in values:
        own = rng.choice([at for at, part in enumerate(np.split(row, offsets[1:-1])) if np.isfinite(part).mean() > 0.9])
        size = offsets[own + 1] - offsets[own]
        nodes = np.arange(size) + 0.5 - rng.integers(size - size // 4 + 1)
        inside = stats.norm.cdf(nodes / blur) - stats.norm.cdf((nodes - size // 4) / blur)
        row[offsets[own] : offsets[own + 1]] *= 1 - 0.45 * inside
    return replace(profiles, values={"fa": values})


def peers(controls: NormativeScores, people: NormativeScores) -> dict[str, np.ndarray]:
    """Larger is more unusual. The components that hold 85% of the controls' variance give the Mahalanobis distance."""
    known, new = np.nan_to_num(controls.z), np.nan_to_num(people.z)
    _, strengths, axes = np.linalg.svd(known - known.mean(axis=0), full_matrices=False)
    kept = np.searchsorted(np.cumsum(strengths**2) / (strengths**2).sum(), 0.85) + 1
    return {
        "ours": -people.people["p"].to_numpy(),
        "mean |z|": np.nanmean(np.abs(people.z), axis=1),
        "largest |z|": np.nanmax(np.abs(people.z), axis=1),
        "PCA": (((new - known.mean(axis=0)) @ axes[:kept].T / strengths[:kept]) ** 2).mean(axis=1),
    }


def trial(profiles: TractProfiles, healthy: np.ndarray, formula: str, folds: int) -> tuple[dict, dict]:
    """Each fold of the controls is scored as new people are, by a norm of the others; and so are all patients."""
    rng, fold = np.random.default_rng(0), np.cumsum(healthy) % FOLDS
    left_out, wins, flagged = [], [], {"sharp": [], "blurred": [], "patients": []}
    for own in (healthy & (fold == number) for number in range(folds)):
        norm = bf.NormativeModel(formula).fit(profiles.of_scans(healthy & ~own), chains=1, draws=200)
        left_out.append(norm.score(profiles.of_scans(own)))
        for name, blur in [("sharp", 1e-3), ("blurred", 2.0)] * LESIONS * formula.startswith("fa"):
            flagged[name] += list(norm.score(lesioned(profiles.of_scans(own), rng, blur)).people["p"] <= 0.05)
        if not healthy.all():
            inside, patients = (norm.score(profiles.of_scans(rows)) for rows in (healthy & ~own, ~healthy))
            ill, well = peers(inside, patients), peers(inside, left_out[-1])
            wins.append(pd.DataFrame({name: (ill[name] > well[name][:, None]).mean(axis=1) for name in ill}))
            flagged["patients"] += list(patients.people["p"] <= 0.05)
    p, z = np.concatenate([one.people["p"] for one in left_out]), np.hstack([one.z.ravel() for one in left_out])
    rates = {"healthy": len(p), "flagged": (p <= 0.05).sum(), "covered": (np.abs(z[np.isfinite(z)]) < 1.96).mean()}
    rates |= {f"{name} flagged": np.mean(found) for name, found in flagged.items() if found}
    return rates, dict(pd.concat(wins).mean()) if wins else {}


def normative_page(small: bool) -> Page:
    """False alarms, coverage, planted lesions, and the area under the ROC curve for real patients."""
    rates, areas = {}, {}
    for scalar in ["fa"] if small else ["fa", "rd"]:
        for name, (profiles, healthy, terms) in studies(scalar).items():
            profiles = profiles.select(profiles.tracts[:2]) if small else profiles
            rates[name, scalar], areas[name, scalar] = trial(
                profiles, healthy, f"{scalar} ~ {terms}", 1 if small else FOLDS
            )
    table, auc = (
        pd.DataFrame(one).T.dropna(how="all").reset_index(names=["study", "scalar"]) for one in (rates, areas)
    )
    total = table.query("scalar == 'fa'")[["flagged", "healthy"]].sum().astype(int)
    held = stats.binomtest(*total, 0.05).pvalue > 0.01 and table["covered"].between(0.93, 0.97).all()
    blocks = [
        Listing(table, "Healthy people left out of the norm; the same with a lesion, sharp or blurred; and patients."),
        Listing(auc, "The area under the ROC curve, for patients against controls who were left out."),
    ]
    answer = f"By FA, {total['flagged']} of {total['healthy']} healthy people are flagged."
    return (Page if held else FailedCheck)("One patient beside a norm", answer, [Section("Real people", blocks)])


if __name__ == "__main__":
    run_script("one_patient", normative_page)
