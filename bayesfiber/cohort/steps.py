"""Each step of a cohort as a call of its command's own function."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from bayesfiber.cohort.derivative import link_or_copy
from bayesfiber.cohort.plan import Plan
from bayesfiber.cohort.scans import ROLES, CohortScan
from bayesfiber.connectome.extraction import SETTINGS, Extraction
from bayesfiber.core.errors import InputError
from bayesfiber.io.images.label_names import find_label_names
from bayesfiber.tracking.options import needs_denoising
from bayesfiber.tracking.reading import gradient_files
from bayesfiber.tracking.settings import Tracking

_BIDS_NAMES = {
    "fa.nii.gz": "model-tensor_param-fa_dwimap.nii.gz",
    "md.nii.gz": "model-tensor_param-md_dwimap.nii.gz",
    "rd.nii.gz": "model-tensor_param-rd_dwimap.nii.gz",
    "ad.nii.gz": "model-tensor_param-ad_dwimap.nii.gz",
    "gfa.nii.gz": "model-qball_param-gfa_dwimap.nii.gz",
    "mask.nii.gz": "desc-brain_mask.nii.gz",
}


def check_settings(plan: Plan) -> None:
    """Refuse, before any work, the values that the steps themselves would refuse."""
    checks: dict[str, tuple[Callable[..., object], Iterable[str]]] = {
        "track": (Tracking, Tracking.__dataclass_fields__),
        "connectome": (Extraction.given, SETTINGS),
    }
    for step, (check, names) in checks.items():
        try:
            check(**{name: value for name, value in plan.steps.get(step, {}).items() if name in names})
        except InputError as error:
            raise InputError(f"In the TOML file's [{step}]: {error}") from None


def check_inputs_outside(source: Path, scans: Sequence[CohortScan], plan: Plan, out: Path) -> None:
    """Refuse a run that would write over one of its own inputs."""
    out = out.resolve()
    places = {
        out / "group",
        out / "participants.tsv",
        *(out / scan.folder / step for scan in scans for step in plan.steps),
    }
    for scan in scans if "track" in plan.steps else ():
        places.update(_bids_names(scan, out, plan.steps["track"].get("format", "trx")).values())
    for path in (source, *(Path(file) for scan in scans for file in scan.files.values())):
        if (real := path.resolve()) == out or (real.is_relative_to(out) and places & {real, *real.parents}):
            raise InputError(f"{path} is an input, and writing to {out} would replace it. Choose another --out.")


def earlier_steps(step: str, plan: Plan, scan: CohortScan) -> list[str]:
    """The steps whose results this one reads."""
    segmented = step == "profile" and "bundles" not in {**plan.steps[step], **scan.files, **scan.problems}
    return [name for name in plan.steps if name != step and (name == "track" or (name == "segment" and segmented))]


def tracts_of(plan: Plan, scan: CohortScan, out: Path) -> Path:
    """The scan's tractogram, whether made here or given."""
    if "track" not in plan.steps:
        return _needed(scan, "tracts")
    return out / scan.folder / "track" / f"tracts.{plan.steps['track'].get('format', 'trx')}"


def arguments(step: str, plan: Plan, scan: CohortScan, out: Path) -> dict[str, Any]:
    """All that decides a step's result. Every file among it is a Path."""
    given = plan.options(step, scan)
    if step in ("track", "segment"):
        given.setdefault("seed", plan.seed)
    if step == "track":
        dwi = _needed(scan, "dwi")
        tables = (given.get(role) or scan.file(role) for role in ("bvals", "bvecs"))
        given["bvals"], given["bvecs"] = gradient_files(dwi, *tables)
        return {"dwi": dwi, "mask": given.get("mask") or scan.file("mask"), "denoise": needs_denoising(dwi)} | given
    if step in ("connectome", "profile"):
        given["scalars"] = _scalars(given.get("scalars"), plan, scan, out)
    if step == "profile":
        segmented = "segment" in earlier_steps(step, plan, scan)
        bundles = out / scan.folder / "segment" / "bundles" if segmented else given.get("bundles") or _bundles_of(scan)
        return given | {
            "bundles": bundles or tracts_of(plan, scan, out),
            "subject": scan.subject,
            "session": scan.visit,
        }
    if step == "segment" and "atlas" not in given:
        if "track" not in plan.steps and "fa" in scan.files:
            given.setdefault("anatomy", scan.file("fa"))
        # A parcellation that was found is for networks, and the standard atlas may not know its regions.
        if "parcellation" not in given:
            return given | {"tracts": tracts_of(plan, scan, out)}
    parcellation = given.get("parcellation") or _needed(scan, "parcellation")
    given |= {"parcellation": parcellation, "names": given.get("names") or scan.file("names")}
    # The command finds this table itself; it stands here so that a change to it is noticed.
    given["names_beside"] = None if given["names"] else find_label_names(parcellation)
    # The weights that were found belong to the tractogram that was found.
    if step == "connectome" and "track" not in plan.steps and (weights := scan.file("streamline_weights")):
        given.setdefault("streamline_weights", weights)
    ids = {"scan": scan.id, "subject": scan.subject} if step == "connectome" else {}
    return given | ids | {"tracts": tracts_of(plan, scan, out)}


def run_step(step: str, given: Mapping[str, Any], scan: CohortScan, out: Path, jobs: int) -> list[Path]:
    """Write a step's folder, and give the files that it made outside it. Imports wait, to spare the coordinator."""
    given = {name: value for name, value in given.items() if name != "names_beside"}
    common: dict[str, Any] = {"out": out / scan.folder / step, "jobs": jobs, "force": True}
    if step == "track":
        from bayesfiber.tracking.command import run_track

        # The second names of an earlier tractogram, which may be in another format.
        earlier_links = [
            link
            for link in out.joinpath(*scan.labels, "dwi").glob(f"{scan.prefix}_tractography.*")
            if any(link.samefile(own) for own in common["out"].glob("tracts.*"))
        ]
        run_track(**given, **common)
        named = _bids_names(scan, out, given.get("format", "trx"))
        for stale in set(earlier_links) - set(named.values()):
            stale.unlink()
        for name, target in named.items():
            link_or_copy(common["out"] / name, target)
        return list(named.values())
    if step == "connectome":
        from bayesfiber.connectome.command import run_connectome

        run_connectome(**given, **common)
    elif step == "segment":
        from bayesfiber.atlas.commands.segment import run_segment

        run_segment(**given, **common)
    else:
        from bayesfiber.along_tract.profiling.command import run_profile

        run_profile(**given, **common)
    return []


def _bids_names(scan: CohortScan, out: Path, format: str) -> dict[str, Path]:
    """Where the files of ``track`` also stand."""
    ends = {f"tracts.{format}": f"tractography.{format}"} | _BIDS_NAMES
    return {name: out.joinpath(*scan.labels, "dwi", f"{scan.prefix}_{end}") for name, end in ends.items()}


def _scalars(wanted: list[str] | None, plan: Plan, scan: CohortScan, out: Path) -> dict[str, Path]:
    made = ("fa", "md", "gfa", "rd", "ad") if "track" in plan.steps else ()
    own = sorted({*scan.files, *scan.problems} - set(ROLES), key=lambda name: (name != "fa", name))
    names = dict.fromkeys([*made[:2], *own] if wanted is None else wanted)
    return {
        name: out / scan.folder / "track" / f"{name}.nii.gz" if name in made else _needed(scan, name) for name in names
    }


def _bundles_of(scan: CohortScan) -> list[Path] | Path | None:
    return list(map(Path, scan.bundle_files)) or scan.file("bundles")


def _needed(scan: CohortScan, role: str) -> Path:
    if (path := scan.file(role)) is None:
        raise InputError(f"{scan.id} has no {role} file. Add one, or name it in the table or the TOML file.")
    return path
