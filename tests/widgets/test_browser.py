"""The app and the notebook as a person meets them, in Chromium."""

import re
import time

import pytest
from widgets.browsing import PICTURES, app, running, until

pytestmark = pytest.mark.browser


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
        page.goto(app(address, "stimulations"))
        check_that_the_pictures_follow_the_picker(page)
        page.screenshot(path=tmp_path / "app.png")

        before = pictures(page)
        page.get_by_role("button", name="Front").click()
        until(lambda: pictures(page)[2] != before[2], "the head to turn")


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
        page.get_by_role("button", name="Save for runs").click()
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
