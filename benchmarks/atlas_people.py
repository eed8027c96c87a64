"""The standard atlas in real people, beside its peers. Each data set is scored by an atlas learned without it."""

import argparse
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd

import bayesfiber as bf
from bayesfiber.atlas.profiles.region_field import RegionField
from bayesfiber.atlas.segmenting.bundle_maps import probability_map
from bayesfiber.atlas.standard import sources
from bayesfiber.atlas.standard.fit import StandardFit
from bayesfiber.atlas.standard.learning import Lessons
from bayesfiber.atlas.standard.names import major_bundles
from bayesfiber.core.geometry import resample
from bayesfiber.core.image import Parcellation
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.images.files import read_volume
from bayesfiber.io.tractograms.sample_data import SUBJECTS
from benchmarks.atlas_cases import MASSES, Case, motion, scores, template
from benchmarks.atlas_peers import nearest_neighbour, recobundles, recognizer, registered
from benchmarks.datasets import DATA, dataset

Rows = Iterator[tuple[str, dict[str, object]]]
SURE = 0.9
NEAREST_MM = 12.0
SIX = "CorticospinalTract|InferiorFrontoOccipital|Forceps"
DIPY_BUNDLES = {
    "AF_L": ["Association_ArcuateFasciculusL"],
    "CST_R": ["ProjectionBrainstem_CorticospinalTractR"],
    "CC_ForcepsMajor": ["Commissure_CorpusCallosum_ForcepsMajor"],
}


@dataclass(frozen=True)
class Found:
    """One method's labels. Ours also has a ``fit``."""

    labels: np.ndarray
    fit: StandardFit | None = None

    def members(self, bundles: list[str]) -> np.ndarray:
        """The positions of the streamlines in these bundles' files."""
        if self.fit is None:
            return np.flatnonzero(np.isin(self.labels, bundles))
        members = self.fit.members
        return np.flatnonzero(
            np.isin(
                self.fit.groups["streamlines"]["streamline"], members["streamline"][members["bundle"].isin(bundles)]
            )
        )

    def sure(self, right: np.ndarray, scored: np.ndarray) -> dict[str, float]:
        """How many of the names with a high probability are right, and then with "unassigned" as a label too."""
        if self.fit is None:
            return {}
        sure = scored & (self.fit.groups["streamlines"]["probability"].values >= SURE)
        return {"sure names": right[sure & (self.labels != "unassigned")].mean(), "sure labels": right[sure].mean()}


@dataclass(frozen=True)
class Bench:
    """``cache`` keeps tractograms and atlases."""

    cache: Path
    peers: bool

    @cached_property
    def template(self) -> Case:
        return template()

    @cached_property
    def lessons(self) -> Lessons:
        return Lessons.read(DATA, sources.tracked_scans(DATA, self.cache))

    def atlas_without(self, source: str) -> Path:
        if not (path := self.cache / f"without_{source}.nc").exists():
            self.lessons.without(source).atlas().save(path)
        return path

    def methods(
        self, tracts: Tractogram, source: str, parcellation: Parcellation | None, turns: int = 0
    ) -> Iterator[tuple[str, Found]]:
        """Ours with the parcellation, without it, and turned; then the peers."""
        atlas = self.atlas_without(source) if source else None
        cases = [("ours, with regions", tracts, parcellation)] * bool(parcellation) + [("ours", tracts, None)]
        cases += [("ours, turned", tracts.transformed(motion(seed)), None) for seed in range(turns)]
        for name, own, regions in cases:
            fit = quick_fit(own, atlas, regions)
            yield name, Found(fit.labels["bundle"].to_numpy(str)[own.index], fit)
        if self.peers:
            moved, whole = registered(self.template, tracts), self.template
            yield "nearest neighbour", Found(nearest_neighbour(whole, moved, NEAREST_MM))
            yield (
                "RecoBundles",
                Found(recobundles(recognizer(moved), whole, np.unique(whole.labels), False).astype(str)),
            )


def quick_fit(tracts: Tractogram, atlas: Path | None = None, regions: Parcellation | None = None) -> StandardFit:
    """Labels need only the posterior mean, so the chains are short."""
    return bf.StandardMixture(atlas=atlas, parcellation=regions).fit(tracts, draws=50, budget=1, jobs=1)


def recalled(found: Found, truth: np.ndarray, meanings: dict[str, list[str]]) -> dict[str, object]:
    right = np.array([label in meanings.get(own, ()) for label, own in zip(found.labels, truth, strict=True)])
    scored = np.isin(truth, list(meanings))
    each = pd.Series(right[scored]).groupby(truth[scored]).mean()
    return {
        "recall": each.mean(),
        "unassigned": (found.labels[scored] == "unassigned").mean(),
        **found.sure(right, scored),
    }


def labelled(name: str) -> Callable[[Bench], Rows]:
    def part(bench: Bench) -> Rows:
        tracts, truth = sources.labelled_set(folder := dataset("other_people") / name)
        for method, found in bench.methods(tracts, name, bench.template.parcellation, turns=3):
            yield method, recalled(found, truth, sources.same_as(folder))

    return part


def dipy_sample(bench: Bench) -> Rows:
    """Three bundles of five people, which the atlas never learned from."""
    for tracts in map(bf.sample_bundles, SUBJECTS):
        truth = np.empty(len(tracts), object)
        for name, members in tracts.groups.items():
            truth[members] = name
        for method, found in bench.methods(tracts, "", None):
            yield method, recalled(found, truth.astype(str), DIPY_BUNDLES)


def tractseg(bench: Bench) -> Rows:
    """Against TractSeg's masks. Dice is of the voxels that a bundle's streamlines cross."""
    folder = dataset("tractseg_subject")
    tracts, meanings = bf.load_tractogram(folder / "tracts.tck"), sources.same_as(folder)
    paths, curves = (
        {name: folder / "bundle_segmentations" / f"{name}.nii.gz" for name in meanings},
        resample(tracts, 40),
    )
    inside = {name: sources.inside_mask(curves, path).mean(axis=1) >= 0.9 for name, path in paths.items()}

    def dice(name: str, members: np.ndarray) -> float:
        mask, grid = read_volume(paths[name])
        crossed = probability_map(tracts.select(members), np.ones(len(members)), grid) > 0
        return 2 * (crossed & (mask > 0)).sum() / (crossed.sum() + (mask > 0).sum())

    for method, found in bench.methods(tracts, folder.name, bf.load_parcellation(folder / "CerebrA.nii.gz")):
        named = {name: np.isin(found.labels, same) for name, same in meanings.items()}
        scored, right = (
            np.any(list(named.values()), axis=0),
            np.any([named[one] & inside[one] for one in named], axis=0),
        )
        files = {name: found.members(same) for name, same in meanings.items()}
        row = {
            "in mask": right[scored].mean(),
            "by bundle": np.mean([inside[name][own].mean() for name, own in named.items() if own.any()]),
            "Dice": np.mean([dice(name, np.flatnonzero(own)) for name, own in named.items()]),
            "files: in mask": np.concatenate([inside[name][own] for name, own in files.items()]).mean(),
            "files: Dice": np.mean([dice(*pair) for pair in files.items()]),
            "empty": sum(not len(own) for own in files.values()),
            "nerves": np.char.startswith(found.labels, "CranialNerve").sum(),
        }
        if found.fit:
            row["major not found"] = (found.fit.major["status"] != "found").sum()
        yield method, row | found.sure(right, scored)


def clusters(bench: Bench) -> Rows:
    """ORG's superficial and false clusters, of which only the aslant tract has a bundle in HCP1065."""
    for tracts, truth in sources.cluster_people(dataset("hcp10_clusters")):
        meanings = sources.cluster_meanings(np.unique(bench.template.labels).tolist())
        for method, found in bench.methods(tracts, "hcp10_clusters", None):
            named = found.labels != "unassigned"
            row = {
                "named": named[np.isin(truth, [*sources.NO_BUNDLE, "c300_L"])].mean(),
                "without c300": named[np.isin(truth, sources.NO_BUNDLE)].mean(),
                "c300 as aslant": np.isin(found.labels, meanings["c300_L"])[truth == "c300_L"].mean(),
            }
            yield method, row | recalled(found, truth, meanings)


def fact_tracts(diffusion: Path, folder: Path) -> Path:
    """20,000 streamlines by MRtrix3's FACT, whose vectors run along the world's axes and are as long as the FA."""
    if not (folder / "fact.tck").exists():
        image, fa = (nibabel.load(diffusion / name) for name in ("dti_eigvec1.nii.gz", "dti_FA.nii.gz"))
        axes = image.affine[:3, :3] / np.linalg.norm(image.affine[:3, :3], axis=0)
        vectors, lengths = (np.nan_to_num(one.get_fdata(), posinf=0, neginf=0) for one in (image, fa))
        scaled = (vectors @ axes.T * lengths[..., None]).astype(np.float32)
        nibabel.Nifti1Image(scaled, image.affine).to_filename(folder / "vectors.nii")
        seeding = ["-seed_image", str(diffusion / "mask.nii.gz"), "-select", "20000", "-nthreads", "0", "-quiet"]
        limits = ["-algorithm", "FACT", "-cutoff", "0.2", "-step", "1", "-angle", "45", "-minlength", "30"]
        command = ["env", "MRTRIX_RNG_SEED=1", "tckgen", "vectors.nii", "fact.tck", *seeding, *limits]
        subprocess.run(command, check=True, cwd=folder)
    return folder / "fact.tck"


def tractor(bench: Bench) -> Rows:
    """Streamlines from the brainstem to a precentral gyrus, in native space with FreeSurfer's regions."""
    if not shutil.which("tckgen"):
        print("skipped: the deterministic tractogram needs MRtrix3's tckgen")
        return
    folder = dataset("tractor_subject") / "diffusion"
    tracts, regions = (
        bf.load_tractogram(fact_tracts(folder, bench.cache)),
        bf.load_parcellation(folder / "parcellation.nii.gz"),
    )
    field = RegionField.of(regions)
    ends = np.char.lower([*field.regions.names, ""])[field.regions_at(tracts.ends.reshape(-1, 3))].reshape(-1, 2)
    motor = np.flatnonzero(
        np.all([(np.char.find(ends, part) >= 0).any(axis=1) for part in ("stem", "precentral")], axis=0)
    )
    both = [f"ProjectionBrainstem_CorticospinalTract{side}" for side in "LR"]
    for method, found in bench.methods(tracts, "", regions):
        row = {
            "named so": np.isin(found.labels[motor], both).mean(),
            "in the file": np.isin(motor, found.members(both)).mean(),
        }
        yield method, {"streamlines": len(motor), **row}


def dcmqa(bench: Bench) -> Rows:
    """From raw scans. A method has a bundle if it gives it five streamlines, which for us are whole ones."""
    names = np.unique(bench.template.labels).tolist()
    six = [name for name in major_bundles(names) if any(part in name for part in SIX.split("|"))]
    for path in sources.tracked_scans(dataset("dcmqa_bids").parent, bench.cache):
        # The shipped atlas learns its background from these scans, which must not cost it their bundles.
        shipped = Found(np.array([]), quick_fit(tracts := bf.load_tractogram(path)))
        for method, found in [*bench.methods(tracts, "dcmqa_bids", None), ("ours, as shipped", shipped)]:
            there = np.array([len(found.members([name])) >= 5 for name in six])
            row = {"all six": there.all(), "of the six": there.sum()}
            if found.fit:
                status = found.fit.major.set_index("bundle")["status"]
                row |= {"all six found": (status[six] == "found").all()}
                row |= {f"major {word}": (status == word).sum() for word in ("weak", "missing")}
            yield method, row


def within_template(bench: Bench) -> Rows:
    """An atlas learned from every other streamline of each HCP1065 bundle, and from all the people, labels the rest."""
    even = pd.Series(bench.template.labels).groupby(bench.template.labels).cumcount().to_numpy() % 2 == 0
    if not (path := bench.cache / "half.nc").exists():
        replace(bench.lessons, template=bench.lessons.template.select(even)).atlas().save(path)
    test = bench.template.select(~even)
    cases = {"as it is": test} | {f"mass in the {name}": test.with_mass(mass, 0) for name, mass in MASSES.items()}
    for name, case in cases.items():
        yield name, scores(quick_fit(case.tracts, path, case.parcellation).labels, case.labels)
        yield f"{name}, no regions", scores(quick_fit(case.tracts, path).labels, case.labels)


def removal(bench: Bench) -> Rows:
    """A few major bundles at a time are taken out: by their labels in the template, and by masks in a person."""
    whole, folder = bench.template, dataset("tractseg_subject")
    major = major_bundles(np.unique(whole.labels).tolist())
    for gone in (major[first::5] for first in range(5)):
        status = quick_fit(whole.tracts.select(~np.isin(whole.labels, gone))).major.set_index("bundle")["status"]
        yield from (("template", {word: status[name] == word for word in ("missing", "weak")}) for name in gone)
    tracts, meanings = bf.load_tractogram(folder / "tracts.tck"), sources.same_as(folder)
    curves = resample(tracts, 20)
    for masks in ("AF_left CST_right UF_right OR_left", "AF_right CST_left IFO_left", "IFO_right UF_left ATR_left MCP"):
        paths = (folder / "bundle_segmentations" / f"{name}.nii.gz" for name in masks.split())
        inside = np.any([sources.inside_mask(curves, path).mean(axis=1) >= 0.75 for path in paths], axis=0)
        status = quick_fit(tracts.select(~inside), bench.atlas_without(folder.name)).major.set_index("bundle")["status"]
        for name in masks.split():
            yield folder.name, {word: status[meanings[name][0]] == word for word in ("missing", "weak")}


PARTS = {name: labelled(name) for name in ("hcp500222", "pyafq_stanford", "hcp842")}
PARTS |= {part.__name__: part for part in (dipy_sample, tractseg, clusters, tractor, dcmqa, within_template, removal)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--cache", type=Path, help="a folder that keeps tractograms and atlases for the next run")
    parser.add_argument("--no-peers", action="store_true", help="measure only ours")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench((arguments.cache or Path(scratch)).resolve(), not arguments.no_peers)
        for name in arguments.parts:
            if table := [{"method": method, **row} for method, row in PARTS[name](bench)]:
                means = pd.DataFrame(table).groupby("method", sort=False).mean()
                print(f"\n{name}\n{means.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
