import pytest

import xr_mueller


@pytest.fixture(scope="session")
def cube():
    return xr_mueller.phantom({"wavelength": 3, "y": 60, "x": 70}).compute()


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    from tests.explorer.browser import CHROMIUM, WAIT

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        page = browser.new_context(viewport={"width": 1366, "height": 768}).new_page()
        page.set_default_timeout(WAIT)
        page.requests, page.errors = [], []
        page.on("request", lambda request: page.requests.append(request.url))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
        yield page
        browser.close()
