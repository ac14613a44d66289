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
    ],
)
def test_an_error_names_the_key(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        load_config(write_lines(tmp_path / "a.toml", [TEXT.replace(old, new)]))


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml"):
        load_config(tmp_path / "absent.toml")
