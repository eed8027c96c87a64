"""Write a TRX file whose streamlines arrive a chunk at a time."""

import shutil
import zipfile
from collections.abc import Iterable
from pathlib import Path

from bayesfiber.core.image import Grid
from bayesfiber.core.tractogram import Tractogram
from bayesfiber.io.output.atomic import atomic_file
from bayesfiber.io.tractograms.trx import write_header


def save_trx_stream(chunks: Iterable[Tractogram], grid: Grid, path: Path) -> None:
    """Write the chunks' points, without their values, holding one chunk in memory.

    The arrays wait in files of their own, because a member whose size is not known in advance gets a header
    that some TRX readers do not expect.
    """
    with atomic_file(path) as temporary:
        arrays = [temporary.with_name(name) for name in ("positions.3.float32", "offsets.uint64")]
        points = streamlines = 0
        with arrays[0].open("wb") as positions, arrays[1].open("wb") as offsets:
            offsets.write(bytes(8))
            for chunk in chunks:
                positions.write(chunk.points.astype("<f4", copy=False).tobytes())
                offsets.write((chunk.offsets[1:] + points).astype("<u8").tobytes())
                points, streamlines = points + len(chunk.points), streamlines + len(chunk)
        with zipfile.ZipFile(temporary, "w") as archive:
            write_header(archive, grid, streamlines, points)
            for array in arrays if streamlines else ():
                entry = zipfile.ZipInfo(array.name)
                entry.file_size = array.stat().st_size
                with array.open("rb") as source, archive.open(entry, "w") as member:
                    shutil.copyfileobj(source, member, 2**22)
