import math

import pytest

from chipwatch.errors import InputError
from chipwatch.recordings.config_file import load_config
from tests.support.files import CUT, write_lines

TEXT = CUT + "[signal]\nsample_rate_hz = 10000"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "comment"),
    [
        ("utf-8-sig", "µm"),
        ("utf-16", "µm"),
        ("utf-16-le", "µm"),
        ("cp1252", "30° µm"),
        ("cp1251", "фреза"),
        ("cp932", "表"),
    ],
)
def test_any_encoding_and_line_end_gives_the_same_configuration(tmp_path, encoding, comment, end):
    clean = load_config(write_lines(tmp_path / "clean.toml", [TEXT]))
    lines = [f"# {comment}", *TEXT.split("\n")]
    assert load_config(write_lines(tmp_path / "saved.toml", lines, encoding, end)) == clean


def test_text_pasted_from_a_web_page_is_read(tmp_path):
    file = write_lines(tmp_path / "a.toml", ["```toml", TEXT.replace(" ", "\u00a0"), "```"])
    assert load_config(str(file)).tool.teeth == 2


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("teeth = 2", "teth = 2", r"tool\.teeth: Field required.*tool\.teth: unknown key"),
        ("teeth = 2", "teeth = 0", r"tool\.teeth: "),
        ("= 0.1", "= 0,1", "line 7, `feed_per_tooth_mm = 0,1`.*decimals with a point"),
        ("= 0.1", "= 0.1 mm", "feed_per_tooth_mm.*Leave the unit out"),
        ("[signal]", "direction = down\n[signal]", "direction.*double quotes"),
        ("[signal]\nsample_rate_hz = 10000", "", r"signal\.sample_rate_hz: Field required"),
        ("teeth = 2", "teeth = 2\nteeth = 3", "line 5, `teeth = 3`"),
        ("= 0.1", "= 600", "mm/min goes in feed_mm_per_min"),
        ("= 0.1", "= 0.1\nfeed_mm_per_min = 300", "feed_per_tooth_mm is 0.1, but .* gives 0.05"),
        ("spindle_rpm = 3000", "spindle_rpm = 8", "cutting speed goes in cutting_speed_m_per_min"),
        ("spindle_rpm = 3000", "", r"spindle_rpm: Field required\. Or give cutting_speed_m_per_min$"),
        ("= 10000", "= 10", "rate in kHz"),
        ("diameter_mm = 10", "diameter_mm = 0.5", "diameter in inches"),
        ("diameter_mm = 10", 'diameter_mm = "3/8"', "inches by 25.4"),
        ("diameter_mm", "diameter_in", "inches by 25.4"),
        ("diameter_mm = 10", 'diameter_mm = "10 mm"', "no unit"),
        ("[signal]", "helix_deg = 45\n[signal]", r"cut\.helix_deg: unknown key\. It belongs under \[tool\]"),
        ("[signal]", '[signal]\nmodel = "altintas"', "belongs above the first table"),
        ("teeth", "flutes", r"Is it teeth\?"),
        ("feed_per_tooth_mm", "feed", "Is it feed_per_tooth_mm or feed_mm_per_min"),
    ],
)
def test_an_error_names_the_key(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load_config(write_lines(tmp_path / "a.toml", [TEXT.replace(old, new)]))


@pytest.mark.parametrize(("typed", "meant"), [("Climb", "down"), ("CONVENTIONAL", "up"), ("Up", "up")])
def test_a_cut_in_a_catalogues_terms_is_the_same_cut(tmp_path, typed, meant):
    plain = TEXT.replace("[signal]", f'direction = "{meant}"\n[signal]')
    other = plain.replace("spindle_rpm = 3000", f"cutting_speed_m_per_min = {30 * math.pi}")
    other = other.replace("feed_per_tooth_mm = 0.1", "feed_mm_per_min = 600").replace(
        f'"{meant}"', f'"{typed}"'
    )
    first, second = (load_config(write_lines(tmp_path / "a.toml", [text])) for text in (plain, other))
    assert first.model_dump() == second.model_dump()


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml"):
        load_config(tmp_path / "absent.toml")
