"""The app and the notebook as a person meets them, in Chromium."""

import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import sync_playwright

pytestmark = pytest.mark.browser

PATIENCE = 180  # s; a first page imports everything, perhaps on a busy machine

# Per plot, a digest of its canvas's strongly coloured pixels: axes and text alone give none.
PICTURES = """canvases => canvases.flatMap(canvas => {
    if (!canvas.width || canvas.height < 100) return [];  // a legend has its own, low canvas
    const pen = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    pen.drawImage(canvas, 0, 0);
    const rgba = pen.getImageData(0, 0, canvas.width, canvas.height).data;
    let digest = 0, count = 0;
    for (let i = 0; i < rgba.length; i += 4) {
        const [r, g, b] = [rgba[i], rgba[i + 1], rgba[i + 2]];
        if (rgba[i + 3] > 200 && Math.max(r, g, b) - Math.min(r, g, b) > 60) {
            digest = (digest * 31 + i + r) | 0;
            count++;
        }
    }
    return count > 30 ? [digest] : [];
})"""


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        names = (
            playwright.chromium.executable_path,
            "chromium",
            "chromium-browser",
            "google-chrome",
        )
        path = next(filter(None, map(shutil.which, names)), None)
        if path is None:
            stop = pytest.fail if os.environ.get("CI") else pytest.skip
            stop("no Chromium on PATH or from `playwright install chromium`")
        software_webgl = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
        # With no GPU, emulating one for flat drawing is much slower than doing without.
        plain_2d = ["--disable-accelerated-2d-canvas", "--disable-gpu-compositing"]
        yield playwright.chromium.launch(executable_path=path, args=software_webgl + plain_2d)


@pytest.fixture
def page(browser):
    """A page whose requests to other hosts are stopped, and fail the test."""
    outside = []

    def foreign(url):
        return urlsplit(url).hostname not in ("127.0.0.1", None)

    def stop(route):
        outside.append(route.request.url)
        route.abort()

    with browser.new_context(viewport={"width": 1366, "height": 768}) as context:
        context.set_default_timeout(PATIENCE * 1000)
        context.route(foreign, stop)
        page = context.new_page()
        page.on("websocket", lambda socket: foreign(socket.url) and outside.append(socket.url))
        yield page
    assert outside == []


def until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.3)
    return result


@contextmanager
def running(command, catalog, folder):
    """Run `seeglab lab` or `serve` on a copy of a study; yields the address that it prints."""
    catalog = Path(shutil.copytree(catalog.parent, folder / "study"), catalog.name)
    own = {f"JUPYTER_{kind}_DIR": str(folder / kind) for kind in ("CONFIG", "DATA", "RUNTIME")}
    program = "import sys; from seeglab.cli import main; sys.exit(main(sys.argv[1:]))"
    log = folder / "server.log"
    with log.open("w") as output:
        server = subprocess.Popen(
            [sys.executable, "-c", program, command, str(catalog), "--port", "0"],
            env=os.environ | own | {"BROWSER": "true"},
            stdout=output,
            stderr=output,
        )
    try:
        until(lambda: "is running at" in log.read_text() or server.poll() is not None, "the server")
        assert server.poll() is None, log.read_text()
        yield re.search(r"starting at (\S+)", log.read_text())[1]
    finally:
        server.terminate()
        server.wait(PATIENCE)


def pictures(page):
    """The digests of the two trace plots, the 3-D view and the potentials, once all are still."""

    def look():
        canvases = ".seeglab-traces canvas, .seeglab-viewer canvas:first-child"
        return page.locator(f"{canvases}, .seeglab-potentials canvas").evaluate_all(PICTURES)

    def still():
        first = look()
        time.sleep(0.7)
        return len(first) == 4 and first == look() and first

    return until(still, "four pictures")


def check_that_the_pictures_follow_the_picker(page):
    before = pictures(page)
    page.select_option(".seeglab-stimulation select", index=3)
    until(lambda: not set(before) & set(pictures(page)), "every picture to change")
    assert page.get_by_text("Simulated patient", exact=True).is_visible()
    assert page.locator(".seeglab-error:visible").count() == 0


def test_the_app(page, small_catalog, tmp_path):
    with running("serve", small_catalog, tmp_path) as address:
        root = address.split("?")[0]
        assert "/login" in page.request.get(root, max_redirects=0).headers["location"]
        page.goto(address)
        check_that_the_pictures_follow_the_picker(page)
        page.screenshot(path=tmp_path / "app.png")

        before = pictures(page)
        page.get_by_role("button", name="Front").click()
        until(lambda: pictures(page)[2] != before[2], "the head to turn")

        assert "open_study" not in page.content()
        for path in ("overview.ipynb", "voila/files/overview.ipynb", "voila/files/day1.edf"):
            assert page.goto(root + path).status in (403, 404)


def test_the_notebook_in_jupyterlab(page, small_catalog, tmp_path):
    with running("lab", small_catalog, tmp_path) as address:
        page.goto(address)
        page.get_by_text(re.compile(r"\| Idle")).wait_for()
        page.get_by_role("menuitem", name="Run", exact=True).click()
        page.locator(".lm-Menu").get_by_text("Run All Cells", exact=True).click()
        page.locator(".seeglab-page").wait_for(state="attached")
        page.locator(".seeglab-page").evaluate("page => page.scrollIntoView()")
        check_that_the_pictures_follow_the_picker(page)
        page.screenshot(path=tmp_path / "lab.png")
        assert page.locator("[data-mime-type='application/vnd.jupyter.stderr']").count() == 0


def test_the_separation_notebook(page, small_catalog, tmp_path):
    def spectra():
        return page.locator(".seeglab-spectra canvas").evaluate_all(PICTURES)

    with running("lab", small_catalog, tmp_path) as address:
        page.goto(address.replace("00_overview", "01_separation"))
        page.get_by_text(re.compile(r"\| Idle")).wait_for()
        page.get_by_role("menuitem", name="Run", exact=True).click()
        page.locator(".lm-Menu").get_by_text("Run All Cells", exact=True).click()
        page.locator(".seeglab-page").wait_for(state="attached")
        page.locator(".seeglab-page").evaluate("page => page.scrollIntoView()")
        before = until(lambda: len(drawn := spectra()) == 2 and drawn, "the spectra")
        page.get_by_role("button", name="pulses", exact=True).click()
        until(lambda: len(drawn := spectra()) == 2 and not {*before} & {*drawn}, "the pulses")
        page.get_by_role("button", name="A5", exact=True).click()
        page.get_by_role("button", name="Save method and bad contacts").click()
        page.get_by_text("Saved in corrections/sphere/").wait_for()
        assert "- A5" in (tmp_path / "study/corrections/sphere/bad_contacts.yaml").read_text()
        assert page.locator(".seeglab-error:visible").count() == 0


def test_a_click_and_a_slider_move_one_crosshair_in_three_planes(page, small_catalog, tmp_path):
    with running("lab", small_catalog, tmp_path) as address:
        page.goto(address.replace("00_overview", "04_segmentation"))
        page.get_by_text(re.compile(r"\| Idle")).wait_for()
        page.get_by_role("menuitem", name="Run", exact=True).click()
        page.locator(".lm-Menu").get_by_text("Run All Cells", exact=True).click()
        planes = page.locator(".seeglab-planes")
        canvases, tissue = planes.locator("canvas"), planes.locator("output")
        # It opens 25 mm to the right: in the phantom white ends at 22 mm, and the head at 45.
        until(lambda: tissue.count() and tissue.text_content() == "grey", "the slices")
        page.locator(".seeglab-page").evaluate("page => page.scrollIntoView()")
        before = until(lambda: len(seen := canvases.evaluate_all(PICTURES)) == 3 and seen, "three")
        canvases.first.click(position={"x": 6, "y": 30})  # left and in front, outside the head
        until(lambda: tissue.text_content() == "air", "the crosshair to leave the head")
        assert not {*before} & {*canvases.evaluate_all(PICTURES)}
        assert float(planes.get_by_label("Sagittal slice").input_value()) < -45
        assert float(planes.get_by_label("Coronal slice").input_value()) > 35
        for name in ("Sagittal slice", "Coronal slice"):
            planes.get_by_label(name).evaluate("one => ((one.value = 5), one.oninput())")
        until(lambda: tissue.text_content() == "white", "the crosshair to come back")
        assert page.get_by_text("Jupyter news").count() == 0
