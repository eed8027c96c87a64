"""The axes in which programs write directions, and how to tell which a file uses."""

import json
import re
from pathlib import Path

import numpy as np
from nibabel import aff2axcodes

from bayesfiber.core.image import Grid
from bayesfiber.io.sources import read_bytes

CONVENTIONS = {"fsl": "FSL's axes", "voxel": "the image's voxel axes", "world": "world (RAS+) axes"}
_QSIPREP_NAME = re.compile(r"_space-(ACPC|T1w)_(res-[^_]+_)?desc-preproc_dwi\.")


def table_axes(grid: Grid, convention: str = "fsl") -> np.ndarray:
    """The world directions of a file's x, y and z, as columns.

    FSL's are the voxel axes, but the first is reversed in an image whose affine has a positive determinant.
    """
    if convention == "world":
        return np.eye(3)
    left, _, right = np.linalg.svd(grid.affine[:3, :3] / grid.voxel_size_mm)
    axes = left @ right
    return axes * [-1 if convention == "fsl" and np.linalg.det(axes) > 0 else 1, 1, 1]


def written_by_qsiprep(bvecs: Path, grid: Grid) -> bool:
    """Whether its data set's description says so; or, for a file taken out of one, its name. Its images are LPS+."""
    if aff2axcodes(grid.affine) != ("L", "P", "S"):
        return False
    makers = _makers(bvecs)
    return bool(re.search("qsiprep|qsirecon", makers, re.IGNORECASE) if makers else _QSIPREP_NAME.search(bvecs.name))


def _makers(file: Path) -> str:
    """The programs that the nearest description names, if the file lies in a BIDS subject's folder."""
    for folder in file.absolute().parents[:3]:
        if folder.name.startswith("sub-") and (path := folder.with_name("dataset_description.json")).is_file():
            try:
                described = json.loads(read_bytes(path, 2**22))
                listed = described.get("GeneratedBy") or [described["PipelineDescription"]]
                return " ".join(str(one["Name"]) for one in listed)
            except (ValueError, KeyError, TypeError, AttributeError):
                break
    return ""
