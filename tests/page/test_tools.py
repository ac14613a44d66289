import json
import re

from playwright.sync_api import expect

from chipwatch.protocol.commands import ToolChange
from chipwatch_sim import simulate
from tests.page.test_page import MARKUP
from tests.support.lives import SHOP, straight_life
from tests.support.streams import new_session, stream

WORN = SHOP.replace(duration_s=5, wear_after_s=1.5, wear_percent=60, radial_wear_percent=330, snr_db=25)


def test_tools_are_listed_changed_and_taught_and_their_lives_go_in_and_out(visit, service, client, tmp_path):
    session_id = new_session(client, WORN.session_config(estimators=["rls"]))
    stream(client, session_id, [ToolChange(tool_id="T1"), *simulate(WORN).messages(2000)])
    tab = visit(service, session_id)
    expect(tab.field("cut")).to_contain_text("Tool T1")
    expect(tab.field("tool")).to_have_text("Wear alarm")

    tab.press("Change tool")
    tab.page.locator('[name="worn_out"]').select_option("yes")
    tab.enter({"vb_um": 150, "tool_id": MARKUP, "tool.diameter_mm": 6, "tool.teeth": 3})
    tab.press("The tool is changed")
    tab.press("Tools", "tab")
    rows = tab.field("tools").locator("tr")
    expect(rows.locator("b")).to_have_text(["T1", MARKUP])
    expect(rows.first.locator("td").nth(1)).to_have_text("100 %")
    expect(rows.first).to_contain_text(re.compile("Worn out.*150 µm"))
    expect(rows.last).to_contain_text("In useØ6 mm, 3 teeth")
    expect(tab.field("cut")).to_contain_text("Ø6 mm")

    with tab.page.expect_download() as download:
        tab.press("Export lives")
    assert [life["tool_id"] for life in json.loads(download.value.path().read_text())["items"]] == ["T1"]
    for text, said in (
        ("no JSON", "holds no taught lives"),
        (json.dumps({"items": [straight_life()]}), "Imported 1"),
    ):
        (tmp_path / "lives.json").write_text(text)
        tab.page.locator(".details input[type=file]").set_input_files(tmp_path / "lives.json")
        expect(tab.field("lives")).to_contain_text(said)
    assert len(client.lives(session_id)) == 2

    for tool_id in ("T1", "T2"):
        client.change_tool(session_id, tool_id=tool_id)
    tab.press("All sessions", "link")
    expect(tab.row(session_id)).to_contain_text("Tool T1: Wear alarm")
