"""Draw each figure once, as SVG, for both the page and ``figures/``."""

import io
import re
import threading
from collections.abc import Iterator

import matplotlib
from matplotlib.collections import Collection, QuadMesh
from matplotlib.figure import Figure

from bayesfiber.report.page import Page, Picture

FOLDER = "figures"
# A denser layer would make a file of megabytes that no editor opens, so it alone is drawn as pixels.
_MOST_SHAPES, _MOST_POINTS, _DPI = 2000, 40_000, 160
# Matplotlib's settings are shared by all threads.
_drawing = threading.Lock()


def named_pictures(page: Page) -> Iterator[tuple[str, Picture]]:
    """The page's pictures in order, with file names such as ``02-bundles.svg``."""
    pictures = ((one.title, block) for one in page.sections for block in one.blocks if isinstance(block, Picture))
    for number, (title, picture) in enumerate(pictures, 1):
        words = "-".join(re.findall("[a-z0-9]+", title.lower()))[:40]
        yield f"{number:02}-{words}".rstrip("-") + ".svg", picture


def as_svg(figure: Figure) -> bytes:
    """The same bytes for the same figure. Its layout is settled by this, and does not change afterwards."""
    for layer in (layer for panel in figure.axes for layer in panel.collections):
        layer.set_rasterized(layer.get_rasterized() or _is_dense(layer))
    buffer = io.BytesIO()
    with _drawing, matplotlib.rc_context({"svg.hashsalt": "bayesfiber", "svg.image_inline": True}):
        # Left to savefig, the layout would cost a whole further drawing.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(buffer, format="svg", dpi=_DPI, metadata={"Date": None})
    return buffer.getvalue()


def _is_dense(layer: Collection) -> bool:
    if isinstance(layer, QuadMesh):
        return True
    paths = layer.get_paths()
    shapes = max(len(paths), len(layer.get_offsets()))  # type: ignore[arg-type]
    return shapes > _MOST_SHAPES or sum(map(len, paths)) > _MOST_POINTS
