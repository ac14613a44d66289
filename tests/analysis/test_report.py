import re
import shutil

import pytest
from playwright.sync_api import sync_playwright

from chipwatch_sim import Scenario
from tests.support.files import chipwatch_json, write_simulated

NAME = "<script>document.title = 'run'</script><img src=x>"


def test_the_report_shows_the_cut_in_a_browser_and_fetches_nothing(tmp_path):
    browser_path = shutil.which("chromium") or shutil.which("google-chrome")
    if browser_path is None:
        pytest.skip("Chromium is not installed")
    scenario = Scenario(revolutions=50, air_after_s=0.5, transition="ramp", gaps=[(0.3, 0.01)])
    arguments = write_simulated(tmp_path / "a&b.npz", scenario, name=NAME)
    result = chipwatch_json("identify", *arguments, "--report", tmp_path / "report.html")

    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=browser_path) as browser:
        page, requests, complaints = browser.new_page(), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto((tmp_path / "report.html").as_uri())
        text = page.inner_text("main")
        titles = page.locator("figure b").all_inner_texts()
        widths = page.eval_on_selector_all(".line, .band", "paths => paths.map(path => path.getBBox().width)")
        peaks = page.locator("figure", has_text=re.compile("Fy")).evaluate_all(
            "figures => figures.map(f => Math.max(...[...f.querySelectorAll('text[text-anchor=end]')]"
            ".map(tick => +tick.textContent)))"
        )

    assert (requests, complaints) == ([(tmp_path / "report.html").as_uri()], [])
    for part in (NAME, "a&b.npz", f"{result['summary']['kc']:.0f} ±", "file_gaps", "95 % interval", "mm/min"):
        assert part in text
    assert [title.split(",")[0] for title in titles] == [
        "Channel fx",
        "Channel fy",
        "Fx",
        "Fy",
        "Fx",
        "Fy",
        "kc",
        "kt",
        "mt",
        "kr",
        "mr",
    ]
    assert len(widths) == 2 + 4 * 2 + (3 + 4) * 2
    assert min(widths) > 200
    assert min(peaks) >= 400  # the full cut's force, although the file ends in air
