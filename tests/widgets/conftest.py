"""Chromium, and a page in it that may ask no other host for anything."""

import os
import shutil
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import sync_playwright
from widgets.browsing import PATIENCE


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
