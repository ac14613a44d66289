"""From a dropped file to kc, in Chromium and against the route itself."""

import json

import numpy as np
import pytest
from playwright.sync_api import expect

from chipwatch.server.page.dropped import MAX_BYTES, PATH
from chipwatch_sim import Scenario, simulate
from tests.support.files import dynoware_header, text_rows

TWO_PASSES = Scenario(
    spindle_rpm=3000, duration_s=1.6, air_before_s=0.2, pauses=[(0.8, 0.3)], snr_db=30, axial=True
)
TYPED = {"tool.diameter_mm": 10, "tool.teeth": 2, "tool.helix_deg": 45, "cut.spindle_rpm": 3000}
TYPED |= {"cut.feed_mm_per_min": 600, "cut.axial_depth_mm": 2, "cut.radial_depth_mm": 3}


def dynoware(scenario):
    forces = simulate(scenario).forces
    return "\r\n".join([*dynoware_header(",", forces.shape[1]), *text_rows(forces), ""])


def drop(tab, name, text="", padding=0):
    tab.page.get_by_role("heading", level=1).wait_for()
    transfer = tab.page.evaluate_handle(
        """([name, text, padding]) => {
            const transfer = new DataTransfer();
            transfer.items.add(new File([text, new Uint8Array(padding)], name));
            return transfer;
        }""",
        [name, text, padding],
    )
    tab.page.dispatch_event("body", "drop", {"dataTransfer": transfer})


def test_a_dropped_dynoware_file_gives_kc_with_no_terminal(visit, service):
    tab = visit(service, tolerate="status of 422")
    drop(tab, "<b>slot 1.csv", dynoware(TWO_PASSES))
    expect(tab.page.get_by_text("<b>slot 1.csv: DynoWare export, 1.80 s, 10000 Hz")).to_be_visible()
    tab.enter(TYPED | {"cut.feed_mm_per_min": "", "cut.feed_per_tooth_mm": 600})
    tab.press("Identify")
    expect(tab.error_at("cut.feed_per_tooth_mm")).to_contain_text("A feed in mm/min goes in the table feed")

    tab.enter(TYPED | {"cut.feed_per_tooth_mm": ""})
    tab.press("Identify")
    kc = float(tab.field("kc").inner_text())
    assert kc == pytest.approx(np.nanmedian(simulate(TWO_PASSES).kc), rel=0.02)
    expect(tab.field("passes").locator("tr")).to_have_count(3)
    expect(tab.page.locator("figure canvas")).to_have_count(2)
    with tab.page.expect_download() as download:
        tab.press("Report")
    assert f"{kc:.0f} ±" in download.value.path().read_text("utf-8")


def test_a_file_that_is_too_large_or_no_recording_gets_a_clear_message(visit, service):
    tab = visit(service, tolerate="status of 422")
    tab.press("Identify a file", "link")
    expect(tab.page.get_by_text("of up to 100 MB")).to_be_visible()
    drop(tab, "letter.csv", "Dear colleague,\nthe file follows.\n")
    expect(tab.page.get_by_role("alert")).to_contain_text("no recording that Chipwatch can read (letter.csv)")
    drop(tab, "shift.csv", padding=MAX_BYTES + 1)
    expect(tab.page.get_by_role("alert")).to_contain_text("has 101 MB, and the page takes up to 100 MB")


def post(http, content, **question):
    return http.post(PATH, params={"question": json.dumps(question)}, content=content, timeout=120)


def test_the_route_itself_keeps_to_the_limit_when_no_length_is_stated(service):
    with service.http() as http:
        response = post(http, (bytes(10**6) for _ in range(101)), name="long.csv")
    assert (response.status_code, response.json()["code"]) == (413, "too_large")


def test_a_files_name_is_only_a_name(service):
    with service.http() as http:
        problem = post(http, b"", name="../../-m x.csv").json()
        assert post(http, b"", name="a.csv", colour="red").json()["code"] == "invalid_request"
    assert problem["message"] == "_.._-m x.csv: the file is empty."
