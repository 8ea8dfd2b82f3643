"""The stimulation browser and the conductivity explorer, worked in Chromium."""

import re

import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import expect
from widgets.browsing import PATIENCE, PICTURES, app, running, until

pytestmark = pytest.mark.browser
expect.set_options(timeout=PATIENCE * 1000)


@pytest.fixture(scope="module")
def address(small_catalog, tmp_path_factory):
    folder = tmp_path_factory.mktemp("apps")
    with running("serve", small_catalog, folder) as address:
        yield address
    assert "Traceback" not in (folder / "server.log").read_text()


@pytest.fixture
def page(page):
    """A page on which no script fails and no error is left on show."""
    failures = []
    page.on("pageerror", lambda error: failures.append(error))
    yield page
    assert failures == [] and page.locator(".seeglab-error:visible").count() == 0


def still(page, panel, count=1):
    """The digests of a panel's plots, once they have stopped changing."""

    def look():
        canvases = page.locator(f".seeglab-{panel} canvas")
        first = canvases.evaluate_all(PICTURES)
        page.wait_for_timeout(500)
        return len(first) >= count and first == canvases.evaluate_all(PICTURES) and first

    return until(look, f"the {panel}")


def changed(page, panel, before):
    until(lambda: not {*before} & {*still(page, panel, len(before))}, f"the {panel} to change")
    return still(page, panel, len(before))


def click(plot, across, down):
    box = plot.bounding_box()
    plot.click(position={"x": across * box["width"], "y": down * box["height"]})


def download(page, panel, label=None):
    menu = page.locator(f".seeglab-{panel} .seeglab-download")
    with page.expect_download() as saved:
        if label:
            menu.locator("select").select_option(label)
        else:
            menu.locator("button").click()
    return saved.value


def test_the_stimulation_browser(page, address):
    page.goto(app(address, "stimulations"))
    traces, potentials = still(page, "traces", 2), still(page, "potentials")
    chosen = page.locator(".seeglab-listing [aria-selected=true] td").first
    page.get_by_role("button", name="›").click()
    expect(chosen).to_have_text("2")
    traces, potentials = changed(page, "traces", traces), changed(page, "potentials", potentials)
    page.locator(".seeglab-listing tbody tr").nth(2).click()
    page.keyboard.press("ArrowDown")
    expect(page.locator(".seeglab-stimulation select")).to_have_value(re.compile(r"^4\s"))
    traces, potentials = changed(page, "traces", traces), changed(page, "potentials", potentials)

    head = page.locator(".seeglab-viewer").screenshot()
    click(page.locator(".seeglab-potentials .seeglab-plot"), 0.2, 0.5)
    expect(page.locator(".seeglab-mark-contact select")).to_have_value(re.compile(r"^A\d"))
    expect(page.locator(".seeglab-traces .seeglab-caption")).to_contain_text("Shaft A")
    changed(page, "traces", traces)
    changed(page, "potentials", potentials)
    assert page.locator(".seeglab-viewer").screenshot() != head
    plot = page.locator(".seeglab-potentials .seeglab-plot")
    assert plot.locator(".bk-Figure").bounding_box() == pytest.approx(plot.bounding_box(), abs=1)

    saved = download(page, "traces", "Figure as PDF")
    assert saved.suggested_filename == "sphere_simulated_stimulation-4_traces.pdf"
    assert saved.path().read_bytes().startswith(b"%PDF")
    listed = pd.read_csv(download(page, "stimulations").path(), sep="\t")
    assert (
        listed["Pair"].tolist()
        == page.locator(".seeglab-listing td:nth-child(2)").all_inner_texts()
    )
    assert len(Image.open(download(page, "implant").path()).getcolors(2**24)) > 100

    page.get_by_role("link", name="Conductivity explorer").click()
    expect(page.locator("nav [aria-current]")).to_have_text("Conductivity explorer")
    assert page.url.endswith("#patient=sphere")


def test_the_conductivity_explorer(page, address):
    def median():
        return float(re.search(r"median\s([\d.]+)", page.locator(".seeglab-score").inner_text())[1])

    def modelled():
        drawn = pd.read_csv(download(page, "potentials", "Figure's data as TSV").path(), sep="\t")
        return drawn.loc[drawn["series"] == "Modelled", "Potential (mV)"].tolist()

    page.goto(app(address, "conductivity"))
    still(page, "potentials")
    plot = page.locator(".seeglab-potentials .seeglab-plot")
    picture, fitted, volts = plot.screenshot(), median(), modelled()
    assert page.get_by_role("button", name=re.compile("Use in runs|Rank pairs")).count() == 0

    white = page.locator(".seeglab-slider", has_text="white")
    click(white.locator(".noUi-base"), 0.05, 0.5)
    until(lambda: median() > 2 * fitted and plot.screenshot() != picture, "the model to move")
    assert modelled() != pytest.approx(volts, rel=0.01)
    page.get_by_role("button", name="Back to the fit").click()
    until(lambda: median() == fitted, "the fit to come back")
    assert modelled() == pytest.approx(volts)

    before = still(page, "potentials")
    click(page.locator(".seeglab-residuals .seeglab-plot").nth(1), 0.2, 0.5)
    expect(page.locator(".seeglab-mark-shaft select")).to_have_value("A")
    changed(page, "potentials", before)

    page.locator(".seeglab-switches button").first.click()
    page.get_by_role("button", name="Refit").click()
    expect(page.locator(".seeglab-potentials .seeglab-caption")).to_have_text("Not in the fit.")
