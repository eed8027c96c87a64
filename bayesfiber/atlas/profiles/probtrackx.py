"""Find the ``seeds_to_*`` images that FSL's probtrackx2 writes under ``--os2t``.

There is one for each target mask, named after the mask's file. A seed voxel holds the number of its samples that
reached that target, and a sample may reach several. Under ``--ompl`` each has a ``_lengths`` image beside it. A list
of seed masks gives ``seeds_N_to_*`` instead.
"""

import re
from pathlib import Path

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note_dropped
from bayesfiber.io.sources import reading

_PREFIX = "seeds_to_"
_IMAGE = re.compile(r"\.nii(\.gz)?", re.IGNORECASE)


def seed_count_files(folder: PathLike) -> dict[str, Path]:
    """Each target's image, by the target's name."""
    folder = Path(folder)
    with reading(folder):
        listed = sorted(path for path in folder.iterdir() if path.name.lower().endswith((".nii", ".nii.gz")))
    # A mask's own suffix can stay inside the name, as in seeds_to_mask.nii.gz_lengths.nii.gz.
    named = {_IMAGE.sub("", path.name)[len(_PREFIX) :]: path for path in listed if path.name.startswith(_PREFIX)}
    files = {name: path for name, path in named.items() if not name.endswith("_lengths")}
    note_dropped(folder.name, "images of path lengths", len(named) - len(files))
    if not files and any(re.match(r"seeds_\d+_to_", path.name) for path in listed):
        raise InputError(
            f"{folder}: its images are of several seed masks (seeds_0_to_*, and so on). Run probtrackx2 with one seed "
            "mask that covers the white matter."
        )
    if not files:
        raise InputError(
            f"{folder}: it holds no seeds_to_* image. Run probtrackx2 with --os2t and --targetmasks, and with one "
            "seed mask that covers the white matter."
        )
    return files
