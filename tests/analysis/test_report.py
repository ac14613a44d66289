import html
import re
import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import chipwatch
from chipwatch.analysis.response import gain
from chipwatch.protocol.results import Mode
from chipwatch_sim import Scenario, simulate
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
        "Engaged arc",
        "Feed direction",
        titles[8].split(",")[0],
        "kc",
        "kt",
        "mt",
        "kr",
        "mr",
    ]
    assert len(widths) == 2 + 4 * 2 + 3 + (3 + 4) * 2
    travelled = float(titles[8].split()[2])  # 50 revolutions of two teeth at 0.1 mm
    assert travelled == pytest.approx(10, abs=0.6)
    assert min(widths) > 200
    assert min(peaks) >= 400  # the full cut's force, although the file ends in air


def test_the_mounting_and_the_modes_that_were_found_show_in_the_terminal_and_the_report(tmp_path):
    scenario = Scenario(
        spindle_rpm=7500,
        duration_s=0.8,
        air_before_s=0.2,
        ringing_hz=900,
        snr_db=30,
        axes=("-fy", "fx", "fz"),
    )
    config = scenario.session_config().model_dump(include={"tool", "cut"})
    fx, fy = simulate(scenario).forces
    result = chipwatch.identify({"fx": fx, "fy": fy, "fs": 1e4}, config)
    result.write_report(tmp_path / "report.html")
    report = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    main = max(result.passes[0].dynamometer.modes["y"], key=lambda mode: mode.share)
    assert main.frequency_hz == pytest.approx(900, rel=0.05)
    for part in ('{x = "-fy", y = "fx", z = "fz"}, found from the force', f"{main.frequency_hz:.0f} Hz"):
        assert part in repr(result)
        assert part in report
    assert "The dynamometer's response" in report


def test_a_modes_gain_is_one_at_rest_and_set_by_its_damping_at_its_frequency():
    half = Mode(frequency_hz=800, damping_ratio=0.05, share=0.5)
    assert gain([half], np.array([0, 800, 1e9])) == pytest.approx([1, np.hypot(0.5, 5), 0.5])
