"""Each step of a cohort as a call of its command's own function."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bayesfiber.cohort.derivative import link_or_copy
from bayesfiber.cohort.plan import Plan
from bayesfiber.cohort.scans import ROLES, CohortScan
from bayesfiber.connectome.extraction import Extraction
from bayesfiber.core.errors import InputError
from bayesfiber.io.images.label_names import find_label_names
from bayesfiber.tracking.reading import gradient_files
from bayesfiber.tracking.settings import Tracking

_BIDS_NAMES = {
    "tracts.trx": "tractography.trx",
    "fa.nii.gz": "model-tensor_param-fa_dwimap.nii.gz",
    "md.nii.gz": "model-tensor_param-md_dwimap.nii.gz",
    "gfa.nii.gz": "model-qball_param-gfa_dwimap.nii.gz",
    "mask.nii.gz": "desc-brain_mask.nii.gz",
}


def check_settings(plan: Plan) -> None:
    """Refuse, before any work, the values that the steps themselves would refuse."""
    for step, settings in (("track", Tracking), ("connectome", Extraction)):
        try:
            settings(**_taken(plan.steps.get(step, {}), settings))
        except InputError as error:
            raise InputError(f"In the TOML file's [{step}]: {error}") from None


def earlier_steps(step: str, plan: Plan, scan: CohortScan) -> list[str]:
    """The steps whose results this one reads."""
    segmented = step == "profile" and "bundles" not in {**plan.steps[step], **scan.files, **scan.problems}
    return [name for name in plan.steps if name != step and (name == "track" or (name == "segment" and segmented))]


def tracts_of(plan: Plan, scan: CohortScan, out: Path) -> Path:
    """The scan's tractogram, whether made here or given."""
    return out / scan.folder / "track" / "tracts.trx" if "track" in plan.steps else _needed(scan, "tracts")


def arguments(step: str, plan: Plan, scan: CohortScan, out: Path) -> dict[str, Any]:
    """All that decides a step's result. Every file among it is a Path."""
    given = plan.options(step, scan)
    if step in ("track", "segment"):
        given.setdefault("seed", plan.seed)
    if step == "track":
        dwi = _needed(scan, "dwi")
        tables = (given.get(role) or scan.file(role) for role in ("bvals", "bvecs"))
        given["bvals"], given["bvecs"] = gradient_files(dwi, *tables)
        # QSIPrep has denoised already, and noise that was interpolated no longer fits the method.
        denoise = "_desc-preproc_" not in dwi.name
        return {"dwi": dwi, "mask": given.get("mask") or scan.file("mask"), "denoise": denoise} | given
    if step in ("connectome", "profile"):
        given["scalars"] = _scalars(given.get("scalars"), plan, scan, out)
    if step == "profile":
        segmented = "segment" in earlier_steps(step, plan, scan)
        bundles = (
            out / scan.folder / "segment" / "bundles" if segmented else given.get("bundles") or scan.file("bundles")
        )
        return given | {
            "bundles": bundles or tracts_of(plan, scan, out),
            "subject": scan.subject,
            "session": scan.visit,
        }
    parcellation = given.get("parcellation") or _needed(scan, "parcellation")
    given |= {"parcellation": parcellation, "names": given.get("names") or scan.file("names")}
    # The command finds this table itself; it stands here so that a change to it is noticed.
    given["names_beside"] = None if given["names"] else find_label_names(parcellation)
    ids = {"scan": scan.id, "subject": scan.subject} if step == "connectome" else {}
    return given | ids | {"tracts": tracts_of(plan, scan, out)}


def run_step(step: str, given: Mapping[str, Any], scan: CohortScan, out: Path, jobs: int) -> list[Path]:
    """Write a step's folder, and give the files that it made outside it. Imports wait, to spare the coordinator."""
    given = {name: value for name, value in given.items() if name != "names_beside"}
    common: dict[str, Any] = {"out": out / scan.folder / step, "jobs": jobs, "force": True}
    if step == "track":
        from bayesfiber.tracking.command import run_track

        run_track(**given, **common)
        named = {name: out.joinpath(*scan.labels, "dwi", f"{scan.prefix}_{end}") for name, end in _BIDS_NAMES.items()}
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


def _scalars(wanted: list[str] | None, plan: Plan, scan: CohortScan, out: Path) -> dict[str, Path]:
    made = ("fa", "md", "gfa") if "track" in plan.steps else ()
    own = sorted({*scan.files, *scan.problems} - set(ROLES), key=lambda name: (name != "fa", name))
    names = dict.fromkeys([*made[:2], *own] if wanted is None else wanted)
    return {
        name: out / scan.folder / "track" / f"{name}.nii.gz" if name in made else _needed(scan, name) for name in names
    }


def _needed(scan: CohortScan, role: str) -> Path:
    if (path := scan.file(role)) is None:
        raise InputError(f"{scan.id} has no {role} file. Add one, or name it in the table or the TOML file.")
    return path


def _taken(options: Mapping[str, Any], settings: Any) -> dict[str, Any]:
    """The options that are fields of a dataclass."""
    return {name: options[name] for name in settings.__dataclass_fields__ if name in options}
