"""What every report must do in a real Chromium."""

import io

import numpy as np
import PIL.Image
import pypdf

LAPTOP = {"width": 1280, "height": 720}
# A4 less the page's margins, in CSS pixels.
PAPER = {"width": 680, "height": 1000}
MOST_BYTES = 10_000_000

_TOO_WIDE = """() => [...document.querySelectorAll("html, figure:not(.interactive), li, p")]
    .filter(box => box.scrollWidth > box.clientWidth + 1).map(box => box.textContent.trim().slice(0, 80))"""
_BROKEN_PICTURES = "() => [...document.images].filter(image => !image.naturalWidth || !image.alt).length"


def check_report(chromium, path):
    """Offline, without errors, within a laptop's width and a sheet's, and with 3-D views that turn."""
    assert path.stat().st_size < MOST_BYTES
    with _offline(chromium) as context:
        page, requests, errors = context.new_page(), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.goto(path.as_uri())
        assert not page.evaluate(_BROKEN_PICTURES), f"{path}: a picture is broken or has no text"
        assert not (wide := page.evaluate(_TOO_WIDE)), f"{path}: too wide for a laptop: {wide}"
        for view in page.locator(".interactive").all():
            assert _turned_share(page, view) > 0.01, f"{path}: the 3-D view does not turn"
        page.set_viewport_size(PAPER)
        page.emulate_media(media="print")
        assert not (wide := page.evaluate(_TOO_WIDE)), f"{path}: too wide for paper: {wide}"
        fetched = [url for url in requests if url != path.as_uri() and not url.startswith(("data:", "blob:"))]
        assert not fetched, f"{path}: not offline: {fetched}"
        assert not errors, f"{path}: console errors: {errors}"


def printed(chromium, path):
    """The sheets that the browser prints."""
    with _offline(chromium) as context:
        page = context.new_page()
        page.goto(path.as_uri())
        return pypdf.PdfReader(io.BytesIO(page.pdf(format="A4"))).pages


def _offline(chromium):
    context = chromium.new_context(viewport=LAPTOP, offline=True)
    # Software rendering on a busy computer can outlast the usual 30 s.
    context.set_default_timeout(180_000)
    return context


def _turned_share(page, view):
    """The share of pixels that a drag changes. The pointer is away for both pictures, so hovering adds nothing."""
    canvas = view.locator(".gl-container canvas").first
    canvas.scroll_into_view_if_needed()
    box = canvas.bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    before = _pixels(page, box)
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + 200, y + 40, steps=2)
    page.mouse.up()
    page.mouse.move(0, 0)
    return (np.abs(_pixels(page, box) - before) > 20).mean()


def _pixels(page, box):
    page.evaluate("() => new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return np.asarray(PIL.Image.open(io.BytesIO(page.screenshot(clip=box))).convert("L"), int)
