import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.browser import PATIENCE_MS, Visit

# Without these, Chromium itself calls home.
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


# No wider scope: Playwright keeps an event loop running in this thread, which `asyncio.run` refuses.
@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("there is no chromium on PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


@pytest.fixture
def visit(browser):
    """Opens the page. Afterwards, any console error or request to another host fails the test."""
    visits = []

    def open_page(service, session_id=None, **options):
        visits.append(Visit(browser, service, session_id, **options))
        return visits[-1]

    yield open_page
    for each in visits:
        each.page.context.close()
    for each in visits:
        assert each.errors == []
        assert each.hosts == {each.own_host}


@pytest.fixture
def client(service):
    with service.client() as client:
        yield client
