"""The names that other programs give their bundles."""

import json
import re
from pathlib import Path

from bayesfiber.core.errors import InputError
from bayesfiber.io.sources import read_bytes, stem_of

# These say whose scan it is and how it was tracked, and would give one tract a name in each subject.
_SCAN_ENTITIES = re.compile(
    r"(?<![^\W_])(sub|ses|acq|rec|dir|run|part|res|space|coordsys|model|trkmethod|recogmethod)-(?:[^\W_]|\+)+_"
    r"|(?<![^\W_])desc-preproc_"
)
_NAME_KEYS = re.compile(r"(?<![^\W_])(bundle|tract|desc)-|_(tractography|tractogram|streamlines)$")


def bundle_name(path: Path) -> str:
    """``LeftArcuate`` for ``sub-01_run-1_desc-LeftArcuate_tractography.trk``; any other file's stem."""
    stem = stem_of(path)
    bare = _SCAN_ENTITIES.sub("", stem)
    return stem if bare == stem else _NAME_KEYS.sub("", bare)


def pyafq_bundles(path: Path) -> dict[str, int]:
    """The ``bundle`` value of each name, from the JSON file that pyAFQ writes beside its bundles; none without it."""
    sidecar = path.with_name(f"{stem_of(path)}.json")
    if not sidecar.is_file():
        return {}
    try:
        # It also lists every streamline's place in the whole tractogram.
        numbers = json.loads(read_bytes(sidecar, 2**29)).get("bundle_ids", {})
        return {str(name): int(number) for name, number in numbers.items()}
    except (ValueError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"{sidecar}: it is not JSON with a number for each of its bundle_ids. Copy it again."
        ) from None
