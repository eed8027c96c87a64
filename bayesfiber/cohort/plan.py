"""What a cohort's TOML file asks for: the steps, their options, and where further files lie."""

import difflib
import glob
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bayesfiber.along_tract.profiling.options import ProfileOptions
from bayesfiber.atlas.options import SegmentOptions
from bayesfiber.cohort.bids import weights_beside
from bayesfiber.cohort.scans import ROLES, CohortScan
from bayesfiber.connectome.options import ConnectomeOptions
from bayesfiber.core.arguments import several
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.wording import listed
from bayesfiber.io.sources import read_bytes
from bayesfiber.running.options import Flag, Option, Options, options_of
from bayesfiber.tracking.options import TrackOptions
from bayesfiber.tracking.reading import split_region

CONFIG = "cohort.toml"
STEPS: dict[str, type[Options]] = {
    "track": TrackOptions,
    "connectome": ConnectomeOptions,
    "segment": SegmentOptions,
    "profile": ProfileOptions,
}
"""In the order that they run."""
# The cohort gives these itself.
_WITHHELD = {"dwi", "tracts", "out", "scan", "subject", "session", "jobs", "force"}
_PATH = Option("", Flag(""), Path, None, (), None)
_NAMES = Option("", Flag("", commas=True), str, list, (), None)
# A step takes the names of scalars, whose images the cohort finds, and one place for its bundles.
_OTHERWISE = {"scalars": _NAMES, "bundles": _PATH}
_IN_WORDS = {Path: "a path", int: "a whole number", float: "a number", bool: "true or false", str: "a word in quotes"}
OPTIONS = {
    step: {one.name: _OTHERWISE.get(one.name, one) for one in options_of(kind) if one.name not in _WITHHELD}
    for step, kind in STEPS.items()
}


@dataclass(frozen=True)
class Plan:
    """``steps`` maps each step to its options, whose paths are patterns that start from ``base``."""

    steps: Mapping[str, Mapping[str, Any]]
    base: Path
    seed: int

    def options(self, step: str, scan: CohortScan) -> dict[str, Any]:
        """A step's options, with this scan's files in place of the patterns."""
        options = dict(self.steps[step])
        for name, value in options.items():
            if OPTIONS[step][name].kind is Path:
                found = [find_file(pattern, self.base, scan) for pattern in several(value)]
                options[name] = found if OPTIONS[step][name].holder else found[0]
        return options


def read_plan(config: Path | None, scans: Sequence[CohortScan], seed: int) -> tuple[Plan, list[CohortScan]]:
    """The plan, and the scans with the files that it names. Without a TOML file, it is what the files allow."""
    document = _read_toml(config) if config else {}
    base = config.absolute().parent if config else Path.cwd()
    _check_known(document, ["steps", "inputs", "scalars", *OPTIONS], f"{config}:")
    inputs = _section(config, document, "inputs", dict.fromkeys(ROLES, _PATH))
    scalars = _section(config, document, "scalars", None)
    if clash := [name for name in scalars if name in ROLES or not re.fullmatch(r"\w{1,40}", name)]:
        raise InputError(f"{config}: [scalars] cannot be called {listed(clash)}. Use a name such as fa.")
    sections = {step: _section(config, document, step, kinds) for step, kinds in OPTIONS.items()}
    scans = [_with_files(scan, inputs | scalars, base) for scan in scans]
    if "steps" in document:
        named = _checked(document["steps"], _NAMES, f"{config}: steps")
    else:
        named = [step for step in OPTIONS if step in document] or _possible_steps(scans)
    _check_known(named, list(OPTIONS), f"{config}: steps:")
    plan = Plan({step: sections[step] for step in OPTIONS if step in named}, base, seed)
    _check_needs(plan, scans, f"{config}: " if config else "")
    return plan, scans


def find_file(pattern: str, base: Path, scan: CohortScan) -> Path:
    """The one file that a pattern names for a scan. It keeps a region's ``:LABEL`` ending."""
    path, labels = split_region(pattern)
    ids = {"subject": scan.subject, "session": scan.session, "scan": scan.id}
    plain, escaped = (
        re.sub(r"\{(subject|session|scan)\}", lambda match, spell=spell: spell(ids[match[1]]), str(path))  # type: ignore[misc]
        for spell in (str, glob.escape)
    )
    found = [base / Path(plain).expanduser()]
    if not found[0].exists():
        found = [base / name for name in sorted(glob.glob(str(Path(escaped).expanduser()), root_dir=base))]  # noqa: PTH207
    if not found:
        raise InputError(f"{base / plain}: there is no such file. Paths in the TOML file start from its own folder.")
    if len(found) > 1:
        raise InputError(f"{base / plain} matches {listed((one.name for one in found), 3)}. Make it match one file.")
    return Path(f"{found[0]}:{','.join(map(str, labels))}") if labels else found[0]


def has_role(scans: Iterable[CohortScan], role: str) -> bool:
    """Whether any scan has, or was meant to have, such a file."""
    return any(role in scan.files or role in scan.problems for scan in scans)


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_bytes(path, 2**20).decode("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path}: it is not TOML in UTF-8 ({error}). Correct it; text needs quotes.") from None


def _section(
    path: Path | None, document: dict[str, Any], name: str, options: dict[str, Option] | None
) -> dict[str, Any]:
    """A section's values by their options' names. Its keys are spelled as the flags are."""
    section = document.get(name, {})
    if not isinstance(section, dict):
        raise InputError(f"{path}: {name} is a value. Write it as a section, [{name}].")
    section = {key.replace("-", "_"): value for key, value in section.items()}
    options = options or dict.fromkeys(section, _PATH)
    flags = {field: (one.flag.spelled if one.kind is bool else "") or one.spelled for field, one in options.items()}
    # Each key's option, and whether it is the flag that turns a switch off.
    keys = {
        flag[2:].replace("-", "_") or field: (field, off)
        for field, spelled in flags.items()
        for off, flag in enumerate(spelled.split("/"))
    }
    _check_known(section, list(keys), f"{path}: [{name}]:")
    values = {}
    for key, given in section.items():
        field, off = keys[key]
        value = _checked(given, options[field], f"{path}: [{name}] {key}")
        values[field] = not value if off else value
    return values


def _check_known(names: Iterable[str], known: list[str], where: str) -> None:
    for name in names:
        if name not in known:
            near = difflib.get_close_matches(name, known, 1)
            hint = f"Is it {near[0]}?" if near else f"Choose among {', '.join(known)}."
            raise InputError(f"{where} {name!r} is not known here. {hint}")


def _checked(value: Any, option: Option, where: str) -> Any:
    items = value if option.holder and isinstance(value, list) else [value]
    types = {Path: (str,), float: (int, float)}.get(option.kind, (option.kind,))
    if not all((type(item) in types and item != "") or item in option.words for item in items):
        raise InputError(f"{where} is {value!r}. Give {_IN_WORDS[option.kind]}{', or a list' * bool(option.holder)}.")
    for pattern in items if option.kind is Path else []:
        _check_known(re.findall(r"\{(\w*)\}", pattern), ["subject", "session", "scan"], f"{where}:")
    try:
        return option.checked(float(value) if option.kind is float and not isinstance(value, str | list) else value)
    except InputError as error:
        raise InputError(where + str(error).removeprefix(option.spelled)) from None


def _with_files(scan: CohortScan, patterns: Mapping[str, str], base: Path) -> CohortScan:
    files, problems = dict(scan.files), dict(scan.problems)
    # Another scan has its own gradients, which lie beside it, and another tractogram its own weights.
    for role in (
        *patterns,
        *["bvals", "bvecs"] * ("dwi" in patterns),
        *["streamline_weights"] * ("tracts" in patterns),
    ):
        files.pop(role, None)
        problems.pop(role, None)
    for role, pattern in patterns.items():
        try:
            files[role] = str(find_file(pattern, base, scan))
        except InputError as error:
            problems[role] = str(error)
    if "tracts" in patterns and "tracts" in files and (weights := weights_beside(Path(files["tracts"]))):
        files.setdefault("streamline_weights", str(weights))
    return replace(
        scan, files=files, problems=problems, bundle_files=() if "bundles" in patterns else scan.bundle_files
    )


def _possible_steps(scans: Sequence[CohortScan]) -> list[str]:
    tracked = sum(has_role([scan], "tracts") or has_role([scan], "bundles") for scan in scans)
    track = tracked < sum(has_role([scan], "dwi") for scan in scans)
    streamlines, images = track or has_role(scans, "tracts"), track or _has_scalars(scans)
    possible = {
        "track": track,
        "connectome": streamlines and has_role(scans, "parcellation"),
        "segment": streamlines and images and not has_role(scans, "bundles"),
        "profile": images and (streamlines or has_role(scans, "bundles")),
    }
    steps = [step for step, wanted in possible.items() if wanted]
    note(f"No TOML file names the steps, so they are those that the files allow: {listed(steps)}.")
    return steps


def _has_scalars(scans: Sequence[CohortScan]) -> bool:
    return any({*scan.files, *scan.problems} - set(ROLES) for scan in scans)


def _check_needs(plan: Plan, scans: Sequence[CohortScan], where: str) -> None:
    """Refuse at once what would fail for every scan."""
    steps = plan.steps
    if not steps:
        raise InputError(
            f"{where}There is no step to run. A network needs a tractogram and a parcellation with a divided cortex, "
            f"and profiles need streamlines and an image. Name what is lacking in {CONFIG}, as in [inputs] "
            'parcellation = "PATH" or [scalars] fa = "PATH".'
        )
    if "track" in steps and not has_role(scans, "dwi"):
        raise InputError(f"{where}track needs diffusion scans, and none was found. Give dwi files, or leave it out.")
    bundled = "bundles" in steps.get("profile", {}) or has_role(scans, "bundles")
    if "track" not in steps and not has_role(scans, "tracts") and not (bundled and set(steps) == {"profile"}):
        raise InputError(f"{where}No tractogram was found. Add track to the steps, or give a column path or tracts.")
    for step in sorted({"connectome", *["segment"] * ("atlas" in steps.get("segment", {}))} & steps.keys()):
        if "parcellation" not in steps[step] and not has_role(scans, "parcellation"):
            raise InputError(f'{where}{step} needs a parcellation. Name it under [inputs]: parcellation = "PATH".')
    if "profile" in steps and "track" not in steps and not _has_scalars(scans):
        raise InputError(f'{where}profile needs an image, and none was found. Name it under [scalars]: fa = "PATH".')
    for step, options in steps.items():
        for name, value in options.items():
            for pattern in several(value) if OPTIONS[step][name].kind is Path else []:
                if "{" not in pattern:
                    find_file(pattern, plan.base, scans[0])
    selected = {"seed_region", "include"} & steps.get("track", {}).keys()
    if {"track", "profile"} <= steps.keys() and not (bundled or selected or "segment" in steps):
        note("Without segment or bundles, profile takes each whole tractogram as one bundle.")
