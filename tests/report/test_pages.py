"""The frame that every report shares. tests/docs opens the commands' own reports."""

import base64
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from coloraide import Color

from bayesfiber.plots.fibers import plot_fiber_values
from bayesfiber.plots.style import GRAY, PALETTE
from bayesfiber.posterior.diagnosis import Diagnosis, Finding
from bayesfiber.report.html import render_page, write_page
from bayesfiber.report.page import Link, Listing, Page, Picture, Section, fiber_views
from tests.report.browser import check_report, printed

LONG_NAME = "ctx_lh_G_and_S_cingul-Mid-Post--ctx_rh_S_oc_middle_and_Lunatus" * 2
MARKUP = "</script><img src=absent.png onerror=absent()>"


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """A million tangled streamlines in 16 bundles, a wide and long table, and awkward names."""
    rng, count = np.random.default_rng(0), 1_000_000
    walk = 80 * np.sin(rng.normal(0, 0.04, (count + 49, 3)).cumsum(axis=0))
    curves = np.lib.stride_tricks.sliding_window_view(walk, 50, axis=0).swapaxes(1, 2)
    names = [MARKUP, LONG_NAME, *map(str, range(14))]
    columns = ["streamlines", "share", "low", "high", "components", "p_adjusted", "weighted_csa", "mean_fa", "mz_pairs"]
    table = pd.DataFrame(rng.normal(size=(90, len(columns))), columns=columns).round(3)
    table.insert(0, "connection", [LONG_NAME, MARKUP, *(f"row-{n}" for n in range(88))])
    blocks = [
        *fiber_views(curves, rng.integers(16, size=count), names, "Fibers."),
        Picture(plot_fiber_values(curves, rng.random(count), "probability", (0, 1)), "Values."),
        Listing(table, "The end of the table."),
        Link("cluster/report.html", "A link"),
    ]
    statistics = pd.DataFrame({"r_hat": [2.0], "ess_bulk": [5.0], "state": ["varies"]})
    diagnosis = Diagnosis((Finding("fail", LONG_NAME, "Run longer."),), statistics)
    page = Page(LONG_NAME, MARKUP, [Section("Bundles", blocks)], "We did this.", ["A paper."], diagnosis, [LONG_NAME])
    write_page(page, path := tmp_path_factory.mktemp("crowded") / "report.html")
    return path


def test_a_crowded_report_is_small_offline_and_fits(chromium, crowded):
    check_report(chromium, crowded)


def test_print_keeps_the_verdict_pictures_and_whole_table_in_readable_type(chromium, crowded):
    sheets, sizes = printed(chromium, crowded), []

    def measure(text, page_matrix, text_matrix, font, size):
        sizes.extend([size * abs(page_matrix[0] * text_matrix[0])] * bool(text.strip()))

    texts = [" ".join(sheet.extract_text(visitor_text=measure).split()) for sheet in sheets]
    assert "Do not trust this result" in texts[0] and all(texts)
    assert all(words in " ".join(texts) for words in ("row-87", "The end of the table.", "We did this."))
    assert "Drag" not in " ".join(texts) and sum(len(sheet.images) for sheet in sheets) >= 6
    assert min(sizes) > 7.5


def test_each_picture_is_also_a_vector_file_and_only_dense_layers_are_pixels(tmp_path):
    curves = np.random.default_rng(0).normal(size=(900, 50, 3)).cumsum(axis=1)

    def page():
        few, many = (Picture(plot_fiber_values(some, some[:, 0, 0], "x", (0, 1)), "") for some in (curves[:9], curves))
        return Page("Title", "Answer.", [Section("Left / right", [few]), Section("Все", [many])], notes=["A note."])

    text = render_page(page(), tmp_path)
    drawn = {path.name: path.read_bytes() for path in sorted((tmp_path / "figures").iterdir())}
    # The colour bar is one image, and each dense view another.
    assert {name: svg.count(b"<image") for name, svg in drawn.items()} == {"01-left-right.svg": 1, "02.svg": 4}
    first, second = (text.index(base64.b64encode(svg).decode()) for svg in drawn.values())
    assert first < text.index("A note.") < second and text == render_page(page())


def test_a_column_s_decimals_line_up_unless_that_would_lose_a_small_value():
    table = pd.DataFrame({"r": [1.0, 1.002, np.nan], "p": [0.5, 2e-9, 1.0], "n": [1, 2, 3], "id": ["0.50", "1", None]})
    text = render_page(Page("Title", "Answer.", [Section("Table", [Listing(table, "")])]))
    cells = re.findall(r"<td[^>]*>(.*?)</td>", text)
    assert cells == ["1.000", "0.5", "1", "0.50", "1.002", "2e-09", "2", "1", "", "1", "3", ""]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("<script src=beside.js></script>", "not offline"),
        ("<script>absent()</script>", "console errors"),
        ("<div style='width: 1500px'>wide</div>", "too wide for a laptop"),
        ("<div style='width: 900px'>wide</div>", "too wide for paper"),
        ("<div class=interactive><div class=gl-container><canvas></canvas></div></div>", "does not turn"),
    ],
)
def test_the_check_catches_each_fault(chromium, tmp_path, fault, message):
    (path := tmp_path / "report.html").write_text(render_page(Page("Title", "Answer.", [])) + fault)
    with pytest.raises(AssertionError, match=message):
        check_report(chromium, path)


@pytest.mark.parametrize("vision", ["normal", "protan", "deutan", "tritan"])
def test_no_two_colours_are_closer_than_the_closest_of_okabe_and_ito_s(vision):
    def seen(name):
        return Color(name) if vision == "normal" else Color(name).filter(vision).clip()

    pairs = itertools.combinations([*PALETTE, GRAY], 2)
    # CIEDE2000. Their orange and reddish purple are 7.9 apart for a tritanope.
    assert not [pair for pair in pairs if seen(pair[0]).delta_e(seen(pair[1]), method="2000") < 7.8]
