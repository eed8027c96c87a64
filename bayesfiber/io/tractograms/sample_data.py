"""The real bundles that ship inside DIPY: 50 streamlines each of three bundles, in five people."""

import tempfile
import zipfile
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import collect_notes
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.tractograms.files import load_tractogram

SUBJECTS = tuple(f"sub_{number}" for number in range(1, 6))
BUNDLES = ("AF_L", "CST_R", "CC_ForcepsMajor")


def sample_bundles(subject: str = "sub_1", bundle: str | None = None) -> Tractogram:
    """Real streamlines to try things on, offline: one of a subject's bundles, or all three with their ``groups``.

    Parameters
    ----------
    subject : "sub_1" to "sub_5"
    bundle : "AF_L", "CST_R" or "CC_ForcepsMajor", optional

    Returns
    -------
    Tractogram
        50 streamlines a bundle, from DIPY's sample data.

    Examples
    --------
    >>> len(bf.sample_bundles("sub_2", "AF_L"))
    """
    if subject not in SUBJECTS or bundle not in (*BUNDLES, None):
        raise InputError(f"There is no sample {subject}/{bundle}. Choose from {SUBJECTS} and {BUNDLES}.")
    spec = find_spec("dipy")
    archive = Path(spec.origin if spec and spec.origin else "dipy").parent / "data" / "files" / "minimal_bundles.zip"
    with zipfile.ZipFile(archive) as packed, tempfile.TemporaryDirectory() as folder, collect_notes():
        packed.extractall(folder, [f"{subject}/{name}.trk" for name in BUNDLES])
        tracts = load_tractogram(Path(folder, subject, f"{bundle}.trk" if bundle else ""))
    return replace(tracts, name=f"{subject} {bundle or 'bundles'}", grid=None)
