"""A browser tab on the service's page, which records its errors and the hosts that it asks."""

import re
from urllib.parse import urlsplit

from playwright.sync_api import expect

PATIENCE_MS = 60_000


class Visit:
    """`tolerate` matches the lines that Chromium itself logs for requests that a test makes fail."""

    def __init__(self, browser, service, session_id=None, *, tolerate=None, size=(1024, 768), **options):
        self.own_host = urlsplit(service.url).netloc
        self.errors, self.hosts, self._tolerate = [], set(), tolerate
        self.page = page = browser.new_page(viewport={"width": size[0], "height": size[1]}, **options)
        page.set_default_timeout(PATIENCE_MS)
        page.on("console", self._logged)
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("request", lambda request: self._asked(request.url))
        page.on("websocket", lambda socket: self._asked(socket.url))
        page.goto(service.url + (f"/#/sessions/{session_id}" if session_id else "/"))

    def _logged(self, message):
        tolerated = self._tolerate and re.search(self._tolerate, message.text)
        if message.type in ("error", "warning") and not tolerated:
            self.errors.append(message.text)

    def _asked(self, url):
        self.hosts.add(urlsplit(url.removeprefix("blob:")).netloc)

    def field(self, name):
        return self.page.locator(f'[data-field="{name}"]')

    def row(self, session_id):
        return self.page.locator(f'[data-session="{session_id}"]')

    def chart(self, title):
        return self.page.get_by_role("figure", name=title, exact=True)

    def press(self, name, role="button"):
        self.page.get_by_role(role, name=name, exact=True).click()

    def enter(self, values):
        for name, value in values.items():
            self.page.locator(f'[name="{name}"]').fill(str(value))

    def error_at(self, name):
        return self.page.locator(f'[name="{name}"] + .error')

    def shows_kc_of(self, estimate):
        expect(self.field("kc")).to_have_text(f"{estimate.estimators[estimate.lead].kc:.0f}")

    def call(self, module, function, argument=None):
        """Run `function(module, argument)`, given as JavaScript, on one of the page's modules."""
        return self.page.evaluate(
            f"async (a) => ({function})(await import('./page/{module}.js'), a)", argument
        )
