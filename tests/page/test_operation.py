"""Correcting a setting on the page, and the page behind a proxy."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from playwright.sync_api import expect

from chipwatch_sim import Scenario, simulate
from tests.support.streams import new_session, stream


def test_a_mistyped_depth_is_corrected_in_a_form_that_shows_the_configuration(visit, service, client):
    scenario = Scenario(duration_s=2, air_before_s=0.2)
    session = new_session(client, scenario.session_config(name="Mill", cut={"axial_depth_mm": 3}))
    stream(client, session, simulate(scenario).messages(2000))
    tab = visit(service, session, tolerate="status of 422")
    tab.press("Details", "tab")
    tab.press("Correct configuration")
    expect(tab.page.locator('[name="cut.axial_depth_mm"]')).to_have_value("3")
    tab.enter({"cut.axial_depth_mm": 2, "name": "", "tool.teeth": 0})
    tab.press("Correct it")
    expect(tab.error_at("tool.teeth")).not_to_be_empty()
    tab.enter({"tool.teeth": 2})
    tab.press("Correct it")
    expect(tab.field("events")).to_contain_text("The wear baseline was rescaled")
    assert client.session(session).config == scenario.session_config()
    tab.shows_kc_of(client.coefficients(session))


@contextmanager
def proxy_to(service):
    """As nginx does by default: it takes its path off, and sends the service's own address as Host."""

    class Forward(BaseHTTPRequestHandler):
        def forward(self):
            headers = {name: value for name, value in self.headers.items() if name.lower() != "host"}
            url = service.url + self.path.removeprefix("/mill")
            answer = http.request(self.command, url, headers=headers)
            self.send_response(answer.status_code)
            self.send_header("Content-Type", answer.headers["Content-Type"])
            self.end_headers()
            self.wfile.write(answer.content)

        do_GET = do_POST = forward

        def log_message(self, *_):
            pass

    with service.http() as http, ThreadingHTTPServer(("127.0.0.1", 0), Forward) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield SimpleNamespace(url=f"http://127.0.0.1:{server.server_port}/mill")
        server.shutdown()


def test_behind_a_proxy_the_page_says_what_to_set_and_the_api_docs_work(visit, service):
    with proxy_to(service) as proxy:
        tab = visit(proxy, tolerate="status of 403")
        expect(tab.page.locator("main")).to_contain_text("add it to --allowed-origins")
        tab.page.goto(f"{proxy.url}/docs")
        tab.page.get_by_text("Healthz", exact=True).click()
        tab.press("Try it out")
        tab.press("Execute")
        expect(tab.page.locator(".request-url")).to_contain_text(f"{proxy.url}/healthz")
        tab.page.close()
