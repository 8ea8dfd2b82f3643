"""The cohort app, worked in Chromium."""

import pandas as pd
import pytest
from playwright.sync_api import expect
from small_cohort import plain_cohort
from widgets.browsing import app, started
from widgets.test_apps_browser import changed, click, download, still

pytestmark = pytest.mark.browser


def test_a_patient_is_marked_in_every_view(page, tmp_path):
    with started("serve", plain_cohort(tmp_path, 6), tmp_path) as (address, _):
        page.goto(app(address, "cohort") + "#patient=p02")
        chosen = page.locator(".seeglab-flags [aria-selected=true] td").first
        expect(chosen).to_have_text("p02")
        expect(page.locator(".seeglab-pooled")).to_contain_text("6 of 6")
        before = {name: still(page, name) for name in ("forest-1", "errors")}

        page.locator(".seeglab-flags tbody tr").nth(5).click()
        expect(page.locator(".seeglab-patient select")).to_have_value("p06")
        for name, picture in before.items():
            changed(page, name, picture)
        click(page.locator(".seeglab-misfit .seeglab-plot"), 0.6, 0.4)
        expect(chosen).not_to_have_text("p06")
        expect(page.locator(".seeglab-findings .seeglab-caption")).to_have_text(chosen.inner_text())

        saved = download(page, "flags")
        assert saved.suggested_filename == "cohort_simulated_flags_table.tsv"
        by_misfit = pd.read_csv(saved.path(), sep="\t").sort_values("rdm")["patient"].tolist()
        page.locator(".seeglab-pick-order select").select_option("Misfit")
        expect(page.locator(".seeglab-flags td:first-child")).to_have_text(by_misfit)
        assert download(page, "forest-1", "Figure as PDF").path().read_bytes().startswith(b"%PDF")
        assert page.locator(".seeglab-error:visible").count() == 0
