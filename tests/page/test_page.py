"""The page in Chromium, against the real service. The `visit` fixture checks the console and the hosts."""

import csv
import math
import re
import secrets
import threading
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from chipwatch_sim import Scenario, simulate, step
from tests.support.lives import EARLY
from tests.support.service import Service
from tests.support.streams import new_session, stream

CUT = Scenario(duration_s=1.5, air_before_s=0.2)
MARKUP = '<img src=x onerror="alert(1)"><b>&amp;</b>'
SOME = re.compile(r"^[1-9]\d+$")


def recorded(client, scenario, **config):
    session_id = new_session(client, scenario.session_config(**config))
    stream(client, session_id, simulate(scenario).messages(2000))
    return session_id


@contextmanager
def trickling(client, session_id, record):
    """Sends `record` two samples at a time: the session stays fresh, and its values all but still."""
    done = threading.Event()

    def run():
        with client.producer(session_id) as producer:
            for block in record.messages(2):
                producer.send(*block.forces, index=block.index)
                if done.wait(0.2):
                    break

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def test_values_follow_the_signal_are_held_in_air_and_go_stale_without_samples(visit, service, client):
    scenario = Scenario(duration_s=3, air_before_s=0.2, air_after_s=1.5, schedules=[step(1.6, kt=1.2)])
    record, session_id = simulate(scenario), new_session(client, scenario.session_config(monitoring=EARLY))
    tab = visit(service, session_id)
    expect(tab.field("state")).to_have_text("Waiting")
    for name in ("kc", "kc_percent", "radial_percent", "time-left"):
        expect(tab.field(name)).to_have_text("–")

    stream(client, session_id, record[:15_000].messages(2000))
    sharp = client.coefficients(session_id)
    tab.shows_kc_of(sharp)
    expect(tab.field("tool")).to_have_text("Within limits")

    stream(client, session_id, record[15_000:30_000].messages(2000))
    worn = client.coefficients(session_id)
    assert worn.estimators[worn.lead].kc > 1.15 * sharp.estimators[sharp.lead].kc
    tab.shows_kc_of(worn)
    expect(tab.field("kc_percent")).to_have_text(f"+{worn.wear.kc_percent:.1f} %")
    expect(tab.field("tool")).to_have_text("Wear warning")
    expect(tab.field("events")).to_contain_text(next(client.events(session_id)).message)
    tags = tab.page.locator(".tile .tag")
    with trickling(client, session_id, record[30_000:]):
        expect(tab.field("state")).to_have_text("Tracking")
        expect(tags).to_have_text([""] * 3)

    stream(client, session_id, record[30_000:44_000].messages(2000))
    with trickling(client, session_id, record[44_000:]):
        expect(tab.field("state")).to_have_text("In air")
        expect(tags).to_have_text(["Held"] * 3)
    expect(tab.field("state")).to_have_text("Stale")
    expect(tags).to_have_text(["Stale"] * 3)


def test_a_new_session_says_what_to_do_and_shows_the_force_before_any_lock(visit, service, client):
    session_id = new_session(client, CUT.session_config())
    tab = visit(service, session_id)
    expect(tab.field("next")).to_contain_text(f'client.producer("{session_id}")')
    with client.producer(session_id) as producer:
        producer.send([0.0] * 20 + [55.0] * 10, [0.0] * 30)
    expect(tab.chart("Measured force")).to_have_attribute("data-points", "30")
    expect(tab.field("next")).to_be_hidden()
    tab.chart("Measured force").locator(".u-over").hover()
    expect(tab.chart("Measured force").locator(".readout")).to_contain_text("Fx")


def test_a_warnings_advice_is_applied_with_a_button_and_the_ringing_then_shows(visit, service, client):
    scenario = Scenario(duration_s=2, air_before_s=0.2, ringing_hz=900, snr_db=30, axes=("-fy", "fx", "fz"))
    record, session_id = simulate(scenario), new_session(client, CUT.session_config())
    stream(client, session_id, record[:10_000].messages(2000))
    tab = visit(service, session_id)
    tab.press("Apply")
    with tab.page.expect_response(lambda response: response.request.method == "PATCH"):
        tab.press("Correct it")
    assert client.session(session_id).config.signal.axes == scenario.session_config().signal.axes
    stream(client, session_id, record[10_000:].messages(2000))
    tab.shows_kc_of(client.coefficients(session_id))
    expect(tab.field("events")).to_contain_text("Configuration changed")
    tab.press("Signal", "tab")
    expect(tab.chart("Dynamometer")).to_have_attribute("data-points", SOME)
    half = {"frequency_hz": 800, "damping_ratio": 0.05, "share": 0.5}
    assert tab.call("response", "(m, mode) => m.gain([mode], 800)", half) == pytest.approx(25.25**0.5)


def test_the_engaged_arc_and_the_path_are_drawn(visit, service, client):
    session_id = recorded(client, CUT)
    engagement = client.coefficients(session_id).engagement
    tab = visit(service, session_id)
    tab.press("Path", "tab")
    expect(tab.field("engagement")).to_contain_text(
        f"{engagement.entry_deg:.0f}°, {engagement.exit_deg:.0f}°"
    )
    expect(tab.page.get_by_role("img", name="The path")).to_be_visible()
    # 10 mm/s for a second, and then round a corner at half the feed, where the estimates are held.
    tool, cut = {"diameter_mm": 10, "teeth": 2, "corner_radius_mm": 0}, {"radial_depth_mm": 10}
    cut |= {"spindle_rpm": 3000, "axial_depth_mm": 2}
    straight = {"engagement": {"feed_direction_deg": 0}, "chipMm": 0.2 / math.pi, "kc": 3000, "live": True}
    corner = {"engagement": {"feed_direction_deg": 90}, "chipMm": 0.1 / math.pi, "kc": 3400, "live": False}
    points = [{"time_s": t} | point for t, point in enumerate([straight, straight, corner, corner])]
    assert tab.call("path", "(m, a) => m.travel(...a).at(-1).to", [points, tool, cut]) == pytest.approx(
        [10, 10]
    )
    held = tab.call("trends", "(m, points) => m.whileHeld(points, (point) => point.kc)", points)
    assert held == [None, 3000, 3000, 3000]


def test_an_alarm_comes_first_with_its_time_and_never_beside_no_warnings(visit, service, client):
    healthy = new_session(client, CUT.session_config())
    worn = recorded(
        client, Scenario(duration_s=4.5, snr_db=30, schedules=[step(1.6, kt=1.5)]), monitoring=EARLY
    )
    alarm = next(event for event in client.events(worn) if event.kind == "wear_alarm")
    assert client.coefficients(worn).warnings == []
    tab = visit(service, locale="en-GB", timezone_id="UTC")
    expect(tab.row(worn).locator('[data-field="since"]')).to_contain_text(alarm.at[11:19])
    assert tab.row(worn).bounding_box()["y"] < tab.row(healthy).bounding_box()["y"]
    tab.row(worn).click()
    expect(tab.field("warnings")).to_have_text("Wear alarm")
    other = tab.chart("kc").get_by_role("button", name="rls")
    expect(other).to_have_attribute("aria-pressed", "false")
    other.click()
    expect(other).to_have_attribute("aria-pressed", "true")


def test_a_long_history_opens_thinned_and_a_shorter_span_loads_its_own(visit, service, client):
    scenario = Scenario(duration_s=90, sample_rate_hz=1000, spindle_rpm=600)
    session_id = recorded(client, scenario, estimators=["rls"])
    tab = visit(service, session_id)
    expect(tab.chart("kc")).to_have_attribute("data-points", re.compile(r"^(5\d\d|60[01])$"))
    with tab.page.expect_request(re.compile(r"history\?start=30000&")):
        tab.page.get_by_label("Time span").select_option("1 min")
    tab.chart("kc").locator(".u-over").hover()
    expect(tab.chart("kc").locator(".readout")).to_have_text(re.compile(r"^(0:59|1:00)\.\d · rls \d{4}$"))


def test_markup_in_a_name_is_shown_as_text(visit, service, client):
    session_id = new_session(client, CUT.session_config(name=MARKUP))
    tab = visit(service)
    expect(tab.row(session_id).locator("h2")).to_have_text(MARKUP)
    tab.row(session_id).click()
    expect(tab.page.locator("h1")).to_have_text(MARKUP)
    expect(tab.page).to_have_title(f"{MARKUP} · Chipwatch")


@pytest.mark.parametrize(
    ("signal", "model", "coefficients", "channels"),
    [
        ({"frame": "edge"}, "kienzle", ["kt", "mt", "kr", "mr"], ["Ft", "Fr"]),
        ({"axial": True}, "altintas", ["ktc", "kte", "krc", "kre", "kac", "kae"], ["Fx", "Fy", "Fz"]),
    ],
)
def test_the_charts_follow_the_law_and_the_channels(
    visit, service, client, signal, model, coefficients, channels
):
    session_id = recorded(client, CUT.replace(**signal), model=model)
    estimate = client.coefficients(session_id)
    tab = visit(service, session_id, color_scheme="dark")
    tab.press("Coefficients", "tab")
    expect(tab.page.locator("figure:has(canvas) figcaption > b:first-child")).to_have_text(coefficients)
    for name, value in estimate.estimators[estimate.lead].coefficients.items():
        shown = tab.field(name).inner_text().split()[0]
        assert shown == f"{value:.{len(shown.partition('.')[2])}f}"
    tab.press("Force", "tab")
    expect(tab.chart("Force").locator(".key")).to_have_text([*channels, "predicted"])
    expect(tab.page.locator(".polar polygon")).to_have_count(2)
    expect(tab.field("teeth").locator("b")).to_have_text(
        [f"{100 * load:.0f} %" for load in estimate.tooth_load]
    )
    tab.press("Details", "tab")
    expect(tab.page.locator("tr").first.locator("th")).to_have_text(["± 2σ", *estimate.estimators])


def test_a_breakage_and_its_warnings_fit_the_panel_until_the_tool_is_changed(visit, service, client):
    session_id = recorded(client, CUT.replace(teeth=3, duration_s=2.5, break_at_s=2, gaps=[(1.2, 0.01)]))
    warnings = [warning.message for warning in client.coefficients(session_id).warnings]
    assert len(warnings) >= 2
    tab = visit(service, color_scheme="light")
    expect(tab.row(session_id)).to_contain_text("Tooth broken")
    tab.row(session_id).click()
    expect(tab.field("tool")).to_have_text("Tooth broken")
    expect(tab.field("warnings").locator("li")).to_have_text(warnings)
    for part in tab.page.locator(".tile, .warnings li, figure").all():
        expect(part).to_be_in_viewport(ratio=0.99)
    overflowing = (
        "nodes => nodes.filter(n => n.scrollWidth > n.clientWidth || n.scrollHeight > n.clientHeight)"
    )
    assert tab.page.locator("html, .tile, .panel").evaluate_all(overflowing) == []
    tab.press("Light or dark")
    expect(tab.page.locator("html")).to_have_css("color-scheme", "dark")
    tab.page.set_viewport_size({"width": 390, "height": 800})
    assert tab.page.evaluate("document.documentElement.scrollWidth") == 390

    tab.press("Change tool")
    tab.press("The tool is changed")
    expect(tab.field("tool")).to_have_text("No baseline yet")
    expect(tab.field("kc")).to_have_text("–")
    expect(tab.field("events").locator("b")).to_have_text(["Tool changed", "Breakage"])


def test_the_form_shows_each_refusal_at_its_field_and_then_creates_the_session(visit, service, client):
    taken, session_id = new_session(client, CUT.session_config()), f"made-{secrets.token_hex(4)}"
    tab = visit(service, tolerate="status of (409|422)")
    tab.press("New session")
    tab.enter({"tool.diameter_mm": "ten", "signal.sample_rate_hz": "10,000"})
    tab.press("Create")
    expect(tab.error_at("tool.diameter_mm")).to_have_text("Enter a number.")
    expect(tab.error_at("signal.sample_rate_hz")).to_contain_text("no thousands separator")
    expect(tab.error_at("tool.teeth")).to_have_text("Required.")

    tab.enter({"tool.diameter_mm": 10, "tool.teeth": 99, "signal.sample_rate_hz": 10000, "id": taken})
    tab.enter({"cut.spindle_rpm": 0, "cut.feed_per_tooth_mm": "0,125"})
    tab.enter({"cut.axial_depth_mm": 2, "cut.radial_depth_mm": 12})
    for correction, field, text in [
        ({}, "tool.teeth", "24"),
        ({"tool.teeth": 3}, "cut.spindle_rpm", "greater than"),
        ({"cut.spindle_rpm": 3000}, "cut.radial_depth_mm", "The radial depth is more than the diameter."),
        ({"cut.radial_depth_mm": 4}, "id", "Another session has this id."),
        ({"id": "a/b"}, "id", "letters, digits"),
    ]:
        tab.enter(correction)
        tab.press("Create")
        expect(tab.error_at(field)).to_contain_text(text)

    tab.enter({"id": session_id})
    tab.page.get_by_label("Force law").select_option("altintas")
    tab.press("Create")
    expect(tab.page.locator("h1")).to_have_text(session_id)
    config = client.session(session_id).config
    assert (config.model, config.tool.teeth, config.cut.feed_per_tooth_mm) == ("altintas", 3, 0.125)


def test_a_cut_can_be_predicted_and_announced_and_the_history_downloaded(visit, service, client):
    session_id = recorded(client, CUT)
    expected = client.predict(session_id, feed_per_tooth_mm=0.15, peak_limit_n=400)
    tab = visit(service, session_id)
    tab.press("Predict", "tab")
    tab.enter({"feed_per_tooth_mm": 0.15, "peak_limit_n": 400})
    tab.press("Predict")
    answers = tab.field("prediction").locator("dd")
    expect(answers).to_have_count(5)
    peak, *_, feed = (float(text.split()[0]) for text in answers.all_inner_texts())
    assert peak == pytest.approx(expected.peak_force_n.value, abs=0.5)
    assert 0.99 * expected.max_feed_per_tooth_mm < feed <= expected.max_feed_per_tooth_mm

    tab.press("Change cut")
    tab.page.get_by_role("dialog").get_by_label("Axial depth").fill("2.5")
    tab.press("Apply")
    expect(tab.field("cut")).to_contain_text("ap 2.5 × ae 3 mm")

    with tab.page.expect_download() as download:
        tab.press("CSV")
    with download.value.path().open(newline="", encoding="utf-8") as file:
        indices = [int(row["index"]) for row in csv.DictReader(file)]
    assert indices == [estimate.index for estimate in client.history(session_id)]


def test_a_deleted_session_says_so_and_a_new_one_of_its_id_starts_clean(visit, service, client):
    session_id = recorded(client, CUT)
    tab = visit(service, session_id, tolerate="status of 404")
    expect(tab.chart("kc")).to_have_attribute("data-points", SOME)
    client.delete_session(session_id)
    expect(tab.page.get_by_text("This session was deleted")).to_be_visible()
    client.create_session(session_id, CUT.session_config())
    expect(tab.field("state")).to_have_text("Waiting")
    expect(tab.chart("kc")).to_have_attribute("data-points", "0")

    tab.press("Details", "tab")
    tab.press("Delete session")
    tab.press("Delete")
    expect(tab.page.get_by_role("button", name="New session")).to_be_visible()
    assert session_id not in [info.id for info in client.sessions()]


WRITE_TOKEN, READ_TOKEN = "write???>>>~", "read-only"  # the first has + and / in plain base64


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    with Service(folder, token=WRITE_TOKEN, env={"CHIPWATCH_READ_TOKEN": READ_TOKEN}) as service:
        yield service


@pytest.fixture
def guarded_client(guarded):
    with guarded.client() as client:
        yield client
        for info in client.sessions():
            client.delete_session(info.id)


def sign_in(tab, token):
    tab.enter({"token": token})
    tab.press("Open")


def test_the_page_asks_for_a_token_and_offers_a_reader_no_changes(visit, guarded, guarded_client):
    tab = visit(guarded)
    for wrong in ("wrong", "späne €"):
        sign_in(tab, wrong)
        expect(tab.error_at("token")).to_have_text("This token is not accepted.")
    sign_in(tab, READ_TOKEN)
    expect(tab.page.get_by_text(f"chipwatch-sim stream --preset demo --url {guarded.url}")).to_be_visible()
    expect(tab.page.get_by_role("button", name="New session")).to_be_disabled()

    tab.row(session_id := recorded(guarded_client, CUT)).click()
    tab.page.reload()
    expect(tab.chart("kc")).to_have_attribute("data-points", SOME)
    expect(tab.page.get_by_role("button", name="Change tool")).to_be_disabled()
    with tab.page.expect_download() as download:
        tab.press("CSV")
    assert download.value.suggested_filename == f"{session_id}.csv"
    assert download.value.path().read_text(encoding="utf-8").count("\n") > 50

    tab.press("All sessions", "link")
    tab.press("Forget token")
    expect(tab.page.get_by_text("This service needs a token")).to_be_visible()


@pytest.mark.parametrize(("token", "status"), [("wrong", 401), (READ_TOKEN, 403), (WRITE_TOKEN, 422)])
def test_only_the_token_that_may_write_can_send_a_file(guarded, token, status):
    question, headers = {"question": '{"name": "empty.csv"}'}, {"Authorization": f"Bearer {token}"}
    with guarded.http() as http:
        assert http.post("/v1/page/recording", params=question, headers=headers).status_code == status


def test_the_page_is_stale_while_the_service_is_down_and_recovers_by_itself(visit, guarded, guarded_client):
    client, scenario = guarded_client, Scenario(duration_s=3, schedules=[step(1.6, kt=1.2)])
    record, session_id = simulate(scenario), new_session(client, scenario.session_config(monitoring=EARLY))
    stream(client, session_id, record[:15_000].messages(2000))
    lost = r"net::ERR_|status of 503|WebSocket connection"
    tab, overview = visit(guarded, session_id, tolerate=lost), visit(guarded, tolerate=lost)
    for each in (tab, overview):
        sign_in(each, WRITE_TOKEN)
        each.shows_kc_of(client.coefficients(session_id))
    expect(tab.chart("kc")).to_have_attribute("data-points", "75")

    guarded.kill()
    try:
        for each in (tab, overview):
            expect(each.page.get_by_text("Reconnecting…")).to_be_visible()
            expect(each.field("state")).to_have_text("Stale")
    finally:
        guarded.start()
    stream(client, session_id, record[15_000:28_000].messages(2000))
    for each in (tab, overview):
        each.shows_kc_of(client.coefficients(session_id))
    expect(tab.chart("kc")).to_have_attribute("data-points", "140")
    expect(tab.field("events").locator("b")).to_have_text(["Wear warning"])
    with trickling(client, session_id, record[28_000:]):
        for each in (tab, overview):
            expect(each.field("state")).to_have_text("Tracking")
