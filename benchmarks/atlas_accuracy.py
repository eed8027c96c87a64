"""How rightly, and how well calibrated, an atlas from half of HCP1065 labels the other half."""

import argparse
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd

import bayesfiber as bf
from bayesfiber.atlas.profiles.connectivity import Profiler, Profiles
from bayesfiber.atlas.profiles.region_field import RegionField
from bayesfiber.simulate.distortions import spurious
from bayesfiber.simulate.labelled_cohort import labelled_cohort
from benchmarks.atlas_cases import Case, scores, template
from benchmarks.measure import timed

PARTS = ("splits", "spurious", "density", "removal", "matching")


def profiled(case: Case, field: RegionField) -> Profiles:
    """From the case's own streamlines."""
    return Profiler.from_tracts(field, [case.tracts]).profiles(case.tracts, log_odds=False)


def segmented(atlas: bf.Atlas, case: Case, field: RegionField, sample: bool = False) -> pd.DataFrame:
    """Labels by EM, or by the default sampler."""
    model, profiles = bf.MultinomialMixture(atlas=atlas), profiled(case, field)
    return (model.fit(profiles) if sample else model.optimise(profiles)).labels


def show(title: str, rows: dict[str, dict[str, object]]) -> None:
    print(f"\n{title}\n{pd.DataFrame(rows).T.infer_objects().round(4).to_string()}", flush=True)


def splits(whole: Case, count: int) -> None:
    """Each split, by the default sampler and by EM."""
    field, rows = RegionField.of(whole.parcellation), {}
    for seed in range(count):
        training, test = whole.split(seed)
        atlas = training.atlas()
        fit, seconds = timed(partial(bf.MultinomialMixture(atlas=atlas).fit, profiled(test, field)))
        rows[f"split {seed}"] = {
            **scores(fit.labels, test.labels),
            "right by EM": scores(segmented(atlas, test, field), test.labels)["right"],
            "seconds": seconds,
            "verdict": fit.diagnose().verdict,
        }
        show("Half and half", {f"split {seed}": rows[f"split {seed}"]})
    print(pd.DataFrame(rows).T.drop(columns="verdict").mean().to_string())


def false_streamlines(atlas: bf.Atlas, test: Case, field: RegionField) -> None:
    rows = {}
    for count, bridged in ((100, False), (500, False), (2000, False), (500, True)):
        false = spurious(test.tracts, test.labels, count, np.random.default_rng(count), bridged)
        both = Case(bf.Tractogram.from_streamlines([*test.tracts, *false]), test.labels, test.parcellation)
        found = segmented(atlas, both, field)
        rows[f"{count} {'bridged' if bridged else 'shifted to meet'}"] = {
            "spurious unassigned": (found["bundle"][-count:] == "unassigned").mean(),
            "real right": scores(found[:-count], test.labels)["right"],
        }
    show("Spurious streamlines added", rows)


def density(whole: Case, atlas: bf.Atlas, test: Case, field: RegionField) -> None:
    few, many = whole.split(0, 1 / 11)
    cases = {
        "a fifth": (atlas, test.split(1, 0.2)[0]),
        "ten times, by shifted copies": (atlas, test.denser(10, 0)),
        "ten times, by an atlas from an eleventh": (few.atlas(), many),
    }
    rows = {name: scores(segmented(own, case, field), case.labels) for name, (own, case) in cases.items()}
    show("The subject's streamlines, against the atlas's", rows)  # type: ignore[arg-type]


def removal(atlas: bf.Atlas, test: Case, field: RegionField) -> None:
    """Each bundle in turn is taken out of the subject."""
    model = bf.MultinomialMixture(atlas=atlas)
    present = set(atlas.bundles["bundle"]) - set(model.optimise(profiled(test, field)).missing)
    names = sorted(set(test.labels) & set(atlas.bundles["bundle"]))
    kept = {}
    for name in names:
        rest = Case(test.tracts.select(test.labels != name), test.labels, test.parcellation)
        kept[name] = int((model.optimise(profiled(rest, field)).members["bundle"] == name).sum())
    wrong = {name: count for name, count in kept.items() if count}
    absent = {name: int((test.labels == name).sum()) for name in names if name not in present}
    print(f"\nRemoved and reported missing: {len(names) - len(wrong)} of {len(names)}. Streamlines kept: {wrong}")
    print(f"Present but reported missing, with their sizes: {absent}", flush=True)


def matching(atlas: bf.Atlas, test: Case) -> None:
    other = test.atlas()
    pairs = atlas.match(other).dropna(subset="kl")
    shared = pairs[pairs["first"].isin(other.bundles["bundle"])]
    wrong = shared[shared["first"] != shared["second"]]
    print(f"\nMatched to the same bundle of the other half: {len(shared) - len(wrong)} of {len(shared)}\n{wrong}")
    scans = labelled_cohort(np.random.default_rng(0), subjects=5, scans=2)
    atlases = [Case(scan.tracts, scan.labels, scan.parcellation).atlas() for scan in scans]
    rows = [
        atlases[first].match(atlases[second]).assign(scan=first, within=scans[first].subject == scans[second].subject)
        for first, second in permutations(range(len(scans)), 2)
    ]
    # Bundles and people differ in how much they vary, so each scan's bundle is compared only with itself.
    kl = pd.concat(rows).groupby(["scan", "first", "within"])["kl"].mean().unstack()
    by_scan = kl.groupby("scan").mean()
    print(
        f"Simulated, KL of matched bundles: {kl[True].mean():.3f} within a subject and {kl[False].mean():.3f} between; "
        f"nearer within for {(kl[True] < kl[False]).sum()} of {len(kl)} bundles of a scan, and on average for "
        f"{(by_scan[True] < by_scan[False]).sum()} of {len(by_scan)} scans; median ratio "
        f"{(kl[False] / kl[True]).median():.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=", ".join(PARTS))
    parts, whole = parser.parse_args().parts, template()
    if "splits" in parts:
        splits(whole, 5)
    if set(parts) == {"splits"}:
        return
    training, test = whole.split(0)
    atlas, field = training.atlas(), RegionField.of(whole.parcellation)
    if "spurious" in parts:
        false_streamlines(atlas, test, field)
    if "density" in parts:
        density(whole, atlas, test, field)
    if "matching" in parts:
        matching(atlas, test)
    if "removal" in parts:
        removal(atlas, test, field)


if __name__ == "__main__":
    main()
